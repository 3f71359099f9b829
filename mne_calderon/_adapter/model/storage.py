"""The ``-bem.npz`` file format, which docs/file_format.md describes."""

import json
import zipfile
import zlib
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ..._core.formulation.conductor import Conductor
from ..._core.geometry.frame import UNRECORDED, Frame
from ..._core.geometry.head import Head, Patch, Role
from ..._core.geometry.mesh import Mesh
from ..._core.geometry.regions import inside_of
from ..._core.operators.fineness import EXACT
from ..._core.sensors.loads import COIL, Sensor
from ..._core.sensors.sensor_solver import SensorSolver, SolveInfo
from ..base.files import atomic_write
from .dicts import USUAL_VOXEL, openings_from_dicts, openings_to_dicts
from .frames import frame_from_dict, frame_to_dict
from .roles import old_role

_FORMAT, _VERSION = "mne-calderon-bem", 5


def _pack_sensors(solver: SensorSolver) -> tuple[list[tuple[str, int]], np.ndarray]:
    """Return each sensor's kind and number of points, and a row for each point."""
    sensors = [solver.sensors[key] for key in solver.solutions if key in solver.sensors]
    rows = [np.zeros((0, 6))]
    for sensor in sensors:
        three_weights = np.pad(
            sensor.weights, [(0, 0), (0, 3 - sensor.weights.shape[1])]
        )
        rows.append(np.hstack([sensor.points, three_weights]))
    return [(sensor.kind, len(sensor.points)) for sensor in sensors], np.vstack(rows)


def _unpack_sensors(shapes: list[tuple[str, int]], rows: np.ndarray) -> list[Sensor]:
    ends = np.cumsum([count for _, count in shapes], dtype=int)
    sensors = []
    for (kind, _), part in zip(shapes, np.split(rows, ends)):
        weights = part[:, 3:] if kind == COIL else part[:, 3:4]
        sensors.append(Sensor(kind, part[:, :3].copy(), weights.copy()))
    return sensors


def write_solution(
    path: Path, solver: SensorSolver, notes: dict[str, Any] | None = None
) -> None:
    """Store the geometry, the settings and the solved sensors, and any notes on them."""
    conductor, head, last = solver.conductor, solver.conductor.head, solver.last_solve
    shapes, points = _pack_sensors(solver)
    header: dict[str, Any] = dict(
        format=_FORMAT,
        version=_VERSION,
        names=list(head.names),
        conductivity=conductor.conductivity.tolist(),
        sources=list(head.sources),
        roles=list(head.roles),
        origin=head.origin,
        openings=openings_to_dicts(head.openings),
        frame=frame_to_dict(head.frame),
        patches=[dict(zip(Patch._fields[1:], patch[1:])) for patch in head.patches],
        refine=head.refinements,
        solver=solver.method,
        tol=solver.tol,
        sensors=list(solver.solutions),
        sensor_shapes=shapes,
        last_solve=None,
        **(dict(notes=notes) if notes else {}),
    )
    if last is not None:
        header["last_solve"] = dict(
            solver=last.solver, residuals=last.residuals.tolist()
        )
    rows = np.array(list(solver.solutions.values()), np.float32)
    arrays: dict[str, Any] = dict(
        header=np.frombuffer(json.dumps(header).encode(), np.uint8),
        solutions=rows.reshape(-1, conductor.unknowns.size),
        sensor_points=points,
    )
    for prefix, stage in (("given", head.unrefined or head), ("solved", head)):
        for i, patch in enumerate(stage.patches):
            arrays[f"{prefix}_rr_{i}"] = patch.mesh.vertices
            arrays[f"{prefix}_tris_{i}"] = patch.mesh.triangles
    with atomic_write(path) as draft, open(draft, "wb") as file:
        np.savez(file, **arrays)


def _read_head(header: dict[str, Any], arrays: Any, prefix: str) -> Head:
    patches = [
        Patch(Mesh(arrays[f"{prefix}_rr_{i}"], arrays[f"{prefix}_tris_{i}"]), **facts)
        for i, facts in enumerate(header["patches"])
    ]
    if prefix == "given":
        patches = [patch._replace(straddles=False) for patch in patches]
    return Head(
        tuple(patches),
        tuple(header["names"]),
        tuple(Role(role) if role else None for role in header["roles"]),
        frame_from_dict(header["frame"]),
        tuple(header["sources"]),
        origin=header["origin"],
        openings=openings_from_dicts(header.get("openings", [])),
    )


def _migrate_version_1(header: dict[str, Any], arrays: Any) -> None:
    """Its closed surfaces are patches, and its unknowns are in today's order."""
    sides = list(enumerate(header["parents"]))
    header.update(sides=sides, layered=True, smooth=False, segmented=False, sources=[])
    _migrate_version_2(header)
    head = _read_head(header, arrays, "given")
    header.update(sources=inside_of(head, header["inner_skull"]))


def _migrate_version_2(header: dict[str, Any]) -> None:
    """Its three flags held for every patch, and its roles were guessed from the names."""
    closed, segmented = header["layered"], header["segmented"]
    facts = dict(
        closed=closed,
        voxel=USUAL_VOXEL if segmented else 0.0,
        straddles=header["smooth"],
    )
    header.update(
        patches=[
            dict(facts, inside=inside, outside=outside, tag=tag)
            for (inside, outside), tag in zip(header["sides"], header["ids"])
        ],
        origin="",
        tol=header["tol"] or (EXACT.tol if segmented else None),  # as it was solved
        roles=[old_role(name, closed) for name in header["names"]],
        frame=frame_to_dict(Frame(UNRECORDED) if segmented else Frame()),
    )


def _restore(header: dict[str, Any], arrays: Any) -> SensorSolver:
    if header["version"] == 1:
        _migrate_version_1(header, arrays)
    elif header["version"] == 2:
        _migrate_version_2(header)
    given, head = (_read_head(header, arrays, prefix) for prefix in ("given", "solved"))
    if levels := header["refine"]:
        head = replace(head, unrefined=given, refinements=levels)
    conductor = Conductor(head, np.array(header["conductivity"], float))
    solver, rows = (
        SensorSolver(conductor, header["solver"], header["tol"]),
        arrays["solutions"],
    )
    if rows.shape != (len(header["sensors"]), conductor.unknowns.size):
        raise ValueError("the solutions do not match the surfaces")
    solver.solutions.update(zip(header["sensors"], rows))
    if header["version"] >= 5:
        sensors = _unpack_sensors(header["sensor_shapes"], arrays["sensor_points"])
        solver.sensors.update((sensor.digest(), sensor) for sensor in sensors)
    if last := header["last_solve"]:
        residuals = np.array(last["residuals"])
        solver.last_solve = SolveInfo(last["solver"], len(residuals) - 1, residuals)
    return solver


def read_solution(path: Path) -> SensorSolver:
    """Load a file of this or any earlier version."""
    return read_annotated(path)[0]


def read_annotated(path: Path) -> tuple[SensorSolver, dict[str, Any]]:
    """Load a file, and the notes that it was written with."""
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
                    return _restore(header, arrays), header.get("notes", {})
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
            RuntimeError,  # zipfile's, for a flag of encryption or an unknown method
            TypeError,
            ValueError,
        ) as error:
            problem = f"is truncated or damaged ({error}). Copy or compute it again."
    raise ValueError(f"{path} {problem}")
