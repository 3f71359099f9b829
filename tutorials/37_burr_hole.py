"""
A burr hole
===========

The skull is what blurs and weakens the EEG, so a hole in it changes the map far beyond
its own size. Here we cut one into the template head model, and fit a dipole as if it
were not there.
"""

# %%
import matplotlib.pyplot as plt
import mne
import numpy as np

import mne_calderon

mne.set_log_level("warning")
intact = mne_calderon.template_head(ico=3)

# %%
# The hole is 20 mm across, under C3. Positions are in metres and MRI coordinates. Scalp
# tissue fills it, unless a ``conductivity`` is given.

center = np.array([-0.062, -0.012, 0.060])
opened = mne_calderon.add_skull_opening(intact, center, radius=0.01)
mne_calderon.viz.plot_surfaces(opened, position_mm=(-55, -12, 52))

# %%
# The scalp map
# -------------
# A dipole lies about 2 cm under the bone, a little to one side of the hole.

cap = mne.channels.make_standard_montage("biosemi64")
info = mne.create_info(cap.ch_names, 1000.0, "eeg").set_montage(cap)
info, trans = mne_calderon.fit_montage(info, intact)
position, direction = np.array([-0.04, -0.022, 0.04]), np.array([-0.6, 0.0, 0.8])
src = mne.setup_volume_source_space(pos=dict(rr=[position], nn=[direction]))

bems = dict(intact=intact, opened=opened)
bems = {name: mne_calderon.make_bem_solution(model) for name, model in bems.items()}
maps = {}
for name, bem in bems.items():
    fwd = mne_calderon.make_forward_solution(info, trans, src, bem)
    values = fwd["sol"]["data"] @ (20e-9 * fwd["src"][0]["nn"][0])
    maps[name] = 1e6 * (values - values.mean())
maps["difference"] = maps["opened"] - maps["intact"]

fig, axes = plt.subplots(1, 3, figsize=(9, 3.2), layout="constrained")
top = abs(maps["opened"]).max()
for ax, (name, values) in zip(axes, maps.items()):
    image, _ = mne.viz.plot_topomap(values, info, axes=ax, vlim=(-top, top), show=False)
    ax.set_title(name)
fig.colorbar(image, ax=axes, label="µV", shrink=0.8)
plt.show()

growth = top / abs(maps["intact"]).max()
print(
    f"The peak is {growth:.1f} times as high, at {cap.ch_names[maps['opened'].argmax()]}"
)
assert growth > 1.5

# %%
# A fit that ignores it
# ---------------------
# Both fits get the same noise-free data, from the opened model. The intact one can only
# explain the sharp peak by a dipole closer to the hole.

evoked = mne.EvokedArray(1e-6 * maps["opened"][:, None], info)
evoked.set_eeg_reference(projection=True)
cov, errors = mne.make_ad_hoc_cov(info), {}
for name, bem in bems.items():
    dipole, _ = mne_calderon.fit_dipole(evoked, cov, bem, trans)
    errors[name] = 1000 * np.linalg.norm(dipole.pos[0] - fwd["source_rr"][0])
    print(f"{name}: {errors[name]:.1f} mm off, goodness of fit {dipole.gof[0]:.1f} %")
assert errors["opened"] < 0.5 < 5 < errors["intact"]
