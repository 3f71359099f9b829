"""
sEEG and ECoG
=============

Channels of type ``seeg``, ``dbs`` and ``ecog`` get rows like any other. They are
not projected: each reads the potential where it is.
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
inner_skull = model[-1]

# %%
# We implant three shafts, and lay a grid against the inner skull. Head and MRI
# coordinates coincide here; with real data, pass your ``trans``. A grid needs
# triangles smaller than its distance to the sources, and a warning counts the sources
# that are closer. With this coarse mesh we keep them 15 mm away.

positions = {
    f"{shaft}{i + 1}": [0.02 + 0.005 * i, y, z]
    for shaft, (y, z) in dict(
        A=(-0.035, 0.005), B=(-0.005, 0.005), C=(-0.02, 0.03)
    ).items()
    for i in range(8)
}
nearest = np.linalg.norm(inner_skull["rr"] - [0.07, -0.02, 0.02], axis=1).argsort()
positions |= {f"G{i + 1}": inner_skull["rr"][v] for i, v in enumerate(nearest[:24])}
info = mne.create_info(list(positions), 1000.0, ["seeg"] * 24 + ["ecog"] * 24)
info.set_montage(mne.channels.make_dig_montage(positions, coord_frame="head"))

points = (
    np.mgrid[0.0125:0.06:0.005, -0.0475:0.01:0.005, -0.0075:0.04:0.005].reshape(3, -1).T
)
src = mne.setup_volume_source_space(pos=dict(rr=points, nn=0 * points + [1.0, 0, 0]))
fwd = mne_calderon.make_forward_solution(info, None, src, model, mindist=15)

# %%
# Saving
# ------
# .. warning:: :func:`mne.write_forward_solution` leaves intracranial rows out of a
#    FIF file. Use ``fwd.save`` or :func:`mne_calderon.write_forward_solution`. Stock
#    MNE reads the result.

with tempfile.TemporaryDirectory() as folder:
    mne_calderon.write_forward_solution(Path(folder) / "ieeg-fwd.fif", fwd)
    fwd = mne.read_forward_solution(Path(folder) / "ieeg-fwd.fif")
assert fwd["info"].get_channel_types() == info.get_channel_types()

true = np.linalg.norm(fwd["source_rr"] - [0.0425, -0.0225, 0.0125], axis=1).argmin()
data = 20e-9 * fwd["sol"]["data"][:, [3 * true]]
fig, ax = plt.subplots(figsize=(9, 3), layout="constrained")
ax.bar(fwd.ch_names, 1e6 * data[:, 0], color=["C0"] * 24 + ["C1"] * 24)
ax.set(ylabel="potential (µV)", title="One dipole at the shafts and on the grid")
ax.tick_params("x", rotation=90)

# %%
# sLORETA
# -------
# MNE asks for an average-reference projector that names the channel types. Its
# :func:`~mne.make_ad_hoc_cov` skips these types, so estimate the covariance with
# :func:`mne.compute_covariance`, or build one by hand.

noise = np.random.default_rng(0).normal(0, 1e-7, data.shape)
evoked = mne.EvokedArray(data + noise, info)
evoked.set_eeg_reference(projection=True, ch_type=["seeg", "ecog"])
cov = mne.Covariance(np.full(len(data), 1e-14), info.ch_names, [], [], nfree=1)
inverse = mne.minimum_norm.make_inverse_operator(evoked.info, fwd, cov, depth=None)
power = mne_calderon.apply_sloreta(evoked, inverse).data[:, 0]
assert power.argmax() == true

order, contacts = power.argsort(), 1000 * np.array(list(positions.values()))
fig, ax = plt.subplots(layout="constrained")
shown = 1000 * fwd["source_rr"][order, :2].T
fig.colorbar(ax.scatter(*shown, c=power[order], s=250, marker="s", cmap="magma"))
ax.plot(*contacts[:, :2].T, "o", color="0.6", ms=4)
ax.plot(*1000 * fwd["source_rr"][true, :2], "c+", ms=14, mew=2)
ax.set(
    aspect="equal", xlabel="x (mm)", ylabel="y (mm)", title="sLORETA and the contacts"
)
plt.show()

# %%
# Dipole fitting
# --------------
# :func:`mne.fit_dipole` ignores these channels, but ours uses them.

dipole, _ = mne_calderon.fit_dipole(evoked, cov, model, mne.Transform("head", "mri"))
error = 1000 * np.linalg.norm(dipole.pos[0] - fwd["source_rr"][true])
print(f"The fit is {error:.2f} mm from the source")
assert error < 0.5
