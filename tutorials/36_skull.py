"""
A source's path as the skull varies
===================================

Nobody knows the conductivity of their subject's skull. We follow one EEG source over the
published range, and then put an error bar on every source of the cortex.
"""

# %%
# The sweep
# ---------
# The template subject needs no download. We take its three layers and a sparse cortex.

from pathlib import Path

import matplotlib.pyplot as plt
import mne
import numpy as np

import mne_calderon

mne.set_log_level("warning")
subject, subjects_dir = "template", Path("subjects")
if not (subjects_dir / subject).is_dir():  # the first tutorial makes it too
    mne_calderon.make_subject(None, subject, subjects_dir)
model = mne.make_bem_model(subject, 4, (0.33, 0.01, 0.43), subjects_dir)
src = mne.setup_source_space(subject, "ico3", subjects_dir=subjects_dir, add_dist=False)
cap = mne.channels.make_standard_montage("biosemi64")
info = mne.create_info(cap.ch_names, 1000.0, "eeg").set_montage(cap)
info, trans = mne_calderon.fit_montage(info, model, "fsaverage")

bem = mne_calderon.make_bem_solution(model)
sweep = mne_calderon.sweep_conductivity(info, trans, src, bem)
print(sweep)

# %%
# One source, seven skulls
# ------------------------
# ``sweep.at`` gives an ordinary Forward with no new solve. A skull that conducts better
# makes the map of a source in the left motor cortex larger and sharper.

own = sweep.at({})
points = mne.transforms.apply_trans(trans, own["source_rr"])
source = np.linalg.norm(points - [-0.035, -0.02, 0.045], axis=1).argmin()

skulls, maps = np.geomspace(*sweep.ranges["skull"], 7), []
for skull in skulls:
    fixed = mne.convert_forward_solution(sweep.at({"skull": skull}), force_fixed=True)
    maps.append(20e-9 * fixed["sol"]["data"][:, source])
evoked = mne.EvokedArray(np.transpose(maps), info).set_eeg_reference(projection=True)

data = evoked.copy().apply_proj().data
fig, axes = plt.subplots(1, 3, figsize=(8, 3), layout="constrained")
for ax, i in zip(axes, (0, 3, 6)):
    limit = abs(data).max()
    mne.viz.plot_topomap(data[:, i], info, vlim=(-limit, limit), axes=ax, show=False)
    ax.set_title(f"Skull of {skulls[i]:.2g} S/m")

# %%
# Each map is now fitted with the model's own skull of 0.01 S/m. If the true skull
# conducts less, the dipole is put too deep. The goodness of fit gives no warning.

dipoles, _ = mne_calderon.fit_dipole(
    evoked, mne.make_ad_hoc_cov(info), bem, trans, min_dist=1
)
path = mne.transforms.apply_trans(trans, dipoles.pos)
errors = 1000 * np.linalg.norm(path - points[source], axis=1)
for skull, error, gof in zip(skulls, errors, dipoles.gof):
    print(f"{skull:.4f} S/m: off by {error:4.1f} mm, goodness of fit {gof:.1f} %")
assert errors.max() > 5 and dipoles.gof.min() > 99

cortex = np.vstack([hemisphere["rr"] for hemisphere in src])
cut = cortex[abs(cortex[:, 1] - points[source, 1]) < 0.003]
fig, ax = plt.subplots(layout="constrained")
ax.plot(*1000 * cut[:, ::2].T, ".", color="0.75", ms=4)
dots = ax.scatter(*1000 * path[:, ::2].T, c=skulls, norm="log", zorder=3)
ax.plot(*1000 * points[source, ::2], "r+", ms=14, zorder=4, label="the source")
ax.set(aspect="equal", xlim=(-75, 5), ylim=(0, 80), xlabel="x (mm)", ylabel="z (mm)")
ax.legend()
fig.colorbar(dots, label="true skull (S/m)")

# %%
# An error bar for every source
# -----------------------------
# ``dipole_shift`` does this for all sources at once, and takes the worst of three
# orientations. ``add_to_report(report, bem, sweep=sweep)`` puts the result on a page, and
# ``mne.SourceEstimate(shift, vertices, 0, 1).plot()`` on the inflated brain.

shift = sweep.dipole_shift()
print(f"This source: {shift[source]:.1f} mm. The median: {np.median(shift):.1f} mm")
assert 0.9 < shift[source] / errors.max() < 1.5

order = points[:, 2].argsort()
fig, ax = plt.subplots(layout="constrained")
dots = ax.scatter(*1000 * points[order, :2].T, c=shift[order], s=70, vmin=0, vmax=20)
ax.set(aspect="equal", xlabel="x (mm)", ylabel="y (mm)", title="The cortex from above")
fig.colorbar(dots, label="largest shift (mm)", extend="max")
plt.show()
