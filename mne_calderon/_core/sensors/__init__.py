"""Sensors, their solutions, and what is computed from those."""
