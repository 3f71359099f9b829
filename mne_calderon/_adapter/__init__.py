"""MNE's objects and files, in and out of the solver."""
