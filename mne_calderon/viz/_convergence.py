"""The history of a solve."""

from matplotlib import pyplot as plt
from matplotlib.figure import Figure

from .._api.bem import SymmetricBEM
from ._panels import finish


def plot_convergence(*bems: SymmetricBEM, show: bool = True) -> Figure:
    """Plot the residual history of each model's latest solve.

    Parameters
    ----------
    *bems : SymmetricBEM
        Models that have been used for a forward solution.
    show : bool
        Whether to show the figure.

    Returns
    -------
    figure : matplotlib.figure.Figure
        The figure.
    """
    solves = [(bem, bem.last_solve) for bem in bems if bem.last_solve is not None]
    if not bems or len(solves) < len(bems):
        raise ValueError(
            "A model has solved nothing yet; call make_forward_solution first"
        )
    figure, ax = plt.subplots(figsize=(6, 4), layout="constrained")
    for bem, solve in solves:
        ax.semilogy(
            solve.residuals, ".-", label=f"{solve.solver}, {bem.n_unknowns:,} unknowns"
        )
    ax.set(xlabel="iteration", ylabel="worst relative residual")
    ax.legend()
    return finish(figure, show)
