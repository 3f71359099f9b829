"""Have a second process compile the solver, while this one builds the head model.

numba compiles one kernel at a time, so on the first run the other cores would only wait.
"""

import atexit
import multiprocessing
import os
import subprocess
import sys
from contextlib import suppress
from functools import cache

import numpy as np

from ..formulation.conductor import Conductor
from ..geometry.head import AIR, Head, Patch
from ..geometry.mesh import Mesh
from ..geometry.subdivision import icosphere
from ..operators.near_panels import near_panel
from ..runtime.jit import is_yet_to_store
from ..runtime.threads import thread_budget, thread_count
from .loads import ELECTRODE, Sensor
from .sensor_solver import SensorSolver


def rehearse() -> None:
    """Solve two balls as a meshed head is solved, which leaves the kernels on disk.

    The first ball is too small to be compressed. So the kernels for that come last, and
    are left to the other process if it needs them sooner.
    """
    for sphere in map(icosphere, (1, 3)):
        vertices, triangles = sphere.vertices, sphere.triangles
        patches = tuple(
            Patch(Mesh(radius * vertices, triangles), *sides, default_size=True)
            for radius, sides in ((0.1, (0, AIR)), (0.08, (1, 0)))
        )
        head = Head(patches, ("scalp", "brain"), (None, None))
        solver = SensorSolver(Conductor(head, np.array([0.4, 0.3])), "gmres")
        sensors = [Sensor(ELECTRODE, 0.1 * vertices[:2], np.array([[1.0], [-1.0]]))]
        points = 0.05 * vertices
        with thread_budget(1):
            field = solver.lead_field(sensors)
            field.at(points, head.locate_domains(points), np.eye(3))


@cache
def _start() -> subprocess.Popen[bytes]:
    command = [sys.executable, "-P", "-c", f"import {__name__} as m; m.rehearse()"]
    variables = dict(
        PYTHONPATH=os.pathsep.join(map(str, sys.path)), OMP_NUM_THREADS="1"
    )
    none = subprocess.DEVNULL
    process = subprocess.Popen(
        command, stdin=none, stdout=none, stderr=none, env=os.environ | variables
    )
    atexit.register(process.wait)
    atexit.register(process.kill)
    return process


def compile_ahead() -> None:
    """Start that process, once, if the solver is not compiled and a core is allowed for it.

    It ends with this one at the latest. The workers of a batch already fill the cores.
    """
    is_python = bool(sys.executable) and not getattr(sys, "frozen", False)
    is_worker = multiprocessing.parent_process() is not None
    if (
        thread_count() > 1
        and is_python
        and not is_worker
        and is_yet_to_store(near_panel)
    ):
        with suppress(OSError):  # without it, the first solve only takes longer
            _start()
