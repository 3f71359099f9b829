"""Anatomy, step 1: grids of voxels, their intensities and their registration."""
