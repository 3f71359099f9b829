"""Anatomy, step 2: from an image to the tissue of each voxel."""
