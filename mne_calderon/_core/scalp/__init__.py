"""The shape of a scalp, the 10-20 rule on it, and the fit of points to it."""
