"""
From EEG with no MRI to sLORETA
===============================

This tutorial builds the template's four smooth layers, places a cap on it, and localises
a source on the cortex. Everything that is not named ``mne_calderon`` is plain MNE.
"""

# %%
# The head model
# --------------
# ``make_subject`` writes a subject's folder. With ``None`` it is the template's, and with
# the name of a T1 image it is that person's. All that follows is the same for both.

import mne
import numpy as np
from nilearn.plotting import plot_surf_stat_map

import mne_calderon

mne.set_log_level("warning")
subject, subjects_dir = "template", "subjects"
folder = mne_calderon.make_subject(None, subject, subjects_dir, overwrite=True)
model = mne_calderon.subject_head(subject, subjects_dir)
print(model)
mne_calderon.viz.plot_surfaces(model, position_mm=(-25, -20, 30))

# %%
# The cap
# -------
# MNE draws this cap on a sphere, so it has to be put on the scalp. With a recording,
# ``info`` is ``raw.info``.

cap = mne.channels.make_standard_montage("biosemi64")
info = mne.create_info(cap.ch_names, 1000.0, "eeg")
info, trans = mne_calderon.fit_montage(info, model, montage=cap)
mne_calderon.viz.plot_electrodes(info, trans, model)

# %%
# The Forward
# -----------

src = mne.setup_source_space(subject, "ico5", subjects_dir=subjects_dir, add_dist=False)
bem = mne_calderon.make_bem_solution(model)
fwd = mne_calderon.make_forward_solution(info, trans, src, bem)
print(fwd)
assert fwd["nsource"] == 20_484

# %%
# sLORETA
# -------
# In place of a recording, we simulate a source in the left motor cortex.

points = src[0]["rr"][src[0]["vertno"]]
true = np.linalg.norm(points - [-0.04, -0.02, 0.055], axis=1).argmin()
gain = mne.convert_forward_solution(fwd, force_fixed=True)["sol"]["data"]
noise = np.random.default_rng(0).normal(0, 1e-7, (info["nchan"], 1))
evoked = mne.EvokedArray(50e-9 * gain[:, [true]] + noise, info)
evoked.set_eeg_reference(projection=True)
evoked.plot_topomap(0, size=3)

cov = mne.make_ad_hoc_cov(evoked.info)
inverse = mne.minimum_norm.make_inverse_operator(evoked.info, fwd, cov, loose=1)
stc = mne_calderon.apply_sloreta(evoked, inverse)

# %%
# With a 3D back end, ``stc.plot(subjects_dir=subjects_dir)`` shows the result. This plot
# needs none.

values, surf = stc.lh_data[:, 0], f"{folder}/surf/lh"
plot_surf_stat_map(
    f"{surf}.inflated", values, f"{surf}.sulc", threshold=0.6 * values.max(), cmap="hot"
)

error = 1000 * np.linalg.norm(points[stc.lh_data.argmax()] - points[true])
print(f"The peak is {error:.1f} mm from the source.")
assert error < 7

# %%
# The report
# ----------
# It opens with the checks that it made, and ends with a paragraph for your methods section.

report = mne.Report(title="No MRI")
problems = mne_calderon.add_to_report(report, bem, info=info, fwd=fwd)
report.save(folder / "head.html", open_browser=False, overwrite=True)
assert problems == []
