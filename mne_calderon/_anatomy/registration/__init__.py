"""Map the MNI's average brain onto a T1. Lengths are in mm."""
