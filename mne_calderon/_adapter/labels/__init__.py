"""Anatomy, step 2: read or make the labels of a head, and check them."""
