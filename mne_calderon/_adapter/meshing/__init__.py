"""Anatomy, step 3: mesh labels into a head model, and say what that changed."""
