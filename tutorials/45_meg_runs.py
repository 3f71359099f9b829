"""
The runs of a MEG session
=========================

The head lies differently in each run. We get a Forward for every run from a few solves,
and average them to match the averaged data.
"""

# %%
# A session
# ---------
# We put the template subject, with MEG's usual single layer, under a Neuromag
# helmet. Over eight runs it slides down and nods. With recordings, the positions are
# ``[raw.info["dev_head_t"] for raw in raws]``.

from pathlib import Path

import matplotlib.pyplot as plt
import mne
import numpy as np
from mne.transforms import rotation, translation

import mne_calderon

mne.set_log_level("warning")
subject, subjects_dir = "template", Path("subjects")
if not (subjects_dir / subject).is_dir():  # the first tutorial makes it too
    mne_calderon.make_subject(None, subject, subjects_dir)
model = mne.make_bem_model(subject, 4, [0.3], subjects_dir)
src = mne.setup_source_space(subject, "ico3", subjects_dir=subjects_dir, add_dist=False)
info = mne.channels.read_meg_canonical_info("neuromag")
runs = [
    mne.Transform(
        "meg", "head", translation(0, 0.01, 0.055 + 0.01 * t) @ rotation(0.1 * t)
    )
    for t in np.linspace(0, 1, 8)
]

# %%
# A Forward for each run
# ----------------------
# The log says which positions were solved, and how exact the others are.

fwds = list(
    mne_calderon.iter_forward_solutions(
        info, "fsaverage", src, model, runs, verbose=True
    )
)

# %%
# The average
# -----------
# Data that are averaged over runs follow the average of their Forwards, weighted by the
# number of trials. The Forward of any single run fits them less well.

n_trials = np.array([60, 55, 58, 40, 60, 52, 47, 35])
average = mne.average_forward_solutions(fwds, weights=n_trials / n_trials.sum())

grads = mne.pick_types(info, meg="grad")
*gains, mean = (fwd["sol"]["data"][grads] for fwd in [*fwds, average])
gaps = np.linalg.norm(gains - mean, axis=1) / np.linalg.norm(mean, axis=0)
errors = 100 * np.median(gaps, axis=1)
assert errors[0] > 10

fig, ax = plt.subplots(figsize=(6, 3), layout="constrained")
ax.bar(range(1, 9), errors)
ax.set(xlabel="run", ylabel="difference from the average (%)")

# %%
# These are the magnetometers' fields of one source in the left motor cortex.

points = mne.transforms.apply_trans(
    np.linalg.inv(average["mri_head_t"]["trans"]), average["source_rr"]
)
source = np.linalg.norm(points - [-0.035, -0.02, 0.045], axis=1).argmin()
mags = mne.pick_types(info, meg="mag")
shown = {"First run": fwds[0], "Average": average, "Last run": fwds[-1]}
fields = [
    mne.convert_forward_solution(fwd, force_fixed=True)["sol"]["data"][mags, source]
    for fwd in shown.values()
]
limit, helmet = np.abs(fields).max(), mne.pick_info(info, mags)
fig, axes = plt.subplots(1, 3, figsize=(8, 3), layout="constrained")
for ax, title, field in zip(axes, shown, fields):
    mne.viz.plot_topomap(field, helmet, vlim=(-limit, limit), axes=ax, show=False)
    ax.set_title(title)
plt.show()
