"""Meshes, compartments, their faults and their repair."""
