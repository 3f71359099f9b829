"""The shape of a scalp, and the fit of points to it."""
