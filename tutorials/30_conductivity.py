"""
What CSF and skull conductivity do to a lead field
==================================================

MNE's BEM has no room for cerebrospinal fluid, which conducts five times as well as
the brain. Here we add it, and then vary the skull.
"""

# %%
import matplotlib.pyplot as plt
import mne
import numpy as np

import mne_calderon

mne.set_log_level("warning")
scalp, skull, inner = mne_calderon.template_head(ico=3)

# %%
# A fourth surface
# ----------------
# With a real subject, use a smoothed envelope of the pial surface. Here we shrink
# the inner skull by about 3 mm. Each conductivity is the one *just inside* its
# surface, and the order does not matter.

center = inner["rr"].mean(axis=0)
brain = (center + 0.96 * (inner["rr"] - center), inner["tris"])
model = mne_calderon.make_bem_model(
    [brain, inner, skull, scalp],
    [0.33, 1.79, 0.01, 0.43],
    names=["brain", "csf", "skull", "scalp"],
)
mne_calderon.viz.plot_surfaces(model)
bem = mne_calderon.make_bem_solution(model)

# %%
# Sources may by default lie anywhere inside the skull, so we name the brain.

upper = scalp["rr"][:162][scalp["rr"][:162, 2] > -0.03]
positions = {f"E{i}": position for i, position in enumerate(upper)}
info = mne.create_info(list(positions), 1000.0, "eeg")
info.set_montage(mne.channels.make_dig_montage(positions, coord_frame="head"))
src = mne.setup_volume_source_space(pos=12.0, sphere=(*center, 0.1))


def lead_field(bem):
    fwd = mne_calderon.make_forward_solution(
        info, None, src, bem, compartments=["brain"], mindist=14
    )
    return fwd["sol"]["data"] - fwd["sol"]["data"].mean(axis=0)


reference = lead_field(bem)


def compare(gain):
    """Return the ratio of norms, and the distance between unit-norm maps in %."""
    sizes, own = np.linalg.norm(gain, axis=0), np.linalg.norm(reference, axis=0)
    return sizes / own, 100 * np.linalg.norm(gain / sizes - reference / own, axis=0)


# %%
# Other conductivities
# --------------------
# :meth:`~mne_calderon.SymmetricBEM.with_conductivity` reuses the assembled operators.
# Giving the CSF the brain's conductivity takes it away.

cases = {
    "no CSF": {"csf": 0.33},
    "skull halved": {"skull": 0.005},
    "skull doubled": {"skull": 0.02},
}
fig, axes = plt.subplots(1, 2, figsize=(9, 3.5), layout="constrained")
ratios = {}
for name, change in cases.items():
    ratio, shape = compare(lead_field(bem.with_conductivity(change)))
    ratios[name] = np.median(ratio)
    print(
        f"{name}: amplitude x {ratios[name]:.2f}, shape off by {np.median(shape):.0f} %"
    )
    axes[0].hist(ratio, np.linspace(0.6, 1.7, 56), alpha=0.7, label=name)
    axes[1].hist(shape, np.linspace(0, 25, 51), alpha=0.7)
axes[0].set(xlabel="amplitude relative to the four-layer head", ylabel="dipoles")
axes[1].set(xlabel="change of shape (%)")
axes[0].legend()
plt.show()

# %%
# The CSF shunts current, so leaving it out overestimates the scalp potentials. That
# is an error as large as a factor of two in the skull's conductivity.

assert 1.1 < ratios["no CSF"] < 1.4
assert 0.7 < ratios["skull halved"] < 0.9
assert 1.1 < ratios["skull doubled"] < 1.3
