"""What each command does. All return an exit status."""

import sys
from argparse import Namespace
from collections import Counter
from pathlib import Path
from typing import Any

import mne

from .._adapter.base.files import atomic_write, writable_file
from .._adapter.base.running import caught_warnings
from .._adapter.outputs.forward import FORWARD_ENDINGS, write_forward_solution
from .._anatomy.folders.bem_surfaces import subject_surfaces
from .._anatomy.folders.folder import subject_aseg, subject_folder, subject_t1
from .._anatomy.images.reading import image_file
from .._api.bem import read_bem_solution
from .._api.checks import check_surfaces
from .._api.forward import make_forward_solution
from .._api.model import make_bem_model
from .._api.subject import make_subject
from .._cohort.batch import run_batch
from .._cohort.bids.run import run_bids
from .._cohort.job import Alignment, Job, Options, choose_alignment
from .._cohort.recipe import TISSUES, Recipe
from .._cohort.summary import SUMMARY, title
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


def _conductivity(args: Namespace) -> dict[str, float]:
    given = {name: getattr(args, f"{name}c", None) for name in TISSUES}
    return {name: sigma for name, sigma in given.items() if sigma is not None}


def _recipe(args: Namespace) -> Recipe:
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
    return Recipe(
        fname,
        args.subject or "",
        args.subjects_dir,
        from_mri=getattr(args, "from_mri", False),
        ico=args.ico,
        refine=args.refine,
        csf=csf,
        conductivity=_conductivity(args),
    )


def _alignment(args: Namespace, head: Recipe) -> Alignment:
    return choose_alignment(head, args.trans, args.montage, args.fiducials)


def demo(args: Namespace) -> int:
    """Run the demonstration."""
    from .demo import run_demo  # pyplot is slow to import

    run_demo(args.output_dir, args.ico, args.n_jobs, args.overwrite)
    return 0


def forward(args: Namespace) -> int:
    """Write a forward solution."""
    path = writable_file(args.fwd, args.overwrite, FORWARD_ENDINGS)
    head = _recipe(args)
    options = Options(
        meg=not args.eegonly,
        eeg=not args.megonly,
        intracranial=not (args.megonly or args.eegonly),
        compartments="all" if args.compartments == ["all"] else args.compartments,
        mindist=args.mindist,
        ignore_ref=args.ignore_ref,
    )
    job = Job(head, _alignment(args, head), Path(args.meas), Path(args.src), options)
    arguments = job.arguments(lambda recipe: recipe.make(args.n_jobs))
    fwd = make_forward_solution(**arguments, n_jobs=args.n_jobs)
    write_forward_solution(path, fwd, overwrite=args.overwrite)
    print(f"Wrote {path}: {fwd['nchan']} channels, {fwd['nsource']} sources")
    return 0


def subject(args: Namespace) -> int:
    """Write a subject's folder. It takes long enough to show its progress."""
    options = dict(overwrite=args.overwrite, n_jobs=args.n_jobs, verbose="info")
    person = dict(
        aseg=args.aseg, lesion=args.lesion, headshape=args.headshape, age=args.age
    )
    make_subject(args.t1, args.subject, args.subjects_dir, **person, **options)
    return 0


def bem(args: Namespace) -> int:
    """Write a solution in MNE's format."""
    model = _recipe(args).make(args.n_jobs)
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


def _for_report(args: Namespace, head: Recipe) -> dict[str, Any]:
    """Read surfaces unchecked if nothing is to be done to them, so that faults are shown."""
    alignment = _alignment(args, head)
    is_changed = head.from_mri or head.refine or head.csf or head.conductivity
    if is_changed or alignment.is_fitted:
        return alignment.apply(args.meas, lambda: head.make(args.n_jobs))
    surfs = head.bem or subject_surfaces(head.folder, head.ico, all_layers=False)
    return dict(bem=surfs, info=args.meas, trans=args.trans)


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
    head = _recipe(args)._replace(all_layers=False)
    with caught_warnings() as of_head:
        shown = _for_report(args, head)
    mri = args.mri or head.mri()
    facts = gather(shown["bem"], mri, shown["info"], shown["trans"], args.fwd, args.src)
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
        solve_every_position=args.solve_every_position,
        verbose="info",
    )
    return _print_outcomes(summary, args.output_dir)


def _print_outcomes(summary: list[dict[str, Any]], folder: Path) -> int:
    for row in summary:
        if row["message"]:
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
        scale_template=args.scale_template,
        use_age=args.use_age,
        montage=args.montage,
        spacing=args.spacing if args.grid is None else args.grid,
        conductivity=_conductivity(args),
        n_triangles=args.n_triangles,
        client=args.scheduler,
        n_jobs=args.n_jobs,
        overwrite=args.overwrite,
        report=args.report,
        solve_every_position=args.solve_every_position,
        dry_run=args.dry_run,
        verbose="info",
    )
    if args.dry_run:
        return _print_plan(summary)
    return _print_outcomes(summary, args.output_dir)
