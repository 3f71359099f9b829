"""
Dipole fitting in stock MNE
===========================

:func:`mne.fit_dipole` and many pipelines take a BEM, not a Forward.
:meth:`~mne_calderon.SymmetricBEM.to_mne` gives them a plain
:class:`~mne.bem.ConductorModel` that carries the symmetric solution.
"""

# %%
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import mne
import numpy as np

import mne_calderon

mne.set_log_level("warning")
model = mne_calderon.template_head(ico=3)
bem = mne_calderon.make_bem_solution(model)

# %%
# The export is a fit, and it reports how good it is. At ico-3 it is poor just under
# the skull, and says so; use ico-4 for real work. The file opens in an MNE without
# this package.

with tempfile.TemporaryDirectory() as folder:
    fname = Path(folder) / "template-bem-sol.fif"
    mne.write_bem_solution(fname, bem.to_mne(verbose=True))
    exported = mne.read_bem_solution(fname)

# %%
# We simulate three dipoles on a finer mesh of the same surfaces, so that neither model
# below has made the data that it fits.

scalp = model[0]["rr"][:162]
positions = {f"E{i}": position for i, position in enumerate(scalp[scalp[:, 2] > -0.03])}
info = mne.create_info(list(positions), 1000.0, "eeg")
info.set_montage(mne.channels.make_dig_montage(positions, coord_frame="head"))
trans = mne.Transform("head", "mri")

true = np.array([[0.05, -0.02, 0.03], [-0.03, -0.06, 0.04], [0.01, 0.03, 0.035]])
src = mne.setup_volume_source_space(pos=dict(rr=true, nn=np.eye(3)))
fwd = mne_calderon.make_forward_solution(
    info, trans, src, mne_calderon.template_head(ico=4)
)
evoked = mne.EvokedArray(
    fwd["sol"]["data"].reshape(-1, 3, 3) @ [2e-8, 1e-8, 3e-8], info
)
evoked.set_eeg_reference(projection=True)
cov = mne.make_ad_hoc_cov(evoked.info)

# %%
# The same call to MNE, with its own solution and with ours:

errors = {}
fig, ax = plt.subplots(layout="constrained")
solutions = {"MNE's solver": mne.make_bem_solution(model), "to_mne()": exported}
for shift, (name, solution) in zip((-0.2, 0.2), solutions.items()):
    dipole, _ = mne.fit_dipole(evoked, cov, solution, trans)
    errors[name] = 1000 * np.linalg.norm(dipole.pos - true, axis=1)
    print(f"{name}: {errors[name].round(1)} mm")
    ax.bar(np.arange(1, 4) + shift, errors[name], 0.4, label=name)
ax.set(xlabel="dipole", ylabel="localisation error (mm)", xticks=[1, 2, 3])
ax.legend()
plt.show()

assert errors["to_mne()"].max() < 1
assert errors["to_mne()"].mean() < errors["MNE's solver"].mean()

# %%
# MNE's format holds three nested layers. For any other head model, and for
# intracranial channels, :func:`mne_calderon.fit_dipole` takes the same arguments.

native, _ = mne_calderon.fit_dipole(evoked, cov, bem, trans)
assert np.linalg.norm(native.pos - dipole.pos, axis=1).max() < 0.0005
