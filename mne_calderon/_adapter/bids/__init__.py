"""Read a BIDS data set."""
