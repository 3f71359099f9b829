"""The commands' flags and help."""

import argparse
from collections.abc import Callable, Sequence
from contextlib import suppress
from importlib.metadata import version
from pathlib import Path
from typing import Any, NoReturn

from .._cohort.recipe import TISSUES
from .._cohort.table import OPTIONAL, REQUIRED
from . import commands

# The analysis level of a BIDS app.
_LEVEL = "participant"


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message} (see {self.prog} --help)\n")


def _grade(text: str) -> int | None:
    if text.lower() != "none" and not text.isdigit():
        raise argparse.ArgumentTypeError(
            f"expected a whole number or 'none', got {text!r}"
        )
    return int(text) if text.isdigit() else None


def _pair(read_key: type, read_value: type, example: str) -> Callable[[str], Any]:
    def read(text: str) -> tuple[Any, Any]:
        key, _, value = text.partition("=")
        with suppress(ValueError):
            if key and value:
                return read_key(key), read_value(value)
        raise argparse.ArgumentTypeError(f"expected the form {example}, got {text!r}")

    return read


def _add_command(
    subparsers: Any, name: str, summary: str, n_jobs_aliases: Sequence[str] = ()
) -> argparse.ArgumentParser:
    parser = subparsers.add_parser(
        name, help=summary, description=summary, allow_abbrev=False
    )
    parser.set_defaults(run=getattr(commands, name))
    add = parser.add_argument_group("general options").add_argument
    add("--overwrite", action="store_true", help="replace outputs that exist")
    if name != "check":
        add(
            "-j",
            "--n-jobs",
            *n_jobs_aliases,
            type=int,
            metavar="N",
            help="the number of threads (default: all usable cores)",
        )
    add("--verbose", action="store_true", help="log each stage and show progress")
    add("--debug", action="store_true", help="show the traceback of an error")
    return parser


def _add_subjects_dir(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "-d",
        "--subjects-dir",
        metavar="DIR",
        help="the folder of subjects (default: $SUBJECTS_DIR)",
    )


def _add_conductivity(parser: argparse.ArgumentParser, tissues: Sequence[str]) -> None:
    for tissue in tissues:
        name = "CSF" if tissue == "csf" else tissue
        text = f"conductivity of the {name} in S/m (default: the head model's own)"
        parser.add_argument(f"--{tissue}c", type=float, metavar="SIGMA", help=text)


def _add_subject(
    parser: argparse.ArgumentParser, choice: Any, ico: int | None, solved: bool
) -> None:
    choice.add_argument(
        "-s",
        "--subject",
        required=choice is parser,
        help="use the subject's bem/*.surf files",
    )
    _add_subjects_dir(parser)
    parser.add_argument(
        "--ico",
        type=_grade,
        default=ico,
        help="resample the subject's surfaces to this ico grade: 3, 4, 5 or none "
        f"(default: {ico})",
    )
    if solved:
        _add_conductivity(parser, [tissue for tissue in TISSUES if tissue != "csf"])
        parser.add_argument(
            "--refine",
            type=int,
            default=0,
            metavar="K",
            help="split each triangle in four K times, along a smooth surface (default: 0)",
        )


def _add_coregistration(parser: argparse.ArgumentParser, required: bool) -> None:
    either = parser.add_mutually_exclusive_group(required=required).add_argument
    either(
        "--trans",
        help="a -trans.fif file, 'fsaverage', or 'auto' to fit the digitised points to "
        "the scalp",
    )
    either(
        "--montage",
        metavar="NAME",
        help="fit this EEG cap to the head model: the name of one of MNE's montages, a "
        "file, or 'info' for the positions in the recording",
    )
    parser.add_argument(
        "--fiducials",
        metavar="FILE",
        help="the fiducials of the head model, for --montage or --trans auto: a "
        "-fiducials.fif file or a subject's name (default: those that the head model "
        "records)",
    )


