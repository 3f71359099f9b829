"""Meshes, the head that they form, and queries on them."""
