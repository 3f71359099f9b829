"""The history of a solve."""

from matplotlib import pyplot as plt
from matplotlib.figure import Figure

from .._api.bem import SymmetricBEM
from ._panels import finish


def plot_convergence(*bems: SymmetricBEM, show: bool = True) -> Figure:
    """Plot the residual at each iteration of each BEM solution's latest solve.

    Parameters
    ----------
    *bems : SymmetricBEM
        BEM solutions that have been used for a forward solution.
    show : bool
        Whether to show the figure.

    Returns
    -------
    figure : matplotlib.figure.Figure
        The figure.

    Examples
    --------
    >>> import mne
    >>> import mne_calderon
    >>> model = mne_calderon.template_head(ico=3)
    >>> info = mne.create_info(["Fz", "Cz", "Pz", "C3", "C4"], 250.0, "eeg")
    >>> info, trans = mne_calderon.fit_montage(info, model, montage="easycap-M1")
    >>> src = mne_calderon.setup_volume_source_space(model, pos=20.0, mindist=5.0)
    >>> bem = mne_calderon.make_bem_solution(model, solver="gmres")
    >>> fwd = mne_calderon.make_forward_solution(info, trans, src, bem)
    >>> figure = mne_calderon.viz.plot_convergence(bem, show=False)
    """
    solves = [(bem, bem.last_solve) for bem in bems if bem.last_solve is not None]
    if not bems or len(solves) < len(bems):
        raise ValueError(
            "A BEM solution has solved nothing yet. Call make_forward_solution with it "
            "first."
        )
    figure, ax = plt.subplots(figsize=(6, 4), layout="constrained")
    for bem, solve in solves:
        ax.semilogy(
            solve.residuals, ".-", label=f"{solve.solver}, {bem.n_unknowns:,} unknowns"
        )
    ax.set(xlabel="iteration", ylabel="worst relative residual")
    ax.legend()
    return finish(figure, show)
