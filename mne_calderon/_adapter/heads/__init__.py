"""Surfaces, mesh files and images in; surface dictionaries out."""
