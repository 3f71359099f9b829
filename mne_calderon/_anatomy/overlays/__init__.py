"""Sources as images over a subject's T1 or in MNI space, and dipoles as a table."""
