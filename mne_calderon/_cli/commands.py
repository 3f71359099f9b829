"""What each command does. All return an exit status."""

import sys
from argparse import Namespace
from collections import Counter
from pathlib import Path
from typing import Any

import mne

from .._adapter.base.files import atomic_write, writable_file
from .._adapter.base.running import caught_warnings
from .._adapter.channels.info import has_electrodes, read_info
from .._adapter.outputs.forward import FORWARD_ENDINGS, write_forward_solution
from .._anatomy.folders.bem_surfaces import subject_surfaces
from .._anatomy.folders.folder import subject_aseg, subject_folder, subject_t1
from .._anatomy.images.reading import image_file
from .._api.bem import SymmetricBEM, read_bem_solution
from .._api.checks import check_surfaces
from .._api.forward import make_forward_solution
from .._api.model import make_bem_model
from .._api.montage import fit_montage
from .._api.subject import make_subject
from .._cohort.batch import SUMMARY, run_batch
from .._cohort.bids.run import run_bids
from .._cohort.pages import NO_PAGE
from .._cohort.recipe import Recipe
from .._cohort.table import title
from .._placement.files.reading import montage_for
from .figures import FIGURE_ENDINGS, write_sections
from .meshing import mesh

__all__ = [
    "batch",
    "bem",
    "bids",
    "check",
    "demo",
    "forward",
    "mesh",
    "report",
    "subject",
]


def _recipe(args: Namespace, all_layers: bool) -> Recipe:
    fname, csf = getattr(args, "bem", None), getattr(args, "csf", None)
    if fname is not None and args.ico != 4:
        raise ValueError(
            "--ico resamples a subject's surfaces; it does not apply to --bem"
        )
    if csf is True:
        if fname is not None:
            raise ValueError(
                "With --bem there is no subject; give the aseg after --csf"
            )
        csf = subject_aseg(subject_folder(args.subject, args.subjects_dir))
    where = fname, args.subject or "", args.subjects_dir
    from_mri = getattr(args, "from_mri", False)
    return Recipe(*where, from_mri, args.ico, args.refine, csf, all_layers)


def _conductivity(args: Namespace) -> dict[str, float]:
    given = {name: getattr(args, f"{name}c") for name in ("brain", "skull", "scalp")}
    return {name: sigma for name, sigma in given.items() if sigma is not None}


def _model(args: Namespace, recipe: Recipe) -> SymmetricBEM:
    changes = _conductivity(args)
    bem = recipe.make(args.n_jobs)
    return bem.with_conductivity(changes) if changes else bem


def _head_and_cap(args: Namespace, recipe: Recipe) -> tuple[SymmetricBEM, Any, Any]:
    """Return the model, info and trans. The cap's files are read before the long work."""
    if args.montage is None:
        if args.fiducials:
            raise ValueError(
                "--fiducials is used only to fit a cap; give --montage too"
            )
        return _model(args, recipe), args.meas, args.trans
    montage = montage_for(info := read_info(args.meas), args.montage)
    fiducials, bem = recipe.fiducials(args.fiducials), _model(args, recipe)
    info, trans = fit_montage(info, bem, fiducials, montage=montage)
    return bem, info, trans


def demo(args: Namespace) -> int:
    """Run the demonstration."""
    from .demo import run_demo  # pyplot is slow to import

    run_demo(args.output_dir, args.ico, args.n_jobs, args.overwrite)
    return 0


def forward(args: Namespace) -> int:
    """Write a forward solution."""
    path = writable_file(args.fwd, args.overwrite, FORWARD_ENDINGS)
    electric = not args.megonly and has_electrodes(read_info(args.meas))
    model, info, trans = _head_and_cap(args, _recipe(args, all_layers=electric))
    fwd = make_forward_solution(
        info,
        trans,
        args.src,
        model,
        meg=not args.eegonly,
        eeg=not args.megonly,
        intracranial=not (args.megonly or args.eegonly),
        compartments="all" if args.compartments == ["all"] else args.compartments,
        mindist=args.mindist,
        ignore_ref=args.ignore_ref,
        n_jobs=args.n_jobs,
    )
    write_forward_solution(path, fwd, overwrite=args.overwrite)
    print(f"Wrote {path}: {fwd['nchan']} channels, {fwd['nsource']} sources")
    return 0


def subject(args: Namespace) -> int:
    """Write a subject's folder. It takes long enough to show its progress."""
    options = dict(overwrite=args.overwrite, n_jobs=args.n_jobs, verbose="info")
    masks = dict(aseg=args.aseg, lesion=args.lesion)
    make_subject(args.t1, args.subject, args.subjects_dir, **masks, **options)
    return 0


def bem(args: Namespace) -> int:
    """Write a solution in MNE's format."""
    model = _model(args, _recipe(args, all_layers=True))
    sizes = "-".join(str(surf["ntri"]) for surf in model.surfs)
    name = args.model or f"{args.subject}-{sizes}-bem.fif"
    if name.endswith("-bem.fif"):
        name = name.removesuffix(".fif") + "-sol.fif"
    if Path(name).name == name:
        name = subject_folder(args.subject, args.subjects_dir) / "bem" / name
    path = writable_file(name, args.overwrite, ("-sol.fif", "_sol.fif"))
    exported = model.to_mne()
    with atomic_write(path) as draft:
        mne.write_bem_solution(draft, exported)
    print(f"Wrote {path}, for EEG and helmet MEG but not for on-scalp MEG")
    return 0


