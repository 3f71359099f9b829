"""The geometry that turns labelled voxels into sound surfaces. Lengths are in metres."""
