"""Symmetric-BEM forward models for MNE-Python."""
