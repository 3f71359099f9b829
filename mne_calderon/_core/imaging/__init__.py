"""A head's scalp and skull, read from a T1 image around a labelled brain."""
