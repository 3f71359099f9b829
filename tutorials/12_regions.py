"""
From two people's EEG to regions and a group average
====================================================

Each person has a T1 image and an evoked response. This tutorial leads from those to a time
course for each region of the Desikan-Killiany atlas, and to their average over the people.
"""

# %%
# Two T1 images
# -------------
# So that nothing needs a download, we draw a skull and a scalp around the MNI's average
# brain, and give the two heads different sizes and places in the scanner. With your own
# data, ``images`` holds the names of their files.

import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import mne
import nibabel
import numpy as np
from nibabel.affines import from_matvec
from nilearn import datasets
from scipy import ndimage

import mne_calderon

mne.set_log_level("warning")
grey, white = datasets.load_mni152_gm_template(), datasets.load_mni152_wm_template()
affine = grey.affine @ from_matvec(2 * np.eye(3), [-16, -16, -16])
grey, white = (np.pad(image.get_fdata()[::2, ::2, ::2], 8) for image in (grey, white))
brain = ndimage.binary_fill_holes(ndimage.gaussian_filter(grey + white, 2) > 0.35)
heights = ndimage.distance_transform_edt(~brain, 1.8)
# The brightness of CSF, the skull's three layers, and the scalp with its fat.
around = np.interp(
    heights, [0, 2.5, 4.5, 6.5, 8.5, 10, 13, 15, 17], [20, 15, 8, 30, 8, 60, 140, 60, 1]
)
t1 = np.where(brain, 20 + 42 * grey + 80 * white, around).astype(np.float32)
poses = {
    "sub-01": from_matvec(np.diag([0.88, 0.93, 0.9]), [4, 30, -15]),
    "sub-02": from_matvec(np.diag([0.95, 0.88, 0.86]), [-3, 12, 10]),
}
images = {name: nibabel.Nifti1Image(t1, pose @ affine) for name, pose in poses.items()}

# %%
# A subject and a Forward for each person
# ---------------------------------------
# ``make_subject`` writes the atlas as ``aparc``. Three coarse shells keep this tutorial
# quick; for a study, leave ``shells`` and ``ico`` out, and get a head model with CSF.

scratch = tempfile.TemporaryDirectory()
subjects_dir = Path(scratch.name)
cap = mne.channels.make_standard_montage("biosemi64")
infos, forwards, labels = {}, {}, {}
for subject, image in images.items():
    mne_calderon.make_subject(image, subject, subjects_dir)
    model = mne_calderon.subject_head(subject, subjects_dir, shells=True, ico=3)
    info = mne.create_info(cap.ch_names, 200.0, "eeg")
    infos[subject], trans = mne_calderon.fit_montage(info, model, montage=cap)
    src = mne.setup_source_space(
        subject, "ico4", subjects_dir=subjects_dir, add_dist=False
    )
    forwards[subject] = mne_calderon.make_forward_solution(
        infos[subject], trans, src, model
    )
    labels[subject] = mne.read_labels_from_annot(subject, subjects_dir=subjects_dir)

names = [label.name for label in labels["sub-01"]]
print(f"{len(names)} regions, from {names[0]} to {names[-1]}")

# %%
# Two evoked responses
# --------------------
# In place of recordings, we simulate a response at the back of the left hemisphere after
# 100 ms, and one in the right frontal lobe after 200 ms. The second person's come later.

times = np.arange(60) / 200
latencies = {"lateraloccipital-lh": 0.1, "caudalmiddlefrontal-rh": 0.2}
rng, evokeds = np.random.default_rng(0), {}
for (subject, fwd), delay in zip(forwards.items(), (0, 0.01)):
    active = [
        mne.label.select_sources(
            subject, labels[subject][names.index(name)], "center", 7, True, subjects_dir
        )
        for name in latencies
    ]
    lags = times - delay - np.array(list(latencies.values()))[:, None]
    waves = 8e-9 * np.cos(lags / 0.015) * np.exp(-((lags / 0.025) ** 2))
    truth = mne.simulation.simulate_stc(fwd["src"], active, waves, 0, 0.005)
    fixed = mne.convert_forward_solution(fwd, force_fixed=True)
    evoked = mne.apply_forward(fixed, truth, infos[subject])
    evoked.data += rng.normal(0, 2e-7, evoked.data.shape)
    evokeds[subject] = evoked.set_eeg_reference(projection=True)

# %%
# A time course for each region
# -----------------------------
# The cortex has the template's folds, so the sources are free to point in any direction.
# sLORETA then gives magnitudes, which are averaged with ``mode="mean"``. ``"mean_flip"`` is
# for signed currents along the normals of a person's own folds.

stcs, courses = {}, {}
for subject, evoked in evokeds.items():
    cov = mne.make_ad_hoc_cov(evoked.info)
    inverse = mne.minimum_norm.make_inverse_operator(
        evoked.info, forwards[subject], cov, loose=1.0
    )
    stcs[subject] = stc = mne_calderon.apply_sloreta(evoked, inverse)
    courses[subject] = stc.extract_label_time_course(
        labels[subject], inverse["src"], mode="mean"
    )

# %%
# The group average
# -----------------
# Everyone has the same regions in the same order. Neighbours of an active region follow it,
# since sLORETA's maps are smooth.

average = np.mean(list(courses.values()), axis=0)
figure, axes = plt.subplots(figsize=(7, 3.5), layout="constrained")
axes.plot(1e3 * times, average.T, color="0.85", linewidth=0.7)
for (name, latency), color in zip(latencies.items(), ("C0", "C1")):
    row = names.index(name)
    axes.plot(1e3 * times, average[row], color=color, linewidth=2.5, label=name)
    for course in courses.values():
        axes.plot(1e3 * times, course[row], color=color, linewidth=0.8, linestyle="--")
    strongest = names[average[:, np.searchsorted(times, latency)].argmax()]
    print(f"At {1e3 * latency:.0f} ms the strongest region is {strongest}.")
    assert strongest == name
axes.set(
    xlabel="Time (ms)", ylabel="sLORETA", title="The average, and each person dashed"
)
axes.legend(loc="upper left", bbox_to_anchor=(1, 1))

# %%
# With an ``ico`` spacing, everyone also has the same vertices. So whole maps are averaged
# with no morphing, and ``mne.vertex_to_mni`` or a label says where the peak lies.

maps = np.mean([stc.data for stc in stcs.values()], axis=0)
group = mne.SourceEstimate(maps, stc.vertices, stc.tmin, stc.tstep)
vertex, time = group.get_peak("lh")
(region,) = (x for x in labels["sub-01"] if x.hemi == "lh" and vertex in x.vertices)
print(f"The left hemisphere peaks at {1e3 * time:.0f} ms, in {region.name}.")
assert region.name == "lateraloccipital-lh"

# %%
# For other regions, :func:`mne_calderon.add_atlas` takes any atlas on fsaverage or in MNI
# space. Then give its name to ``mne.read_labels_from_annot``.

scratch.cleanup()
