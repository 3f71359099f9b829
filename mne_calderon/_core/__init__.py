"""The numerics: arrays in SI units, with no import of MNE."""
