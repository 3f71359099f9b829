"""Read or make the tissue of each voxel, and check it. Lengths are in metres."""
