"""The sources of an ``mne.SourceSpaces``, kept where they may lie."""
