"""
What CSF does
=============

We simulate EEG in a head model with cerebrospinal fluid (CSF), and fit dipoles with and
without it.
"""

# %%
# Two head models
# ---------------
# Giving the CSF the brain's conductivity takes it out of the model. An explicit number
# of triangles gives the template's folded brain, with CSF in its sulci.

from pathlib import Path

import mne
import numpy as np

import mne_calderon

mne.set_log_level("warning")
subject, subjects_dir = "template", Path("subjects")
if not (subjects_dir / subject).is_dir():  # the first tutorial makes it too
    mne_calderon.make_subject(None, subject, subjects_dir)
model = mne_calderon.subject_head(subject, subjects_dir, n_triangles=22_000)
with_csf = mne_calderon.make_bem_solution(model, tol=1e-3)
without_csf = with_csf.with_conductivity({"csf": 0.33})

# %%
# Simulate
# --------
# Twenty sources of 50 nA·m on the upper cortex take turns, with no noise. Whatever error
# remains is the model's.

cap = mne.channels.make_standard_montage("biosemi32")
info = mne.create_info(cap.ch_names, 1000.0, "eeg")
info, trans = mne_calderon.fit_montage(info, model, montage=cap)
src = mne.setup_source_space(subject, "ico3", subjects_dir=subjects_dir, add_dist=False)
fwd = mne_calderon.make_forward_solution(info, trans, src, with_csf)

upper = np.flatnonzero(fwd["source_rr"][:, 2] > 0.07)
chosen = np.random.default_rng(0).choice(upper, 20, replace=False)
gain = mne.convert_forward_solution(fwd, force_fixed=True)["sol"]["data"]
evoked = mne.EvokedArray(50e-9 * gain[:, chosen], info)
evoked.set_eeg_reference(projection=True)

# %%
# Fit
# ---
# The model with CSF made the data, so its fit only shows that the search works. In the
# picture its dipoles are blue, and those of the model without CSF are red.

cov, true = mne.make_ad_hoc_cov(evoked.info), fwd["source_rr"][chosen]
fits, errors = [], []
for name, bem in {"With CSF": with_csf, "Without CSF": without_csf}.items():
    fits.append(mne_calderon.fit_dipole(evoked, cov, bem, trans, min_dist=0)[0])
    errors.append(np.median(1000 * np.linalg.norm(fits[-1].pos - true, axis=1)))
    print(
        f"{name}, the median error is {errors[-1]:.1f} mm, the amplitude "
        f"{1e9 * np.median(fits[-1].amplitude):.0f} nA·m and the goodness of fit "
        f"{np.median(fits[-1].gof):.1f} %."
    )

pairs = [fit[index] for fit in fits for index in range(5)]
colors = ["tab:blue"] * 5 + ["tab:red"] * 5
mne.viz.plot_dipole_locations(
    pairs, trans, subject, subjects_dir, mode="outlines", color=colors
)

# %%
# CSF shunts current and blurs the scalp map, so a model without it finds sources in the
# wrong place and too weak. The fit is still excellent, and gives no sign of that.

assert errors[0] < 1 and errors[1] > 2
assert np.median(fits[1].amplitude) < 45e-9 and np.median(fits[1].gof) > 99