def _add_head(parser: argparse.ArgumentParser, choice: Any) -> None:
    choice.add_argument("--bem", help="a -bem.fif, -bem-sol.fif or -bem.npz file")
    _add_subject(parser, choice, 4, solved=True)
    _add_conductivity(parser, ["csf"])
    parser.add_argument(
        "--csf",
        nargs="?",
        const=True,
        metavar="ASEG",
        help="add the brain from this aseg, with CSF around it (default: the subject's "
        "mri/aseg.mgz)",
    )
    parser.add_argument(
        "--from-mri",
        action="store_true",
        help="build the head model, with CSF, from the subject's T1 instead of bem/*.surf",
    )


def _add_person(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "--aseg", metavar="FILE", help="an aseg, brain mask or tissue labels for the T1"
    )
    add(
        "--lesion",
        metavar="FILE",
        help="the mask of a tumour, stroke or cavity in the T1, which becomes the "
        "compartment 'lesion'",
    )
    add(
        "--age",
        type=float,
        metavar="YEARS",
        help="the person's age, from 2, for the skull's conductivity and a new template's size",
    )


def _add_subject_command(subparsers: Any) -> None:
    parser = _add_command(
        subparsers, "subject", "Make a subject for MNE from a T1, without FreeSurfer."
    )
    source = parser.add_mutually_exclusive_group(required=True).add_argument
    source("--t1", metavar="FILE", help="a T1-weighted image of the whole head")
    source(
        "--template",
        action="store_true",
        help="write the average template, for data without an MRI",
    )
    parser.add_argument("-s", "--subject", required=True, help="the new subject's name")
    parser.add_argument(
        "--headshape",
        metavar="FILE",
        help="scale the template to the digitised points of this FIF recording",
    )
    _add_subjects_dir(parser)
    _add_person(parser)


def _add_mesh_command(subparsers: Any) -> None:
    parser = _add_command(
        subparsers,
        "mesh",
        "Mesh a subject or a segmentation into a -bem.npz file, and draw it.",
    )
    add, naming = (
        parser.add_argument,
        parser.add_mutually_exclusive_group().add_argument,
    )
    add(
        "image",
        nargs="?",
        help="a volume of labels, such as .nii.gz or .mgz, an m2m folder of SimNIBS, or "
        "FieldTrip's segmentation in a .mat file",
    )
    naming(
        "--tissues",
        nargs="+",
        type=_pair(int, str, "1=scalp"),
        metavar="LABEL=NAME",
        help="the tissue of each label; 0 is air",
    )
    naming(
        "--simnibs", action="store_true", help="the labels are those of SimNIBS's charm"
    )
    naming(
        "--maps",
        nargs="+",
        type=_pair(str, str, "grey=c1T1.nii"),
        metavar="NAME=FILE",
        help="probability maps, in place of the image",
    )
    naming(
        "--head",
        action="store_true",
        help="the labels are those that --save-labels writes",
    )
    naming("-s", "--subject", help="build the head model from this subject's T1")
    _add_subjects_dir(parser)
    _add_person(parser)
    add(
        "--white",
        action="store_true",
        help="model a subject's white and grey matter separately",
    )
    add(
        "--smooth",
        action=argparse.BooleanOptionalAction,
        help="make four smooth layers, without the brain's folds (default: for the template)",
    )
    add(
        "--save-labels",
        metavar="FILE",
        help="also write a subject's tissue labels, to edit and mesh again with --head",
    )
    add(
        "--shells",
        nargs="?",
        type=int,
        const=4,
        choices=(2, 3, 4, 5),
        metavar="ICO",
        help="write MNE's three surfaces into the subject's bem folder (default ico: 4)",
    )
    add(
        "-o",
        "--output",
        metavar="FILE",
        help="the -bem.npz file (default for a subject: bem/SUBJECT-calderon-bem.npz)",
    )
    add(
        "--conductivity",
        nargs="+",
        type=_pair(str, float, "skull=0.01"),
        metavar="NAME=SIGMA",
        help="the conductivity of a tissue in S/m (common tissue names have defaults)",
    )
    add(
        "--roles",
        nargs="+",
        type=_pair(str, str, "thalamus=brain"),
        metavar="NAME=ROLE",
        help="the tissue type (brain, white, csf, bone, scalp or none) of a name that is "
        "not recognised; sources lie in the types brain and white",
    )
    add(
        "--n-triangles",
        type=int,
        metavar="N",
        help="the largest number of triangles (default: about 42000 for a subject, and "
        "from the area of the tissue boundaries for labels)",
    )
    add(
        "--t1",
        metavar="FILE",
        help="the T1 to build the head model from; or with labels, the FreeSurfer T1.mgz "
        "whose surface RAS the head model is to use",
    )
    add(
        "--figure",
        metavar="FILE",
        help="the .png, .pdf or .svg file for a picture of the surfaces (default: beside "
        "the output)",
    )


