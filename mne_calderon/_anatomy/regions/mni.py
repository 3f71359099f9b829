"""The map between a subject's surface RAS and MNI space, and its file."""

from pathlib import Path
from typing import NamedTuple
from zipfile import BadZipFile
from zlib import error as ZlibError

import numpy as np
from mne.utils import logger, warn

from ..._adapter.base.files import atomic_write
from ..folders.subject import Subject
from ..folders.talairach import read_talairach
from ..images.reading import open_image
from ..labels.from_t1 import MM, read_t1, register_t1, to_scan
from ..registration.scan import Scan
from ..registration.template import MNI305_TO_MNI152
from ..registration.warp import Warp

_VERSION = 1
# Shifts are stored as whole multiples of this, which is far finer than they are known.
_STEP = 1 / 32
_NONLINEAR = "the nonlinear registration of its T1"


class MniMap(NamedTuple):
    """A warp from MNI152 space to surface RAS, and a phrase on where it comes from."""

    warp: Warp
    method: str = _NONLINEAR

    def to_mni(self, points: np.ndarray) -> np.ndarray:
        """Map points in surface RAS."""
        return self.warp.to_atlas(np.asarray(points))

    def from_mni(self, points: np.ndarray) -> np.ndarray:
        """Map points in MNI space, which takes many more steps."""
        return self.warp.from_atlas(np.asarray(points, float))


def _map_file(folder: Path) -> Path:
    return folder / "mri" / "transforms" / "mni152.npz"


def write_mni_map(folder: Path, warp: Warp) -> None:
    """Store a nonlinear warp that leads to surface RAS."""
    grid, path = warp.shifts[0], _map_file(folder)
    path.parent.mkdir(exist_ok=True)
    shifts = np.round([shift.values / _STEP for shift in warp.shifts]).astype(np.int16)
    with atomic_write(path) as draft:
        np.savez_compressed(
            draft,
            version=_VERSION,
            affine=warp.affine,
            shifts=shifts,
            step=_STEP,
            origin=grid.origin,
            voxel=grid.voxel,
        )


def _read_map(path: Path) -> Warp:
    try:
        with open(path, "rb") as stream, np.load(stream) as file:
            if (version := int(file["version"])) == _VERSION:
                shifts = file["shifts"] * np.float32(file["step"])
                grid = file["origin"], float(file["voxel"])
                return Warp(file["affine"], [Scan(shift, *grid) for shift in shifts])
    except (BadZipFile, EOFError, KeyError, ValueError, ZlibError) as error:
        raise ValueError(
            f"{path} is damaged ({error}). Delete it, and the subject's T1 will be "
            "registered again."
        ) from error
    raise ValueError(f"{path} has format {version}. Upgrade mne-calderon to read it.")


def _register(subject: Subject) -> Warp | None:
    assert subject.frame is not None
    logger.info(f"Registering {subject.t1} to MNI space")
    t1 = read_t1(open_image(subject.t1, "t1"), subject.frame)
    try:
        warp = register_t1(t1, to_scan(t1), None)
    except ValueError:
        warn(
            f"The registration of {subject.t1} to the template failed, as it can with a large "
            "lesion. The linear talairach.xfm takes its place, which is several mm less exact."
        )
        return None
    try:
        write_mni_map(subject.folder, warp)
    except OSError as error:
        logger.info(f"The registration is not kept for the next time ({error})")
        return warp
    return _read_map(_map_file(subject.folder))  # as rounded, so that reruns agree


def _by_talairach(subject: Subject) -> Warp:
    path = subject.folder / "mri" / "transforms" / "talairach.xfm"
    if subject.frame is None or not path.is_file():
        lacking = path if subject.frame else subject.t1
        raise FileNotFoundError(
            f"There is no {lacking}, so the subject's place in MNI space is unknown. Copy "
            "it from FreeSurfer's folder, or make the subject with make_subject."
        )
    to_mni305 = MM @ read_talairach(path) @ subject.frame.to_scanner @ np.linalg.inv(MM)
    return Warp(np.linalg.inv(MNI305_TO_MNI152 @ to_mni305), [])


def mni_map(subject: Subject, register: bool = False) -> MniMap:
    """Return the best map that a subject has.

    A folder of make_subject that has no nonlinear map gets one from its T1. With
    ``register``, so does another program's.
    """
    if subject.template is not None:
        warp = Warp(subject.template.matrix @ np.linalg.inv(MNI305_TO_MNI152), [])
        return MniMap(warp, "the template's own coordinates")
    if (path := _map_file(subject.folder)).is_file():
        return MniMap(_read_map(path))
    may_register = (
        (subject.made_by or register) and subject.frame and subject.t1.is_file()
    )
    if may_register and (registered := _register(subject)):
        return MniMap(registered)
    return MniMap(_by_talairach(subject), "its talairach.xfm")
