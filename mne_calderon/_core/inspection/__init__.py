"""Find the faults of a head's surfaces, and measure its layers."""
