"""
What CSF and the skull's conductivity do
========================================

We simulate EEG in a head with cerebrospinal fluid, and fit dipoles with and without it.
"""

# %%
# Add the CSF
# -----------
# With a FreeSurfer subject, this is all::
#
#     model = mne_calderon.subject_head("sub-01", subjects_dir)
#
# The template head has no brain, so we make one: the inner skull, shrunk and folded. It
# has sunk backwards, as a brain does in someone who lies in a scanner.

import matplotlib.pyplot as plt
import mne
import numpy as np

import mne_calderon

mne.set_log_level("warning")
three_layers = mne_calderon.template_head(ico=3, conductivity=(0.33, 0.01, 0.43))
inner = mne_calderon.template_head(ico=5)[-1]
center = inner["rr"].mean(axis=0)
x, y, z = 1000 * (inner["rr"] - center).T
scale = 0.945 + 0.025 * np.sin(x / 8) * np.sin(y / 8)
brain = center + scale[:, None] * (inner["rr"] - center) - [0, 0.002, 0]

with_csf = mne_calderon.add_csf(
    three_layers, [(brain, inner["tris"])], n_triangles=7000
)
mne_calderon.viz.plot_surfaces(with_csf)

# %%
# Simulate
# --------
# Thirty dipoles of 50 nA·m in the upper brain take turns, with no noise. Whatever error
# remains is the model's.

cap = mne.channels.make_standard_montage("biosemi64")
info = mne.create_info(cap.ch_names, 1000.0, "eeg").set_montage(cap)
info, trans = mne_calderon.fit_montage(info, with_csf)

rng = np.random.default_rng(0)
chosen = rng.choice(np.flatnonzero(z > 10), 30, replace=False)
points = center + rng.uniform(0.5, 0.88, (30, 1)) * (brain[chosen] - center)
normals = rng.normal(size=(30, 3))
normals /= np.linalg.norm(normals, axis=1, keepdims=True)
src = mne.setup_volume_source_space(pos=dict(rr=points, nn=normals))

bem = mne_calderon.make_bem_solution(with_csf)
fwd = mne_calderon.make_forward_solution(info, trans, src, bem)
fixed = mne.convert_forward_solution(fwd, force_fixed=True)
evoked = mne.EvokedArray(50e-9 * fixed["sol"]["data"], info)
evoked.set_eeg_reference(projection=True)

# %%
# Fit
# ---
# The model with CSF made the data, so its fit only shows that the search works.

cov, true = mne.make_ad_hoc_cov(evoked.info), fwd["source_rr"]
fits, errors = {}, {}
for name, model in {"with CSF": bem, "without CSF": three_layers}.items():
    fits[name], _ = mne_calderon.fit_dipole(evoked, cov, model, trans)
    errors[name] = 1000 * np.linalg.norm(fits[name].pos - true, axis=1)
    print(
        f"{name}: off by {np.median(errors[name]):.1f} mm in the median and "
        f"{errors[name].max():.1f} mm at worst; goodness of fit {fits[name].gof.min():.1f} %"
    )

fig, axes = plt.subplots(1, 2, figsize=(9, 3.8), layout="constrained")
shift = fits["without CSF"].pos - true
axes[0].plot(*1000 * true[:, 1:].T, "k.", ms=4)
axes[0].quiver(
    *1000 * true[:, 1:].T, *1000 * shift[:, 1:].T, scale=1, units="xy", color="C1"
)
axes[0].set(aspect="equal", xlabel="y (mm)", ylabel="z (mm)", title="Shift without CSF")
axes[1].hist(list(errors.values()), np.arange(0, 12.5, 1), label=list(errors))
axes[1].set(xlabel="localisation error (mm)", ylabel="dipoles")
axes[1].legend()
plt.show()

# %%
# The CSF blurs the scalp map, so a model without it puts sources too deep. The fit is
# still excellent, and gives no sign that anything is wrong.

assert np.median(errors["with CSF"]) < 0.5
assert np.median(errors["without CSF"]) > 2
assert np.median(fits["without CSF"].gof) > 99

# %%
# Other conductivities
# --------------------
# :meth:`~mne_calderon.SymmetricBEM.with_conductivity` reuses the assembled operators.
# Giving the CSF the brain's conductivity takes it away. It shunts current, so without it
# the potentials are too large, by as much as if the skull conducted twice as well.


def amplitudes(model):
    gain = mne_calderon.make_forward_solution(info, trans, src, model)["sol"]["data"]
    return np.linalg.norm(gain - gain.mean(axis=0), axis=0)


for change in ({"csf": 0.33}, {"skull": 0.02}):
    ratio = np.median(amplitudes(bem.with_conductivity(change)) / amplitudes(bem))
    print(f"With {change}, potentials are {ratio:.2f} times as large")
    assert 1.1 < ratio < 1.5
