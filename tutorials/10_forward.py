"""
From surfaces to sLORETA
========================

Two calls differ from MNE's own forward tutorial. Everything before and after them
is stock MNE.
"""

# %%
# The head, the sensors and the sources
# -------------------------------------
# The template head needs no download. For your own subject, replace it by::
#
#     model = mne.make_bem_model("sub-01", ico=4, subjects_dir=subjects_dir)
#
# and use your own ``info``, ``-trans.fif`` file and source space.

import matplotlib.pyplot as plt
import mne
import numpy as np

import mne_calderon

mne.set_log_level("warning")
model = mne_calderon.template_head(ico=4)
mne_calderon.viz.plot_surfaces(model)

# %%
# We put a 64-channel cap on it. MNE renamed this montage in version 1.13.

names = mne.channels.make_standard_montage("biosemi64").ch_names
renamed = "fsaverage_1005" in mne.channels.get_builtin_montages()
info = mne.create_info(names, 1000.0, "eeg")
info.set_montage("fsaverage_1005" if renamed else "standard_1005")
trans = "fsaverage"
mne_calderon.viz.plot_electrodes(info, trans, model)

# %%
# A cortical surface gives each source a position and an orientation. In its place
# we use a grid of dipoles that point outwards.

inner_skull = dict(rr=1000 * model[-1]["rr"], tris=model[-1]["tris"])
(grid,) = mne.setup_volume_source_space(pos=8.0, surface=inner_skull, mindist=7.0)
points = grid["rr"][grid["vertno"]]
normals = points - points.mean(axis=0)
normals /= np.linalg.norm(normals, axis=1, keepdims=True)
src = mne.setup_volume_source_space(pos=dict(rr=points, nn=normals))

# %%
# The two lines that differ
# -------------------------
# With MNE's solver, these would start with ``mne.``.

bem = mne_calderon.make_bem_solution(model)
fwd = mne_calderon.make_forward_solution(info, trans, src, bem)
print(fwd)
mne_calderon.viz.plot_convergence(bem)

# %%
# Simulate and localise
# ---------------------

true = np.linalg.norm(points - [0.045, -0.02, 0.04], axis=1).argmin()
mne_calderon.viz.plot_scalp_potential(bem, points[true], 50e-9 * normals[true])

fixed = mne.convert_forward_solution(fwd, force_fixed=True)
noise = np.random.default_rng(0).normal(0, 1e-7, (len(names), 1))
evoked = mne.EvokedArray(50e-9 * fixed["sol"]["data"][:, [true]] + noise, info)
evoked.set_eeg_reference(projection=True)

cov = mne.make_ad_hoc_cov(evoked.info)
inverse = mne.minimum_norm.make_inverse_operator(evoked.info, fwd, cov, fixed=True)
power = abs(
    mne.minimum_norm.apply_inverse(evoked, inverse, method="sLORETA").data[:, 0]
)
error = 1000 * np.linalg.norm(points[power.argmax()] - points[true])
print(f"The peak is {error:.1f} mm from the source")
assert error == 0

order = power.argsort()
fig, ax = plt.subplots(layout="constrained")
dots = ax.scatter(*1000 * points[order, :2].T, c=power[order], s=90, cmap="magma")
ax.plot(*1000 * points[true, :2], "c+", ms=14, mew=2)
ax.set(aspect="equal", xlabel="x (mm)", ylabel="y (mm)", title="sLORETA, from above")
fig.colorbar(dots)
plt.show()
