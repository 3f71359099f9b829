"""Judge a cap, its landmarks and its fit."""