def check(args: Namespace) -> int:
    """Print the report, and draw it."""
    if bool(args.surfaces) == bool(args.subject):
        raise ValueError("give either surface files or --subject")
    path = args.figure and writable_file(args.figure, args.overwrite, FIGURE_ENDINGS)
    files, mri = args.surfaces, args.mri and image_file(args.mri, "--mri")
    surfs: Any
    if args.subject:
        folder = subject_folder(args.subject, args.subjects_dir)
        surfs = subject_surfaces(folder, args.ico, all_layers=False)
        t1 = subject_t1(folder)
        mri = mri or (t1 if t1.is_file() else None)
    elif len(files) == 1 and files[0].endswith((".fif", ".fif.gz", ".h5", ".npz")):
        surfs = read_bem_solution(files[0]) if files[0].endswith(".npz") else files[0]
    else:
        surfs = make_bem_model(
            files, [1.0] * len(files), units=args.units, on_defects="ignore"
        )
    report = check_surfaces(surfs)
    print(report)
    if path:
        write_sections(path, surfs, mri)
    return int(not report.ok)


def _plain_surfaces(args: Namespace, recipe: Recipe) -> Any:
    """Read surfaces unchecked if nothing is to be done to them, so that faults are shown."""
    changes = args.brainc, args.skullc, args.scalpc, args.csf, args.montage
    if args.from_mri or args.refine or any(change is not None for change in changes):
        return None
    return recipe.bem or subject_surfaces(recipe.folder, recipe.ico, all_layers=False)


def report(args: Namespace) -> int:
    """Write the page of one head, and print its warnings."""
    from .._report.facts import gather  # these import matplotlib, which is slow
    from .._report.page import write_page

    path = writable_file(args.output, args.overwrite, (".html",))
    if bool(args.meas) != bool(args.trans or args.montage) and not (
        args.fwd and args.meas
    ):
        raise ValueError(
            "--info needs one of --trans, --montage and --fwd, to place the sensors"
        )
    recipe = _recipe(args, all_layers=False)
    with caught_warnings() as of_head:
        model, info, trans = _plain_surfaces(args, recipe), args.meas, args.trans
        if model is None:
            model, info, trans = _head_and_cap(args, recipe)
    facts = gather(model, args.mri or recipe.mri(), info, trans, args.fwd, args.src)
    write_page(path, args.subject or Path(args.bem).name, facts, of_head)
    for finding in facts.findings:
        print(f"mne-calderon: warning: {finding.text}", file=sys.stderr)
    count = len(facts.findings)
    print(f"Wrote {path}: {count or 'no'} warning{'s' * (count != 1)}")
    return 0


def batch(args: Namespace) -> int:
    """Run a table of subjects."""
    summary = run_batch(
        args.table,
        args.output_dir,
        subjects_dir=args.subjects_dir,
        client=args.scheduler,
        encoding=args.encoding,
        n_jobs=args.n_jobs,
        overwrite=args.overwrite,
        report=args.report,
        verbose="info",
    )
    return _print_outcomes(summary, args.output_dir)


def _print_outcomes(summary: list[dict[str, Any]], folder: Path) -> int:
    for row in summary:
        if row["message"] and (row["status"] != "skipped" or NO_PAGE in row["message"]):
            print(f"{title(row)}: {row['status']}: {row['message']}", file=sys.stderr)
    counts = Counter(row["status"] for row in summary)
    totals = ", ".join(
        f"{counts[status]} {status}" for status in ("done", "skipped", "failed")
    )
    print(f"{totals}; see {folder / SUMMARY}")
    return int(counts["failed"] > 0)


def _print_plan(plan: list[dict[str, Any]]) -> int:
    parts = "anatomy", "electrodes", "coregistration", "sources", "missing", "message"
    for row in plan:
        print(f"{title(row)}: {row['status'].replace('failed', 'would fail')}")
        for part in parts:
            if row[part]:
                heading = "missing, but not required" if part == "missing" else part
                print(f"    {heading}: {row[part]}")
    failed = sum(row["status"] == "failed" for row in plan)
    print(f"{len(plan) - failed} planned, {failed} would fail; nothing was written")
    return int(failed > 0)


def bids(args: Namespace) -> int:
    """Run a BIDS data set."""
    summary = run_bids(
        args.bids_root,
        args.output_dir,
        participants=args.participant_label,
        sessions=args.session_label,
        tasks=args.task_label,
        subjects_dir=args.subjects_dir,
        template=args.template,
        montage=args.montage,
        spacing=args.spacing if args.grid is None else args.grid,
        conductivity=_conductivity(args),
        n_triangles=args.n_triangles,
        client=args.scheduler,
        n_jobs=args.n_jobs,
        overwrite=args.overwrite,
        report=args.report,
        dry_run=args.dry_run,
        verbose="info",
    )
    if args.dry_run:
        return _print_plan(summary)
    return _print_outcomes(summary, args.output_dir)
