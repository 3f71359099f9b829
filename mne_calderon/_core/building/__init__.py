"""Head building: checks, repairs, openings and refinement."""
