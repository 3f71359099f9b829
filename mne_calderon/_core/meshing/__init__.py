"""Anatomy, step 3: from labelled voxels to sound surfaces of few triangles."""
