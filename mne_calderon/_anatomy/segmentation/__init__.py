"""Find the brain, the skull and the scalp in a T1. Lengths are in mm."""
