"""The three surfaces in a subject's ``bem`` folder."""

from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import mne
import numpy as np
from mne.io.constants import FIFF
from mne.utils import logger, warn

from ..._adapter.base.files import atomic_write, existing_file
from ..._adapter.base.private_mne import ico_downsample
from ..._adapter.model.frames import frame_to_dict
from ..._adapter.model.mesh_files import read_mesh_file
from ..._adapter.model.surfaces import INNER_SKULL, MNE_SURFACES
from ..._core.geometry.frame import Frame
from ..images.frames import in_freesurfer_order
from ..images.reading import open_image
from .fiducials import identified
from .folder import SHELL_CONDUCTIVITY, folder_frame


def surface_geometry(t1: Path) -> dict[str, Any]:
    """Describe a T1 as FreeSurfer's surfaces do, so that viewers can place them."""
    affine, shape = in_freesurfer_order(open_image(t1, "t1"))
    steps = 1e3 * affine[:3, :3]
    edges = np.linalg.norm(steps, axis=0)
    return dict(
        zip(("xras", "yras", "zras"), (steps / edges).T),
        head=np.array([2, 0, 20]),  # FreeSurfer's tags for a volume's geometry
        valid="1",
        filename=t1.name,
        volume=shape,
        voxelsize=edges,
        cras=steps @ shape / 2 + 1e3 * affine[:3, 3],
    )


def surface_files(folder: Path) -> dict[str, Path]:
    """Say where a subject's three surfaces belong, from the outside in."""
    return {name: folder / "bem" / f"{name}.surf" for name in MNE_SURFACES.values()}


def write_surfaces(
    paths: Sequence[Path], surfs: Sequence[dict[str, Any]], t1: Path
) -> None:
    """Write FreeSurfer's surfaces, with the T1's geometry, by which viewers place them."""
    geometry = surface_geometry(t1) if t1.is_file() else None
    with ExitStack() as stack:  # no file is replaced until all are whole
        for path, surf in zip(paths, surfs):
            # A link is replaced itself, so that the watershed file behind it stays.
            draft = stack.enter_context(atomic_write(path, follow=False))
            mne.write_surface(
                draft, 1e3 * surf["rr"], surf["tris"], volume_info=geometry
            )


def subject_surfaces(
    folder: Path, ico: int | None, *, all_layers: bool
) -> list[dict[str, Any]]:
    """Read the surfaces unchecked, since our checks can say where a fault is.

    Unless ``all_layers`` are needed, the inner skull will do where others are missing.
    """
    files = surface_files(folder)
    existing_file(files[INNER_SKULL], "BEM surface")
    layers = list(zip(MNE_SURFACES, files.values(), SHELL_CONDUCTIVITY[::-1]))
    if missing := [str(path) for path in files.values() if not path.is_file()]:
        lack = f"There is no file {' or '.join(missing)}"
        if all_layers:
            raise FileNotFoundError(
                f"{lack}. The inner skull alone is enough only for MEG (--megonly, or "
                "eeg=no in a table). Build the head model from the T1 with --from-mri "
                "(from_mri=yes), or write all three surfaces with mne-calderon mesh "
                "--shells."
            )
        report = warn if len(missing) == 1 else logger.info
        report(f"{lack}, so the inner skull alone is used")
        layers = layers[-1:]
    surfs, frame = [], identified(folder_frame(folder) or Frame(), folder)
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