def _add_report_command(subparsers: Any) -> None:
    parser = _add_command(
        subparsers, "report", "Check a head model, and write an HTML report on it."
    )
    add, choice = (
        parser.add_argument,
        parser.add_mutually_exclusive_group(required=True),
    )
    add("-o", "--output", required=True, metavar="FILE", help="the .html file to write")
    _add_head(parser, choice)
    add(
        "--mri",
        metavar="FILE",
        help="the image to draw (default: the T1.mgz of --subject)",
    )
    add("--meas", "--info", help="a raw, epochs, evoked or info FIF file")
    _add_coregistration(parser, required=False)
    add("--src", help="a -src.fif file")
    add("--fwd", help="a -fwd.fif file that was made with this head model")


def _add_running(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "--scheduler",
        metavar="ADDRESS",
        help="the address of a Dask scheduler (default: run on this machine)",
    )
    add(
        "--report",
        action="store_true",
        help="also write an HTML report for each Forward, and an index of them",
    )
    add(
        "--solve-every-position",
        action="store_true",
        help="solve each MEG run in full (default: derive a run from others that differ "
        "only in the head position)",
    )


def _add_bids_command(subparsers: Any) -> None:
    parser = _add_command(
        subparsers,
        "bids",
        "Compute a Forward for each recording of a BIDS data set.",
        n_jobs_aliases=("--n_cpus", "--n-cpus", "--nprocs"),
    )
    add = parser.add_argument
    add("bids_root", metavar="BIDS_ROOT", help="the data set, which is only read")
    add("output_dir", metavar="OUTPUT_DIR", type=Path, help="the derivative to write")
    add("level", nargs="?", choices=[_LEVEL], help="the only analysis level")
    for entity in ("participant", "session", "task"):
        add(
            f"--{entity}-label",
            f"--{entity}_label",
            f"--{entity}",
            nargs="+",
            action="extend",
            metavar="LABEL",
            help=f"only these {entity}s (default: all)",
        )
    anatomy = parser.add_mutually_exclusive_group().add_argument
    anatomy(
        "-d",
        "--subjects-dir",
        metavar="DIR",
        help="FreeSurfer subjects, besides those in BIDS_ROOT/derivatives",
    )
    anatomy("--template", action="store_true", help="use the template for everyone")
    add(
        "--scale-template",
        action="store_true",
        help="scale the template to digitised EEG electrodes too, as it is for MEG",
    )
    add("--use-age", action="store_true", help="take each age from participants.tsv")
    add(
        "--montage",
        metavar="NAME",
        help="the cap of recordings that have no positions: one of MNE's, or a file",
    )
    sources = parser.add_mutually_exclusive_group().add_argument
    sources(
        "--spacing",
        default="ico4",
        help="the spacing of the cortical source space, such as ico5 or oct6 (default: ico4)",
    )
    sources(
        "--grid",
        type=float,
        metavar="MM",
        help="use a volume grid with this spacing instead of the cortex",
    )
    _add_conductivity(parser, TISSUES)
    add(
        "--n-triangles",
        type=int,
        metavar="N",
        help="the largest number of triangles in a head model",
    )
    _add_running(parser)
    add("--dry-run", action="store_true", help="print the plan, and write nothing")
    add(
        "--skip_bids_validator",
        "--skip-bids-validator",
        "--skip_bids_validation",
        "--skip-bids-validation",
        action="store_true",
        help="accepted as in other BIDS apps; no validator is run either way",
    )


