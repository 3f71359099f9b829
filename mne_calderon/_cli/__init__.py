"""The ``mne-calderon`` command."""

import sys
import warnings
from collections.abc import Sequence

import mne

from .._cohort.task import one_line
from .arguments import parse_arguments


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status."""
    args = parse_arguments(argv)
    try:
        with (
            mne.use_log_level("info" if args.verbose else "warning"),
            warnings.catch_warnings(),
        ):
            warnings.showwarning = lambda message, *_, **__: print(
                f"mne-calderon: warning: {one_line(str(message))}", file=sys.stderr
            )
            return args.run(args)
    except KeyboardInterrupt:
        print("mne-calderon: interrupted", file=sys.stderr)
        return 130
    except Exception as error:
        if args.debug:
            raise
        print(f"mne-calderon: error: {one_line(error) or repr(error)}", file=sys.stderr)
        return 1
