"""
Finding and repairing a faulty surface
======================================

Segmentations often leave surfaces that cross or have holes. We spoil a good model,
locate the faults and mend them.
"""

# %%
import mne
import numpy as np

import mne_calderon

mne.set_log_level("warning")
surfs = mne_calderon.template_head(ico=4)
scalp, skull, inner = surfs

spot = np.array([0.05, 0.0, 0.055])
bump = np.exp(-(np.linalg.norm(inner["rr"] - spot, axis=1) ** 2) / 0.012**2)
inner["rr"] = inner["rr"] + 0.009 * bump[:, None] * inner["nn"]
scalp["tris"] = np.delete(scalp["tris"], 1000, axis=0)

# %%
# Locate
# ------
# :func:`~mne_calderon.make_bem_solution` refuses this model at once, with the same
# facts that :func:`~mne_calderon.check_surfaces` reports. From a shell, use
# ``mne-calderon check --subject sub-01 --figure faults.png``.

report = mne_calderon.check_surfaces(surfs)
print(report)
assert sorted(fault.kind for fault in report.faults) == ["crossing", "hole"]

# %%
# Each row cuts through one fault. With ``mri="T1.mgz"`` the cuts lie over the MRI,
# which shows which of the two surfaces is wrong.

mne_calderon.viz.plot_surfaces(surfs)

# %%
# Repair
# ------
# The repair knows no anatomy: both surfaces give way. That suits a fault of a
# millimetre or two; correct larger ones in the segmentation.

repaired, changes = mne_calderon.repair_surfaces(
    surfs, min_thickness=0.001, return_report=True
)
print(changes)
after = mne_calderon.check_surfaces(repaired)
assert after.ok
assert after.thickness_mm["inner_skull", "outer_skull"].min() > 0.99
assert changes.displacement_mm["inner_skull"].max() < 3

# %%
# The skull is now thin at that spot, but whole, and the model can be solved.

mne_calderon.viz.plot_thickness(repaired)
print(mne_calderon.make_bem_solution(repaired))
