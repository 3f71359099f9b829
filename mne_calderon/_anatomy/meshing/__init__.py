"""Mesh labels into a head model, and say what that changed. Lengths are in metres."""
