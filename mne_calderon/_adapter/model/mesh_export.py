"""Write a head's surfaces for other programs, through nibabel and the ``mesh`` extra."""

import re
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import nibabel
import numpy as np
from mne.utils import logger
from nibabel import gifti
from nibabel.affines import apply_affine

from ..._core.geometry.frame import SAME_PLACE, Frame, shift_between
from ..._core.geometry.head import Head
from ..._core.geometry.mesh import Mesh, join
from ..base.extras import import_extra
from ..base.files import atomic_write, writable_file
from .mesh_files import GENERIC_FORMATS

_WRITTEN = (*GENERIC_FORMATS, ".gii", ".surf")
_NOT_WRITTEN = ".glb", ".gltf", ".msh", ".tri", ".vtk", ".vtp", ".vtu"
_EACH = "{name}"
# Without this mark in the header, 3D Slicer reads LPS, and turns the head back to front.
_HEADER = "mne-calderon head model in mm. SPACE=RAS"
_STL_HEADER_BYTES = 80


def is_mesh_name(path: Path) -> bool:
    """Tell whether other programs would take a file for a mesh."""
    return path.suffix.lower() in _WRITTEN + _NOT_WRITTEN


def _generic_bytes(meshes: dict[str, Mesh], suffix: str) -> bytes:
    trimesh = import_extra("trimesh", "mesh", f"Writing {suffix} files")

    def convert(mesh: Mesh) -> Any:
        return trimesh.Trimesh(mesh.vertices, mesh.triangles, process=False)

    if suffix == ".obj":  # the one format that keeps surfaces apart, by name
        scene = trimesh.Scene()
        for name, mesh in meshes.items():
            part = convert(mesh)
            part.metadata["name"] = name
            scene.add_geometry(part, geom_name=name)
        return scene.export(file_type="obj", header=_HEADER).encode()
    data = convert(join(list(meshes.values()))).export(file_type=suffix[1:])
    if suffix == ".stl":
        return _HEADER.encode().ljust(_STL_HEADER_BYTES) + data[_STL_HEADER_BYTES:]
    if suffix == ".ply":
        return data.replace(b"\nelement", f"\ncomment {_HEADER}\nelement".encode(), 1)
    return data.encode()


def _write_gifti(path: Path, mesh: Mesh, to_scanner: np.ndarray | None) -> None:
    points = gifti.GiftiDataArray(mesh.vertices.astype(np.float32), "pointset")
    if to_scanner is not None:
        points.coordsys = gifti.GiftiCoordSystem(0, 1, to_scanner)  # 1 is scanner RAS
    triangles = gifti.GiftiDataArray(mesh.triangles.astype(np.int32), "triangle")
    gifti.GiftiImage(darrays=[points, triangles]).to_filename(path)


def _write_freesurfer(path: Path, mesh: Mesh, to_scanner: np.ndarray | None) -> None:
    """Describe the conformed volume whose surface RAS has that map to scanner RAS."""
    volume = None
    if to_scanner is not None:
        right, anterior, superior, center = to_scanner[:3].T
        volume = dict(
            head=[2, 0, 20],
            valid="1  # volume info valid",
            filename="",
            volume=[256] * 3,
            voxelsize=[1.0] * 3,
            xras=-right,
            yras=-superior,
            zras=anterior,
            cras=center,
        )
    nibabel.freesurfer.write_geometry(
        path, mesh.vertices, mesh.triangles, "created by mne-calderon", volume
    )


def _write(path: Path, meshes: dict[str, Mesh], to_scanner: np.ndarray | None) -> None:
    """Take meshes and their map in mm."""
    if (suffix := path.suffix.lower()) in GENERIC_FORMATS:
        path.write_bytes(_generic_bytes(meshes, suffix))
    else:
        write = _write_gifti if suffix == ".gii" else _write_freesurfer
        write(path, join(list(meshes.values())), to_scanner)


def _file_names(head: Head) -> list[str]:
    """Name the surfaces so that any file system keeps them apart."""
    names = [re.sub(r"[^\w.-]+", "-", name) for name in head.patch_names]
    folded = [name.casefold() for name in names]
    return [
        name if folded.count(name.casefold()) == 1 else f"{name}-{i}"
        for i, name in enumerate(names)
    ]


def _describe_frame(frame: Frame, space: str) -> str:
    if frame.to_scanner is None:
        return str(frame)
    shift = shift_between(frame.to_scanner, np.eye(4))
    if space == "scanner" or shift < SAME_PLACE:
        return "scanner RAS"
    return (
        f"{frame}. That is {1e3 * shift:.0f} mm from scanner RAS; to show them over the "
        "MRI in 3D Slicer, save them with space='scanner'"
    )


def export_surfaces(path: Path, head: Head, space: str, overwrite: bool) -> list[Path]:
    """Write all surfaces to one file, or each to its own if the name asks for that."""
    if path.suffix.lower() not in _WRITTEN:
        raise ValueError(
            f"The name of {path} must end in -bem.npz for the whole head model, or in "
            f"{', '.join(_WRITTEN)} for its surfaces. For a FIF file of three layers, use "
            "mne.write_bem_surfaces."
        )
    frame = head.frame
    move: np.ndarray = np.eye(4)
    if space == "scanner":
        if frame.to_scanner is None:
            raise ValueError(
                "This head model does not record where it lies in scanner RAS. Build it "
                "with subject_head, or leave space out to keep its own coordinates."
            )
        move = frame.to_scanner
    meshes = {
        name: Mesh(1e3 * apply_affine(move, patch.mesh.vertices), patch.mesh.triangles)
        for name, patch in zip(_file_names(head), head.patches)
    }
    files = {path: meshes}
    if _EACH in path.name:
        files = {
            path.with_name(path.name.replace(_EACH, name)): {name: mesh}
            for name, mesh in meshes.items()
        }
    paths = [writable_file(file, overwrite) for file in files]
    to_scanner = None
    if frame.to_scanner is not None:
        to_scanner = np.eye(4) if space == "scanner" else frame.to_scanner.copy()
        to_scanner[:3, 3] *= 1e3
    with ExitStack() as drafts:  # none is put in place until all are written
        for file, content in zip(paths, files.values()):
            _write(drafts.enter_context(atomic_write(file)), content, to_scanner)
    logger.info(
        f"Wrote {len(meshes)} surface(s) to {path}, in mm and {_describe_frame(frame, space)}."
    )
    return paths
