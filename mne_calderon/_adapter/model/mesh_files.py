"""Read meshes, through MNE, nibabel and the ``mesh`` extra."""

import io
import os
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import mne
import nibabel
import numpy as np

from ..base.extras import import_extra
from ..base.files import decode_text, existing_file
from ..base.private_mne import validate_type

METRES = {"m": 1.0, "cm": 1e-2, "mm": 1e-3}
#: The formats that go through trimesh.
GENERIC_FORMATS = (".obj", ".off", ".ply", ".stl")
_Arrays = tuple[np.ndarray, np.ndarray]


def _plain_text(data: bytes) -> bytes:
    """Leave what every parser can read: ASCII, single spaces and no blank lines."""
    lines = (
        " ".join(line.split()) for line in decode_text(data, "latin-1").split("\n")
    )
    return "".join(f"{line}\n" for line in lines if line).encode("ascii", "replace")


def _is_binary(data: bytes, suffix: str) -> bool:
    if suffix == ".stl":
        return len(data) == 84 + 50 * int.from_bytes(data[80:84], "little")
    return suffix == ".ply" and b"format binary" in data[:200]


def _read_generic(path: Path, suffix: str) -> _Arrays:
    trimesh = import_extra("trimesh", "mesh", f"Reading {suffix} files")
    data = path.read_bytes()
    stream = io.BytesIO(data if _is_binary(data, suffix) else _plain_text(data))
    mesh = trimesh.load(
        stream, suffix[1:], force="mesh", process=False, skip_materials=True
    )
    return np.array(mesh.vertices), np.array(mesh.faces)


def _parse_brainvisa_tri(text: bytes) -> _Arrays:
    """Parse OpenMEEG's dialect: counts follow a dash, and indices start at 0."""
    lines, tables = text.decode().splitlines(), []
    for what, dtype in (("vertices", float), ("triangles", int)):
        if not lines or not lines[0].startswith("-"):
            raise ValueError(f"the line that counts its {what} is missing")
        count = int(lines[0][1:].split()[0])
        rows, lines = lines[1 : count + 1], lines[count + 1 :]
        if len(rows) < count:
            raise ValueError(f"it ends after {len(rows)} of its {count} {what}")
        tables.append(np.array([row.split()[:3] for row in rows], dtype))
    return tables[0], tables[1]


def _read_tri(path: Path) -> _Arrays:
    text = _plain_text(path.read_bytes())
    if text.startswith(b"-"):
        return _parse_brainvisa_tri(text)
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder) / "surface.tri"
        copy.write_bytes(text)
        return mne.read_tri(copy, verbose="error")


def read_mesh_file(path: Path) -> _Arrays:
    """Return vertices, in the file's own unit, and triangles."""
    suffix = path.suffix.lower()
    try:
        if suffix in GENERIC_FORMATS:
            vertices, triangles = _read_generic(path, suffix)
        elif suffix == ".tri":
            vertices, triangles = _read_tri(path)
        elif path.name.lower().endswith((".gii", ".gii.gz")):
            vertices, triangles = nibabel.load(path).agg_data(("pointset", "triangle"))
        else:
            vertices, triangles = nibabel.freesurfer.read_geometry(path)
        if len(triangles) == 0:
            raise ValueError("it holds no triangles")
    except (ImportError, MemoryError):
        raise
    except Exception as error:  # each parser fails in its own way
        raise ValueError(
            f"Could not read a surface from {path} ({error}). The formats are FreeSurfer, "
            f".gii, .tri, {', '.join(GENERIC_FORMATS)}; text needs decimal points."
        ) from error
    return np.asarray(vertices, float), np.asarray(triangles)


def load_surface(surface: Any, label: str, units: str) -> tuple[Mapping[str, Any], str]:
    """Return a surface in metres, and the cure for an impossible size."""
    if isinstance(surface, str | os.PathLike):
        path = existing_file(surface, label)
        if path.name.endswith((".fif", ".fif.gz")):
            found = mne.read_bem_surfaces(path, on_defects="ignore", verbose=False)
            if len(found) != 1:
                raise ValueError(
                    f"{path} holds {len(found)} surfaces. Read them with "
                    "mne.read_bem_surfaces, and pass each on its own."
                )
            return found[0], ""
        vertices, triangles = read_mesh_file(path)
        name = path.name.removesuffix(".gz").rsplit(".", 1)[0].removesuffix(".surf")
        if name in ("lh", "rh"):
            name = path.name
        cure = f"{path} was read with units={units!r}; give its true units."
        return dict(rr=vertices * METRES[units], tris=triangles, name=name), cure
    if isinstance(surface, tuple | list) and len(surface) == 2:
        return dict(rr=surface[0], tris=surface[1]), ""
    validate_type(
        surface, (Mapping, "path-like"), label, "a path, a dict or (rr, tris)"
    )
    return surface, ""
