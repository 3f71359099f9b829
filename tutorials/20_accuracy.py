"""
Accuracy against depth
======================

Concentric spheres have an exact solution, so they show each solver's true error.
Both solvers get the same coarse meshes.
"""

# %%
import matplotlib.pyplot as plt
import mne
import numpy as np

import mne_calderon
from mne_calderon.analytic import sphere_potential, sphere_surfaces

mne.set_log_level("warning")
surfs = sphere_surfaces(ico=3)  # 87, 92 and 100 mm; the skull conducts 80 times less

directions = np.random.default_rng(0).normal(size=(64, 3))
directions /= np.linalg.norm(directions, axis=1, keepdims=True)
positions = {f"E{i}": 0.1 * direction for i, direction in enumerate(directions)}
info = mne.create_info(list(positions), 1000.0, "eeg")
info.set_montage(mne.channels.make_dig_montage(positions, coord_frame="head"))

depths = np.array([4, 6, 10, 20, 42])
points = np.vstack(
    [(0.087 - d / 1000) * np.roll(directions, 1, axis=1) for d in depths]
)
src = mne.setup_volume_source_space(pos=dict(rr=points, nn=points))

# %%
# MNE's solver wants its surfaces labelled, from the outside in. ``refine=1`` lays
# four times as many triangles on a smooth surface through the same vertices.

labelled = [
    dict(surf, id=id_, coord_frame=5, np=len(surf["rr"]), ntri=len(surf["tris"]))
    for surf, id_ in zip(surfs[::-1], (4, 3, 1))
]
bem = mne_calderon.make_bem_solution(surfs)
refined = mne_calderon.make_bem_solution(surfs, refine=1)
forwards = {
    "MNE": mne.make_forward_solution(info, None, src, mne.make_bem_solution(labelled)),
    "mne-calderon": mne_calderon.make_forward_solution(info, None, src, bem),
    "with refine=1": mne_calderon.make_forward_solution(info, None, src, refined),
}

# %%
# The error of one dipole is the norm of the difference over the norm of the exact
# potentials, both average-referenced. A real head has no exact solution, but
# :func:`~mne_calderon.estimate_error` comes close without one.

exact = sphere_potential(list(positions.values()), points).reshape(len(positions), -1)
exact -= exact.mean(axis=0)
medians = {}
for name, fwd in forwards.items():
    gain = fwd["sol"]["data"] - fwd["sol"]["data"].mean(axis=0)
    errors = np.linalg.norm(gain - exact, axis=0) / np.linalg.norm(exact, axis=0)
    medians[name] = 100 * np.median(errors.reshape(len(depths), -1), axis=1)
estimate = mne_calderon.estimate_error(info, None, src, bem)
medians["estimate_error"] = 100 * np.median(estimate.reshape(len(depths), -1), axis=1)

fig, ax = plt.subplots(layout="constrained")
for (name, values), style in zip(medians.items(), ("o-", "o-", "o-", "k:")):
    print(f"{name:>15}: {values.round(2)} %")
    ax.semilogy(depths, values, style, label=name)
ax.set(xlabel="depth below the inner skull (mm)", ylabel="median error (%)")
ax.legend()
plt.show()

assert (medians["mne-calderon"] < medians["MNE"] / 5).all()
assert (medians["with refine=1"] < medians["mne-calderon"] / 3).all()
