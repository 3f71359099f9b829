"""Boundary integral operators and sparse surface matrices."""
