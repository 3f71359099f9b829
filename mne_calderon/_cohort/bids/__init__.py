"""Find the rows of a batch in a BIDS data set."""