def _make_parser() -> argparse.ArgumentParser:
    """Describe all commands."""
    top = _Parser(
        prog="mne-calderon", description="Symmetric-BEM forward models for MNE-Python."
    )
    top.add_argument("--version", action="version", version=version("mne-calderon"))
    subparsers = top.add_subparsers(required=True, metavar="COMMAND")

    parser = _add_command(
        subparsers, "demo", "Localise a simulated source with a template head model."
    )
    add = parser.add_argument
    add(
        "-o",
        "--output-dir",
        type=Path,
        default="demo-output",
        help="the folder for the outputs (default: demo-output)",
    )
    add(
        "--ico",
        type=int,
        choices=(3, 4, 5),
        help="use three shells of this resolution in place of the head model with CSF "
        "(default without the mri extra: 4)",
    )

    parser = _add_command(
        subparsers, "forward", "Compute a -fwd.fif file from MNE files."
    )
    add = parser.add_argument
    add(
        "--meas", "--info", required=True, help="a raw, epochs, evoked or info FIF file"
    )
    _add_coregistration(parser, required=True)
    add("--src", required=True, help="a -src.fif file")
    add("--fwd", required=True, help="the -fwd.fif file to write")
    choice = parser.add_mutually_exclusive_group(required=True)
    _add_head(parser, choice)
    add(
        "--mindist",
        type=float,
        default=0.0,
        metavar="MM",
        help="drop sources closer than this to the inner skull (default: 0)",
    )
    add(
        "--compartments",
        nargs="+",
        metavar="NAME",
        help="the compartments in which sources may lie (default: the brain, or all "
        "inside the inner skull)",
    )
    only = parser.add_mutually_exclusive_group()
    only.add_argument("--megonly", action="store_true", help="MEG channels only")
    only.add_argument("--eegonly", action="store_true", help="EEG channels only")
    add("--ignore-ref", action="store_true", help="ignore MEG reference channels (KIT)")

    parser = _add_command(
        subparsers, "bem", "Write a -bem-sol.fif file that MNE's own functions can use."
    )
    _add_subject(parser, parser, 4, solved=True)
    parser.add_argument(
        "--model",
        metavar="FILE",
        help="the output; a bare name goes into the subject's bem folder, and -bem.fif "
        "becomes -bem-sol.fif (default: SUBJECT-N-N-N-bem-sol.fif for N triangles)",
    )

    _add_subject_command(subparsers)
    _add_mesh_command(subparsers)
    _add_report_command(subparsers)

    parser = _add_command(
        subparsers,
        "check",
        "Locate the faults of surfaces; exit with 1 if they cannot be solved.",
    )
    add = parser.add_argument
    add("surfaces", nargs="*", metavar="FILE", help="mesh files, or one BEM file")
    _add_subject(parser, parser.add_mutually_exclusive_group(), None, solved=False)
    add(
        "--units",
        default="mm",
        choices=("mm", "cm", "m"),
        help="the unit of the mesh files (default: mm)",
    )
    add(
        "--figure",
        metavar="FILE",
        help="draw slices that mark the faults, into this .png, .pdf or .svg file",
    )
    add(
        "--mri",
        metavar="FILE",
        help="the MRI to draw under the slices (default: the T1.mgz of --subject)",
    )

    parser = _add_command(
        subparsers, "batch", "Compute a -fwd.fif file for each row of a table."
    )
    add = parser.add_argument
    add(
        "table",
        help=f"a CSV file with the columns {', '.join(REQUIRED)}, and optionally "
        f"{', '.join(OPTIONAL)}",
    )
    add(
        "-o",
        "--output-dir",
        type=Path,
        required=True,
        help="the folder for the outputs and summary.csv",
    )
    _add_subjects_dir(parser)
    _add_running(parser)
    add("--encoding", help="the table's text encoding, if not Unicode or Windows-1252")
    _add_bids_command(subparsers)
    return top


def parse_arguments(argv: Sequence[str] | None) -> argparse.Namespace:
    """Read a command line. The analysis level of ``bids`` may also follow a flag."""
    parser = _make_parser()
    args, unknown = parser.parse_known_args(argv)
    if args.run is commands.bids:
        lists = args.participant_label, args.session_label, args.task_label
        for words in unknown, *(labels for labels in lists if len(labels or ()) > 1):
            if _LEVEL in words:
                words.remove(_LEVEL)
    if unknown:
        parser.error(f"unrecognized arguments: {' '.join(unknown)}")
    return args
