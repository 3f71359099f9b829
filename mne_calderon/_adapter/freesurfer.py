"""The BEM surfaces of a FreeSurfer subject."""

from pathlib import Path
from typing import Any

import mne
from mne.io.constants import FIFF

from .files import PathLike, existing_file
from .mesh_files import read_mesh_file
from .private_mne import ico_downsample
from .surfaces import MNE_SURFACES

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


def subject_surfaces(folder: Path, ico: int | None) -> list[dict[str, Any]]:
    """Read three surfaces unchecked, since our checks can say where a fault is."""
    surfs = []
    for (id_, name), sigma in zip(MNE_SURFACES.items(), CONDUCTIVITY[::-1]):
        path = existing_file(folder / "bem" / f"{name}.surf", "BEM surface")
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
        surfs.append(dict(surf, id=id_, coord_frame=FIFF.FIFFV_COORD_MRI))
    return surfs
