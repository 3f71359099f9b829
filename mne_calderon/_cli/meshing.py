"""The command ``mesh``, for a segmentation or for a subject."""

from argparse import Namespace
from collections import Counter
from pathlib import Path
from typing import Any

import mne
import nibabel
import numpy as np

from .._adapter.base.files import writable_file
from .._adapter.model.head_model import HeadModel
from .._anatomy.folders.bem_surfaces import surface_files, write_surfaces
from .._anatomy.folders.folder import subject_t1
from .._anatomy.images.reading import image_file
from .._anatomy.labels.tissues import may_name_its_labels, read_tissues
from .._api.anatomy import mesh_segmentation
from .._api.bem import as_bem
from .._api.subject import subject_head
from .._cohort.recipe import Recipe
from .figures import FIGURE_ENDINGS, write_sections


def _by_key(pairs: list[tuple[Any, Any]] | None, flag: str) -> dict[Any, Any]:
    counts = Counter(key for key, _ in pairs or ())
    if repeated := [key for key, count in counts.items() if count > 1]:
        raise ValueError(f"{flag} has {repeated[0]} twice")
    return dict(pairs or ())


def _figure_path(args: Namespace, default: Path) -> Path:
    return writable_file(args.figure or default, args.overwrite, FIGURE_ENDINGS)


def _save(args: Namespace, path: Path, model: HeadModel) -> None:
    as_bem(model, args.n_jobs).save(path, overwrite=args.overwrite, verbose=False)
    print(f"Wrote {path}: {sum(patch['ntri'] for patch in model):,} triangles")


def _mesh_labels(args: Namespace) -> None:
    if (args.image is None) == (args.maps is None):
        raise ValueError(
            "give either an image of labels or --maps, or else --subject or --t1"
        )
    has_names = args.maps or args.tissues or args.simnibs or args.head
    if not (has_names or may_name_its_labels(Path(args.image).expanduser())):
        image_file(args.image, "image")  # DICOM or a missing file is the greater fault
        raise ValueError("give the names of the labels, with --tissues or --simnibs")
    of_a_subject = args.white, args.shells, args.save_labels, args.lesion, args.smooth
    if any(of_a_subject) or args.age is not None or not args.output:
        raise ValueError(
            "an image of labels needs --output, and cannot be combined with --white, "
            "--shells, --lesion or --save-labels, nor with --smooth or --age"
        )
    path = writable_file(args.output, args.overwrite, (".npz",))
    figure = _figure_path(args, path.with_suffix(".png"))
    image = args.image or _by_key(args.maps, "--maps")
    preset = "simnibs" if args.simnibs else "head" if args.head else None
    tissues = preset or _by_key(args.tissues, "--tissues") or None
    model = mesh_segmentation(
        image,
        tissues,
        _by_key(args.conductivity, "--conductivity"),
        args.n_triangles,
        roles=_by_key(args.roles, "--roles"),
        t1=args.t1,
        n_jobs=args.n_jobs,
    )
    _save(args, path, model)
    with mne.use_log_level("error"):
        (labels, affine), _, frame = read_tissues(image, tissues, args.t1)
    in_mm = np.diag([1e3, 1e3, 1e3, 1]) @ frame.to_scanner @ affine
    write_sections(figure, model, nibabel.Nifti1Image(labels + 1, in_mm))


def _subject_outputs(args: Namespace, recipe: Recipe) -> list[Path]:
    """Return the model's file or the three surfaces', and then the figure's."""
    if args.image or args.roles:
        raise ValueError(
            "--subject and --t1 build the head model from the T1, so give no image of "
            "labels and no --roles"
        )
    if args.output and not args.shells:
        paths = [writable_file(args.output, args.overwrite, (".npz",))]
        return [*paths, _figure_path(args, paths[0].with_suffix(".png"))]
    if args.output or not args.subject:
        raise ValueError(
            "--shells writes into a subject's folder, so it needs --subject and no "
            "--output; --t1 without --subject needs --output"
        )
    (folder := recipe.folder / "bem").mkdir(exist_ok=True)
    stem = f"{recipe.folder.name}-{'shells' if args.shells else 'calderon-bem'}"
    names = (
        surface_files(recipe.folder).values()
        if args.shells
        else [folder / f"{stem}.npz"]
    )
    paths = [writable_file(name, args.overwrite) for name in names]
    return [*paths, _figure_path(args, folder / f"{stem}.png")]


def _mesh_subject(args: Namespace) -> None:
    recipe = Recipe(None, args.subject, args.subjects_dir)
    *paths, figure = _subject_outputs(args, recipe)
    model = subject_head(
        args.subject,
        args.subjects_dir,
        t1=args.t1,
        aseg=args.aseg,
        lesion=args.lesion,
        age=args.age,
        white=args.white,
        smooth=args.smooth,
        conductivity=_by_key(args.conductivity, "--conductivity"),
        n_triangles=args.n_triangles,
        shells=args.shells is not None,
        ico=args.shells or 4,
        save_labels=args.save_labels,
        overwrite=args.overwrite,
        n_jobs=args.n_jobs,
    )
    if args.shells:
        write_surfaces(paths, model, subject_t1(recipe.folder))
        print(f"Wrote {', '.join(map(str, paths))}")
    else:
        _save(args, paths[0], model)
    write_sections(figure, model, args.t1 or recipe.mri() or args.aseg)


def mesh(args: Namespace) -> int:
    """Write a model, and its outlines over the image."""
    is_t1_alone = args.t1 and not (args.image or args.maps)
    (_mesh_subject if args.subject or args.aseg or is_t1_alone else _mesh_labels)(args)
    return 0
