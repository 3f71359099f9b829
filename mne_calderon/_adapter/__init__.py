"""MNE objects and user files in, MNE objects out."""
