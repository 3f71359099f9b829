"""Mend faulty closed surfaces."""
