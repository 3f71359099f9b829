"""The files of a FreeSurfer subject, and of the template that MNE ships."""

from collections.abc import Sequence
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any, NamedTuple

import mne
import numpy as np
from mne.io.constants import FIFF
from mne.utils import logger, warn

from ..._core.geometry import topology
from ..._core.geometry.frame import Frame
from ..._core.geometry.mesh import Mesh
from ..files import PathLike, atomic_write, existing_file
from ..images.frames import frame_to_dict, own_frame, subject_frame
from ..images.reading import Header, open_image
from ..model.mesh_files import read_mesh_file
from ..model.surfaces import INNER_SKULL, MNE_SURFACES
from ..private_mne import get_ico_surface, ico_downsample

#: MNE's defaults for brain, skull and scalp, in S/m.
CONDUCTIVITY = (0.3, 0.006, 0.3)
TEMPLATE = "fsaverage"
# What FreeSurfer, FastSurfer, SAMSEG and SynthSeg write into mri, the best first.
_ASEGS = (
    "aseg.mgz",
    "aparc+aseg.mgz",
    "aparc.DKTatlas+aseg.deep.mgz",
    "aseg.auto_noCCseg.mgz",
    "samseg/seg.mgz",
    "synthseg.rca.mgz",
    "synthseg.mgz",
)
# Those of mkheadsurf follow the skin best, and watershed's lie inside it.
_SCALPS = (
    "bem/{}-head-dense.fif",
    "surf/lh.seghead",
    "surf/lh.smseghead",
    "bem/{}-head.fif",
    "bem/outer_skin.surf",
)


class Scalp(NamedTuple):
    """A closed surface, and a name for messages."""

    mesh: Mesh
    name: str


class SubjectFiles(NamedTuple):
    """What a head is built from. The template, or a scaled copy of it, has a scale."""

    t1: Header | None
    aseg: Header
    frame: Frame
    folder: Path | None = None
    template_scale: np.ndarray | None = None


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
    """Return a subject's segmentation, or where it belongs."""
    paths = [subject_folder(subject, subjects_dir) / "mri" / name for name in _ASEGS]
    return next(filter(Path.is_file, paths), paths[0])


def template_scale(folder: Path) -> np.ndarray | None:
    """Recognise the template, and the copies that ``mne.scale_mri`` makes of it."""
    if folder.name == TEMPLATE:
        return np.ones(3)
    with suppress(OSError):
        scaling = mne.coreg.read_mri_cfg(folder.name, folder.parent)
        if scaling["subject_from"] == TEMPLATE:
            return np.ones(3) * scaling["scale"]
    return None


def find_subject(
    subject: str | None, subjects_dir: PathLike | None, t1: Any, aseg: Any
) -> SubjectFiles:
    """Open the images that are given, and else the subject's."""
    if subject is None:
        if t1 is None or aseg is None:
            raise ValueError("Give a subject, or both t1 and aseg")
        header = open_image(t1, "t1")
        return SubjectFiles(header, open_image(aseg, "aseg"), own_frame(header))
    folder = subject_folder(subject, subjects_dir)
    if aseg is None and not (aseg := subject_aseg(subject, subjects_dir)).is_file():
        raise FileNotFoundError(
            f"{folder / 'mri'} has none of {', '.join(_ASEGS)}. Segment the brain, as with "
            "recon-all or mri_synthseg, or name the file as aseg."
        )
    labels, own = open_image(aseg, "aseg"), folder / "mri" / "T1.mgz"
    frame = subject_frame(own) if own.is_file() else own_frame(labels)
    scale = template_scale(folder) if t1 is None else None
    # The template's T1 is an average too blurred to show its skull.
    if t1 is None and own.is_file() and scale is None:
        t1 = own
    image = None if t1 is None else open_image(t1, "t1")
    return SubjectFiles(image, labels, frame, folder, scale)


def template_file(name: str) -> Path:
    """Return one of the template's files that ship inside MNE."""
    return Path(mne.__file__).parent / "data" / TEMPLATE / f"{TEMPLATE}-{name}.fif"


def read_surface(path: Path) -> Mesh:
    """Read the outermost surface of a FIF file, or FreeSurfer's surface, in metres."""
    if path.suffix != ".fif":
        vertices, triangles = read_mesh_file(path)
        return Mesh(vertices / 1000, triangles)
    surf = mne.read_bem_surfaces(path, on_defects="ignore", verbose="error")[0]
    return Mesh(surf["rr"], surf["tris"])


def template_scalp(scale: np.ndarray | float = 1.0) -> Scalp:
    """Return the template's scalp."""
    mesh = read_surface(template_file("head"))
    return Scalp(Mesh(mesh.vertices * scale, mesh.triangles), "The template's scalp")


def subject_scalp(folder: Path) -> Scalp | None:
    """Return the best closed scalp that a subject has."""
    for path in (folder / name.format(folder.name) for name in _SCALPS):
        if path.is_file():
            mesh = topology.weld(read_surface(path))
            if not (topology.edge_counts(mesh) % 2).any():
                return Scalp(topology.orient(mesh), str(path))
    return None


def ico_sphere(grade: int) -> Mesh:
    """Return a sphere in MNE's order of vertices, on which its resampling relies."""
    surf = get_ico_surface(grade)
    return Mesh(surf["rr"] / np.linalg.norm(surf["rr"], axis=1)[:, None], surf["tris"])


def surface_files(folder: Path) -> dict[str, Path]:
    """Say where a subject's three surfaces belong, from the outside in."""
    return {name: folder / "bem" / f"{name}.surf" for name in MNE_SURFACES.values()}


def write_surfaces(
    paths: Sequence[Path], surfs: Sequence[dict[str, Any]], t1: Path
) -> None:
    """Write FreeSurfer's surfaces, with the T1's geometry, by which viewers place them."""
    geometry = None
    if t1.is_file():
        header = open_image(t1, "t1").image.header
        geometry = dict(head=np.array([2, 0, 20]), valid="1", filename=t1.name)
        geometry.update(volume=header["dims"][:3], voxelsize=header["delta"])
        geometry.update(
            zip(("xras", "yras", "zras"), header["Mdc"]), cras=header["Pxyz_c"]
        )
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
    layers = list(zip(MNE_SURFACES, files.values(), CONDUCTIVITY[::-1]))
    if missing := [str(path) for path in files.values() if not path.is_file()]:
        lack = f"There is no file {' or '.join(missing)}"
        if all_layers:
            raise FileNotFoundError(
                f"{lack}. The inner skull alone serves only a Forward for MEG (--megonly, "
                "or eeg=no in a table). Build the head from the T1 with --from-mri "
                "(from_mri=yes), or write all three with mne-calderon mesh --shells."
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
