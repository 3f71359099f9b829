"""The channels of an ``mne.Info``, checked and turned into sensors."""
