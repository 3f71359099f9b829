"""Commands that produce every figure in the manual: ``python -m benchmarks.NAME``."""
