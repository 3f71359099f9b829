"""Read images, place them in a frame, and work on their voxels. Lengths are in metres."""
