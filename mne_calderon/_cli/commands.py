"""What each command does. All return an exit status."""

import sys
from argparse import Namespace
from collections import Counter
from pathlib import Path
from typing import Any

import mne
import nibabel
import numpy as np

from .._adapter.channels.info import has_electrodes, read_info
from .._adapter.files import atomic_write, existing_file, writable_file
from .._adapter.heads.freesurfer import subject_aseg, subject_folder, subject_surfaces
from .._adapter.heads.tissues import read_tissues
from .._adapter.outputs.forward import FORWARD_ENDINGS, write_forward_solution
from .._api.anatomy import mesh_segmentation
from .._api.bem import SymmetricBEM, as_bem, read_bem_solution
from .._api.checks import check_surfaces
from .._api.forward import make_forward_solution
from .._api.model import make_bem_model
from .._cohort.batch import SUMMARY, run_batch
from .._cohort.job import subject_bem

_FIGURE_ENDINGS = (".png", ".pdf", ".svg")


def _write_sections(path: Path, surfs: Any, mri: Any) -> None:
    from matplotlib import pyplot as plt  # slow to import

    from ..viz import plot_surfaces

    figure = plot_surfaces(surfs, mri=mri, show=False)
    with atomic_write(path) as draft:
        figure.savefig(draft, dpi=150)
    plt.close(figure)
    print(f"Wrote {path}")


def _model(args: Namespace, all_layers: bool) -> SymmetricBEM:
    fname = getattr(args, "bem", None)
    if fname is not None and args.ico != 4:
        raise ValueError(
            "--ico resamples a subject's surfaces; it does not apply to --bem"
        )
    given = {name: getattr(args, f"{name}c") for name in ("brain", "skull", "scalp")}
    changes = {name: sigma for name, sigma in given.items() if sigma is not None}
    csf = getattr(args, "csf", None)
    if csf is True:
        if fname is not None:
            raise ValueError(
                "With --bem there is no subject; give the aseg after --csf"
            )
        csf = subject_aseg(args.subject, args.subjects_dir)
    return subject_bem(
        fname,
        args.subject,
        args.subjects_dir,
        ico=args.ico,
        refine=args.refine,
        csf=csf,
        conductivity=changes,
        all_layers=all_layers,
        n_jobs=args.n_jobs,
    )


def demo(args: Namespace) -> int:
    """Run the demonstration."""
    from .demo import run_demo  # pyplot is slow to import

    run_demo(args.output_dir, args.ico, args.n_jobs, args.overwrite)
    return 0


def forward(args: Namespace) -> int:
    """Write a forward solution."""
    path = writable_file(args.fwd, args.overwrite, FORWARD_ENDINGS)
    electric = not args.megonly and has_electrodes(read_info(args.meas))
    fwd = make_forward_solution(
        args.meas,
        args.trans,
        args.src,
        _model(args, all_layers=electric),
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


def bem(args: Namespace) -> int:
    """Write a solution in MNE's format."""
    model = _model(args, all_layers=True)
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
    path = args.figure and writable_file(args.figure, args.overwrite, _FIGURE_ENDINGS)
    files, mri = args.surfaces, args.mri and existing_file(args.mri, "--mri")
    surfs: Any
    if args.subject:
        folder = subject_folder(args.subject, args.subjects_dir)
        surfs = subject_surfaces(folder, args.ico, all_layers=False)
        t1 = folder / "mri" / "T1.mgz"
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
        _write_sections(path, surfs, mri)
    return int(not report.ok)


def _by_key(pairs: list[tuple[Any, Any]] | None, flag: str) -> dict[Any, Any]:
    counts = Counter(key for key, _ in pairs or ())
    if repeated := [key for key, count in counts.items() if count > 1]:
        raise ValueError(f"{flag} has {repeated[0]} twice")
    return dict(pairs or ())


def mesh(args: Namespace) -> int:
    """Write the model of a segmentation, and its outlines over the labels."""
    if (args.image is None) == (args.maps is None):
        raise ValueError("give either an image of labels or --maps")
    if args.image is not None and not (args.tissues or args.simnibs):
        raise ValueError("give the names of the labels, with --tissues or --simnibs")
    path = writable_file(args.output, args.overwrite, (".npz",))
    figure = writable_file(
        args.figure or path.with_suffix(".png"), args.overwrite, _FIGURE_ENDINGS
    )
    image = args.image or _by_key(args.maps, "--maps")
    tissues = "simnibs" if args.simnibs else _by_key(args.tissues, "--tissues") or None
    model = mesh_segmentation(
        image,
        tissues,
        _by_key(args.conductivity, "--conductivity"),
        args.n_triangles,
        roles=_by_key(args.roles, "--roles"),
        t1=args.t1,
        n_jobs=args.n_jobs,
    )
    as_bem(model, args.n_jobs).save(path, overwrite=args.overwrite, verbose=False)
    print(f"Wrote {path}: {sum(patch['ntri'] for patch in model):,} triangles")
    with mne.use_log_level("error"):
        (labels, affine), _, frame = read_tissues(image, tissues, args.t1)
    in_mm = np.diag([1e3, 1e3, 1e3, 1]) @ frame.to_scanner @ affine
    _write_sections(figure, model, nibabel.Nifti1Image(labels + 1, in_mm))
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
        verbose="info",
    )
    for row in summary:
        if row["status"] != "skipped" and row["message"]:
            print(
                f"{row['subject']}: {row['status']}: {row['message']}", file=sys.stderr
            )
    counts = Counter(row["status"] for row in summary)
    totals = ", ".join(
        f"{counts[status]} {status}" for status in ("done", "skipped", "failed")
    )
    print(f"{totals}; see {args.output_dir / SUMMARY}")
    return int(counts["failed"] > 0)
