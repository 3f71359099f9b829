"""The 10-20 rule, the standard caps, and the names of their electrodes."""
