"""Linear solvers. They see operators, not heads."""
