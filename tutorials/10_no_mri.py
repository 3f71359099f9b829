"""
From EEG with no MRI to sLORETA
===============================

A template head, a standard cap, a Forward, sLORETA, and a page to check it all by.
Everything that is not named ``mne_calderon`` is stock MNE.
"""

# %%
# The head
# --------
# This one needs no download. The template with its brain and CSF does, and a person's own
# head comes from the same call::
#
#     subjects_dir = mne.datasets.fetch_fsaverage().parent
#     model = mne_calderon.subject_head("fsaverage", subjects_dir)

import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import mne
import numpy as np

import mne_calderon

mne.set_log_level("warning")
model = mne_calderon.template_head()

# %%
# The cap
# -------
# MNE draws this cap on a sphere, so it has to be put on the head. With a recording,
# ``info`` is ``raw.info``, after ``raw.set_montage``.

cap = mne.channels.make_standard_montage("biosemi64")
info = mne.create_info(cap.ch_names, 1000.0, "eeg").set_montage(cap)
info, trans = mne_calderon.fit_montage(info, model)
mne_calderon.viz.plot_electrodes(info, trans, model)

# %%
# The Forward
# -----------
# A cortical surface gives each source a position and an orientation. In its place we use
# a grid of dipoles that point outwards.

(grid,) = mne_calderon.setup_volume_source_space(model, pos=8.0, mindist=7.0)
points = grid["rr"][grid["vertno"]]
normals = points - points.mean(axis=0)
normals /= np.linalg.norm(normals, axis=1, keepdims=True)
src = mne.setup_volume_source_space(pos=dict(rr=points, nn=normals))

bem = mne_calderon.make_bem_solution(model)
fwd = mne_calderon.make_forward_solution(info, trans, src, bem)
print(fwd)

# %%
# sLORETA
# -------
# We simulate a dipole in place of a recording.

true = np.linalg.norm(points - [0.045, -0.02, 0.04], axis=1).argmin()
mne_calderon.viz.plot_scalp_potential(bem, points[true], 50e-9 * normals[true])

fixed = mne.convert_forward_solution(fwd, force_fixed=True)
noise = np.random.default_rng(0).normal(0, 1e-7, (info["nchan"], 1))
evoked = mne.EvokedArray(50e-9 * fixed["sol"]["data"][:, [true]] + noise, info)
evoked.set_eeg_reference(projection=True)

cov = mne.make_ad_hoc_cov(evoked.info)
inverse = mne.minimum_norm.make_inverse_operator(evoked.info, fwd, cov, fixed=True)
stc = mne.minimum_norm.apply_inverse(evoked, inverse, method="sLORETA")
power = abs(stc.data[:, 0])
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

# %%
# The report
# ----------
# It opens with a verdict, and ends with a paragraph for your methods section.

report = mne.Report(title="No MRI")
problems = mne_calderon.add_to_report(report, bem, info=info, fwd=fwd)
with tempfile.TemporaryDirectory() as folder:
    report.save(Path(folder) / "head.html", open_browser=False)
assert problems == []
