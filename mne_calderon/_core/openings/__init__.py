"""Cut holes through a skull."""
