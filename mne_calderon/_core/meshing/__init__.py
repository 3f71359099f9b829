"""From labelled voxels to a sound mesh of few triangles."""
