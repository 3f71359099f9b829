"""The BEM surfaces of a FreeSurfer subject."""

from contextlib import suppress
from pathlib import Path
from typing import Any

import mne
from mne.io.constants import FIFF
from mne.utils import logger, warn

from ..._core.geometry.frame import Frame
from ..files import PathLike, existing_file
from ..private_mne import ico_downsample
from .frames import frame_to_dict, subject_frame
from .mesh_files import read_mesh_file
from .surfaces import INNER_SKULL, MNE_SURFACES

#: MNE's defaults for brain, skull and scalp, in S/m.
CONDUCTIVITY = (0.3, 0.006, 0.3)


def subject_folder(subject: str, subjects_dir: PathLike | None) -> Path:
    """Find a subject, by default through ``SUBJECTS_DIR``."""
    subjects_dir = subjects_dir or mne.get_config("SUBJECTS_DIR")
    if not subjects_dir:
        raise ValueError(
            "Set SUBJECTS_DIR, or give the subjects directory (--subjects-dir)"
        )
    folder = Path(subjects_dir).expanduser() / subject
    if not folder.is_dir():
        raise FileNotFoundError(f"There is no subject {subject!r} in {subjects_dir}")
    return folder


def subject_aseg(subject: str, subjects_dir: PathLike | None) -> Path:
    """Return where a subject's segmentation belongs."""
    return subject_folder(subject, subjects_dir) / "mri" / "aseg.mgz"


def surface_files(folder: Path) -> dict[str, Path]:
    """Say where a subject's three surfaces belong, from the outside in."""
    return {name: folder / "bem" / f"{name}.surf" for name in MNE_SURFACES.values()}


def subject_surfaces(
    folder: Path, ico: int | None, *, all_layers: bool
) -> list[dict[str, Any]]:
    """Read the surfaces unchecked, since our checks can say where a fault is.

    Unless ``all_layers`` are needed, the inner skull will do where others are missing.
    """
    files = surface_files(folder)
    existing_file(files[INNER_SKULL], "BEM surface")
    layers = list(zip(MNE_SURFACES, files.values(), CONDUCTIVITY[::-1]))
    if missing := [str(path) for path in files.values() if not path.is_file()]:
        lack = f"There is no file {' or '.join(missing)}"
        if all_layers:
            raise FileNotFoundError(
                f"{lack}. The inner skull alone serves only a Forward for MEG (--megonly, "
                "or eeg=no in a table). Make all three surfaces with mne watershed_bem."
            )
        report = warn if len(missing) == 1 else logger.info
        report(f"{lack}, so the inner skull alone is used")
        layers = layers[-1:]
    surfs, t1 = [], folder / "mri" / "T1.mgz"
    frame = Frame()
    with suppress(OSError, ValueError):  # the surfaces do not need the image
        frame = subject_frame(t1)
    for id_, path, sigma in layers:
        vertices, triangles = read_mesh_file(path)
        surf: dict[str, Any] = dict(rr=vertices, tris=triangles)
        if ico is not None:
            try:
                surf = ico_downsample(surf, ico)
            except (RuntimeError, ValueError) as error:
                raise ValueError(
                    f"Cannot resample {path} to ico {ico} ({error}). Choose a lower ico, "
                    "or 'none' to take the surface as it is."
                ) from error
        surf = dict(rr=surf["rr"] / 1000, tris=surf["tris"], sigma=sigma)
        surf.update(
            id=id_, coord_frame=FIFF.FIFFV_COORD_MRI, frame=frame_to_dict(frame)
        )
        surfs.append(surf)
    return surfs
