"""Compilation, threads and memory."""
