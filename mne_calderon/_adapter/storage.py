"""The ``-bem.npz`` file format, which docs/file_format.md describes."""

import json
import zipfile
import zlib
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .._core.formulation.conductor import Conductor, Discretization, SolveInfo
from .._core.geometry.head import Head
from .._core.geometry.mesh import Mesh
from .files import atomic_write
from .surfaces import Model

_FORMAT, _VERSION = "mne-calderon-bem", 1


class Solution(NamedTuple):
    """All that a SymmetricBEM consists of. The conductor has the refined meshes."""

    model: Model
    refine: int
    inner_skull: list[int]
    conductor: Conductor


def write_solution(path: Path, solution: Solution) -> None:
    """Store the geometry, the settings and the solved sensors."""
    model, refine, inner_skull, conductor = solution
    last = conductor.last_solve
    header = dict(
        format=_FORMAT,
        version=_VERSION,
        names=list(model.names),
        ids=list(model.ids),
        conductivity=model.conductivity.tolist(),
        parents=list(conductor.head.parents),
        inner_skull=inner_skull,
        refine=refine,
        solver=conductor.solver,
        tol=conductor.tol,
        sensors=list(conductor.solutions),
        last_solve=last and dict(solver=last.solver, residuals=last.residuals.tolist()),
    )
    rows = np.array(list(conductor.solutions.values()), np.float32)
    arrays: dict[str, Any] = dict(
        header=np.frombuffer(json.dumps(header).encode(), np.uint8),
        solutions=rows.reshape(-1, conductor.unknowns.size),
    )
    for prefix, meshes in (("given", model.meshes), ("solved", conductor.head.meshes)):
        for i, mesh in enumerate(meshes):
            arrays[f"{prefix}_rr_{i}"] = mesh.vertices
            arrays[f"{prefix}_tris_{i}"] = mesh.triangles
    with atomic_write(path) as draft, open(draft, "wb") as file:
        np.savez(file, **arrays)


def _from_version_1(header: dict[str, Any], arrays: Any) -> Solution:
    names, conductivity = (
        tuple(header["names"]),
        np.array(header["conductivity"], float),
    )
    given, solved = (
        tuple(
            Mesh(arrays[f"{p}_rr_{i}"], arrays[f"{p}_tris_{i}"])
            for i in range(len(names))
        )
        for p in ("given", "solved")
    )
    head = Head(solved, tuple(header["parents"]), names)
    conductor = Conductor(
        Discretization(head), conductivity, header["solver"], header["tol"]
    )
    rows = arrays["solutions"]
    if rows.shape != (len(header["sensors"]), conductor.unknowns.size):
        raise ValueError("the solutions do not match the surfaces")
    conductor.solutions.update(zip(header["sensors"], rows))
    if last := header["last_solve"]:
        residuals = np.array(last["residuals"])
        conductor.last_solve = SolveInfo(last["solver"], len(residuals) - 1, residuals)
    model = Model(given, conductivity, names, header["ids"])
    return Solution(model, header["refine"], header["inner_skull"], conductor)


def read_solution(path: Path) -> Solution:
    """Load a file of this or any earlier version."""
    problem = (
        "is not a file written by SymmetricBEM.save. For MNE's BEM files, use "
        "mne_calderon.make_bem_solution(fname)."
    )
    with open(path, "rb") as file:
        is_archive = file.read(2) == b"PK"
        file.seek(0)
        try:
            arrays = np.load(file, allow_pickle=False) if is_archive else {}
            header = json.loads(bytes(arrays["header"])) if "header" in arrays else None
            if isinstance(header, dict) and header.get("format") == _FORMAT:
                if header["version"] <= _VERSION:
                    return _from_version_1(header, arrays)
                problem = (
                    f"has format version {header['version']}, newer than the {_VERSION} "
                    "that this mne-calderon reads. Upgrade mne-calderon."
                )
        except (
            zipfile.BadZipFile,
            zlib.error,
            EOFError,
            KeyError,
            OSError,
            TypeError,
            ValueError,
        ) as error:
            problem = f"is truncated or damaged ({error}). Copy or compute it again."
    raise ValueError(f"{path} {problem}")
