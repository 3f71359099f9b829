"""Anatomy, step 4: the head model that users hold, and its way into the core."""
