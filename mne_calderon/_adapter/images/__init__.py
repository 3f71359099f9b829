"""Anatomy, step 1: read images, and place them in a frame."""
