"""Move the sensors of an ``mne.Info`` onto a head model, or find its transform."""
