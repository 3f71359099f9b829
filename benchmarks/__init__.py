"""Commands that produce every figure in the manual: ``python -m benchmarks.NAME``."""

import sys
from pathlib import Path

# The tests' helper modules import each other by their bare names.
sys.path.append(str(Path(__file__).parents[1] / "tests"))
