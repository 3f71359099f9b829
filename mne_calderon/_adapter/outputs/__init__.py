"""Forwards, exported models and saved solutions."""
