"""What every layer above the core needs: files, threads, extras and MNE's private names."""
