"""Named regions of a subject's brain, and its map to MNI space. Lengths are in mm."""
