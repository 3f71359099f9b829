"""How long a user waits, from the import to a Forward, on Linux.

With --against, another checkout takes turns with this one, and its times are printed too.
"""

import argparse
import json
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

import mne
import numpy as np

from . import users_script
from .common import (
    DATA,
    ROOT,
    machine,
    print_table,
    sample_model,
    standard_inputs,
    write_table,
)
from .stages import Stages

STEPS = "import", "make_subject", "subject_head", "forward", "rest", "all"
HEADER = ["Import", "`make_subject`", "`subject_head`", "Forward", "The rest", "In all"]


class Case(NamedTuple):
    """A run of ``users_script``."""

    label: str
    anatomy: str
    sensors: str
    n_threads: int = 2
    compiles: bool = False


CASES = dict(
    t1=Case("The sample's T1, EEG", "t1", "cap"),
    again=Case("`subject_head` on that subject again", "t1", "none"),
    serial=Case("The sample's T1, EEG, on one thread", "t1", "cap", n_threads=1),
    meg=Case("The sample's T1, MEG + EEG", "t1", "meg"),
    template=Case("The template, EEG", "template", "cap"),
    first=Case("The same on the first run", "template", "cap", compiles=True),
    shells=Case("The standard case, EEG", "shells", "eeg"),
    shells_meg=Case("The standard case, MEG + EEG", "shells", "meg"),
)


def run(case, checkout, folder):
    """Return the seconds of each step, and the peak memory."""
    if case.sensors != "none":
        shutil.rmtree(folder / "s", ignore_errors=True)
    script = Path(__file__).with_name("users_script.py")
    with tempfile.TemporaryDirectory() as empty:
        variables = dict(PYTHONPATH=str(checkout), OMP_NUM_THREADS=str(case.n_threads))
        if case.compiles:
            variables["NUMBA_CACHE_DIR"] = empty
        output = subprocess.check_output(
            [sys.executable, script, case.anatomy, case.sensors, DATA, folder],
            env=os.environ | variables,
        )
    print(checkout, case.label, line := output.decode().splitlines()[-1], flush=True)
    return json.loads(line)


def measure(cases, checkouts, rounds, warm_up):
    """Return the median figures, by checkout and case."""
    runs = {(checkout, case): [] for case in cases for checkout in checkouts}
    with tempfile.TemporaryDirectory() as temporary:
        folders = {c: Path(temporary, str(i)) for i, c in enumerate(checkouts)}
        for checkout, folder in folders.items():
            folder.mkdir()
            mne.write_bem_surfaces(folder / "sample-bem.fif", sample_model())
            standard_inputs()[2].save(folder / "sample-src.fif")
            for name in ("meg", "template", "shells_meg") if warm_up else ():
                run(CASES[name], checkout, folder)
        for _ in range(rounds):
            for checkout, case in runs:
                runs[checkout, case].append(run(case, checkout, folders[checkout]))
    return {
        key: {name: np.median([one[name] for one in some]) for name in some[0]}
        for key, some in runs.items()
    }


def stages():
    with tempfile.TemporaryDirectory() as folder:
        users_script.main("template", "cap", DATA, Path(folder))  # loads the kernels
        shutil.rmtree(Path(folder, "s"))
        with Stages() as watched:
            users_script.main("t1", "cap", DATA, Path(folder))
    write_table("waiting_stages", *watched.table())


def row(case, found):
    seconds = (f"{found[step]:.1f}" if step in found else "" for step in STEPS)
    return [case.label, *seconds, f"{found['gb']:.2f}"]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="CASE", help=", ".join(CASES))
    parser.add_argument("--against", type=Path, metavar="CHECKOUT")
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--compiled", action="store_true", help="skip the warming up")
    args = parser.parse_args()
    cases = [CASES[name] for name in args.names or CASES]
    checkouts = [ROOT, *([args.against.resolve()] if args.against else [])]
    found = measure(cases, checkouts, args.rounds, not args.compiled)
    header = ["Way, with times in s", *HEADER, "Peak, GB"]
    rounds = f"medians of {args.rounds} rounds" if args.rounds > 1 else "single runs"
    (print_table if args.names else write_table)(
        "waiting",
        header,
        [row(case, found[ROOT, case]) for case in cases],
        f"These are {rounds}. {machine()}",
    )
    for other in checkouts[1:]:
        shares = [found[ROOT, c]["all"] / found[other, c]["all"] for c in cases]
        rows = [[*row(c, found[other, c]), f"{s:.2f}"] for c, s in zip(cases, shares)]
        print_table(str(other), [*header, "Our share of its time"], rows)
    if not args.names:
        stages()


if __name__ == "__main__":
    main()
