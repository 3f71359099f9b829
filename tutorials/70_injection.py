"""
Stimulation and calibration
===========================

Current that is driven through two electrodes makes a field in the brain, and voltages
at the other electrodes. We compute the first, and fit the skull's conductivity to the
second.
"""

# %%
import matplotlib.pyplot as plt
import mne
import numpy as np

import mne_calderon

mne.set_log_level("warning")
bem = mne_calderon.make_bem_solution(mne_calderon.template_head(ico=3))
cap = mne.channels.make_standard_montage("biosemi32")
info = mne.create_info(cap.ch_names, 1000.0, "eeg").set_montage(cap)
info, trans = mne_calderon.fit_montage(info, bem)

# %%
# The field of 1 mA
# -----------------
# An ordinary Forward holds all that is needed. Its sources are here a coronal slice.

x, z = np.mgrid[-0.08:0.08:0.006, -0.02:0.09:0.006].reshape(2, -1)
points = np.c_[x, np.full_like(x, -0.015), z]
src = mne.setup_volume_source_space(pos=dict(rr=points, nn=0 * points + [0, 0, 1.0]))
fwd = mne_calderon.make_forward_solution(info, trans, src, bem, mindist=12)
field = mne_calderon.stimulation_field(fwd, {"C3": 1e-3, "C4": -1e-3})

vectors, strength = field.data[:, :, 0], field.magnitude().data[:, 0]
assert vectors[:, 0].mean() > 0  # from the left, where the current enters
fig, ax = plt.subplots(figsize=(7, 4), layout="constrained")
arrows = ax.quiver(
    *1000 * fwd["source_rr"][:, ::2].T, *vectors[:, ::2].T / strength, strength
)
fig.colorbar(arrows, label="field (V/m)")
ax.set(aspect="equal", xlabel="x (mm)", ylabel="z (mm)", title="1 mA from C3 to C4")

# %%
# Calibrating the skull
# ---------------------
# We simulate four injections of 0.1 mA into a head whose skull has 0.012 S/m, twice
# the model's value, and add 1 % of noise. With real data the model must be the
# subject's own: a template cannot calibrate a skull.

pairs = [("C3", "C4"), ("Fz", "Oz"), ("F7", "P4"), ("F8", "P3")]
currents = [{anode: 1e-4, cathode: -1e-4} for anode, cathode in pairs]
amperes = np.array([[one.get(name, 0) for name in cap.ch_names] for one in currents])


def simulate(model):
    volts = amperes @ mne_calderon.impedance_matrix(info, trans, model)
    return np.where(amperes == 0, volts, np.nan)


voltages = simulate(bem.with_conductivity({"skull": 0.012}))
voltages *= np.random.default_rng(0).normal(1, 0.01, voltages.shape)
fit = mne_calderon.fit_conductivity(info, trans, bem, currents, voltages, "skull")
print(fit)
assert abs(fit.conductivity["skull"] / 0.012 - 1) < 0.05

# %%
# ``fit.bem`` is the calibrated model, ready for ``make_forward_solution``.

fig, ax = plt.subplots(layout="constrained")
for label, model in (("first guess", bem), ("fitted", fit.bem)):
    ax.plot(1e3 * voltages.ravel(), 1e3 * simulate(model).ravel(), ".", label=label)
ax.axline((0, 0), slope=1, color="0.6", zorder=0)
ax.set(xlabel="recorded (mV)", ylabel="model (mV)", title="Voltages of the injections")
ax.legend()
plt.show()
