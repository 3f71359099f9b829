"""
From labels to sLORETA
======================

A segmentation, three fiducials and an EEG recording are enough: no FreeSurfer, and no
surfaces of your own.
"""

# %%
# The labels
# ----------
# Yours come from SimNIBS's charm, SPM or FieldTrip, as a file. So that nothing needs
# a download, we draw a head with a folded brain on 2.5 mm voxels.

import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import mne
import nibabel
import numpy as np

import mne_calderon

mne.set_log_level("warning")
affine = nibabel.affines.from_matvec(2.5 * np.eye(3), [-90, -105, -60])
x, y, z = nibabel.affines.apply_affine(affine, np.indices((73, 85, 64)).T).T
radius = np.sqrt((x / 0.85) ** 2 + y**2 + (z / 0.9) ** 2)
folds = 4 * np.sin(x / 9) * np.sin(y / 9) + 12 * np.exp(-((x / 4) ** 2))
inside = [radius < 79 - folds, radius < 84, radius < 91, radius < 99]
image = nibabel.Nifti1Image(np.select(inside, [4, 3, 2, 1]).astype(np.uint8), affine)

# %%
# The model
# ---------
# These names have default conductivities. The model is in the image's own frame, in
# metres. Leave ``n_triangles`` out for real labels, and always look at the outlines.

tissues = {1: "scalp", 2: "skull", 3: "csf", 4: "brain"}
model = mne_calderon.mesh_segmentation(image, tissues, n_triangles=10_000)
mne_calderon.viz.plot_surfaces(model, mri=image, position_mm=(20, 10, 20))

# %%
# The cap
# -------
# Read the nasion and the points in front of the ears off the MRI, in any viewer that
# shows its coordinates. They say where the cap goes.

fiducials = dict(
    nasion=(0, 0.094, -0.028), lpa=(-0.08, 0, -0.028), rpa=(0.08, 0, -0.028)
)
cap = mne.channels.make_standard_montage("biosemi32")
info = mne.create_info(cap.ch_names, 1000.0, "eeg").set_montage(cap)
info, trans = mne_calderon.fit_montage(info, model, fiducials)
mne_calderon.viz.plot_electrodes(info, trans, model)

# %%
# Sources and lead field
# ----------------------

bem = mne_calderon.make_bem_solution(model)
src = mne_calderon.setup_volume_source_space(bem, pos=7.0, mindist=3.0)
fwd = mne_calderon.make_forward_solution(info, trans, src, bem)
print(fwd)

# %%
# sLORETA
# -------
# We simulate a dipole in place of a recording.

points = src[0]["rr"][fwd["src"][0]["vertno"]]
true = np.linalg.norm(points - [0.035, -0.02, 0.035], axis=1).argmin()
signal = fwd["sol"]["data"][:, 3 * true : 3 * true + 3] @ [0, 30e-9, 40e-9]
noise = np.random.default_rng(0).normal(0, 2e-8, len(signal))
evoked = mne.EvokedArray((signal + noise)[:, None], info)
evoked.set_eeg_reference(projection=True)

cov = mne.make_ad_hoc_cov(evoked.info)
inverse = mne.minimum_norm.make_inverse_operator(evoked.info, fwd, cov, depth=None)
stc = mne_calderon.apply_sloreta(evoked, inverse)

# %%
# Save it as NIfTI
# ----------------
# The file is in the frame of the labels, so it lies over the MRI in any viewer.

with tempfile.TemporaryDirectory() as folder:
    stc.save_as_volume(Path(folder) / "sloreta.nii.gz", src)
    saved = nibabel.load(Path(folder) / "sloreta.nii.gz")
    power = saved.get_fdata()[..., 0]

voxel = np.unravel_index(power.argmax(), power.shape)
peak = nibabel.affines.apply_affine(saved.affine, voxel)
error = np.linalg.norm(peak - 1000 * points[true])
print(f"The peak is at {peak.round()} mm, {error:.1f} mm from the source")
assert error < 1

fig = mne_calderon.viz.plot_surfaces(model, position_mm=peak, show=False)
fig.set_size_inches(11, 4.6)
grid = nibabel.affines.apply_affine(saved.affine, np.indices(power.shape).T).T
for axis, ax in enumerate(fig.axes):
    right, up = np.delete(grid.take(voxel[axis], axis + 1), axis, 0)
    values = np.ma.masked_equal(power.take(voxel[axis], axis), 0)
    ax.pcolormesh(right, up, values, cmap="magma", vmin=0, vmax=power.max(), zorder=0)
    ax.plot(*np.delete(1000 * points[true], axis), "c+", ms=12, mew=2)
plt.show()
