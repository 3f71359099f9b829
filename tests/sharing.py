"""Keep the tests quick, by doing costly work once and by running sweeps among the slow ones.

A result is reused only if its input agrees to the last bit.
"""

import hashlib
import pickle
from contextlib import contextmanager

import pytest

from mne_calderon._adapter.model import verdict
from mne_calderon._api import bem
from mne_calderon._core.inspection.heads import inspect_head
from mne_calderon._core.operators.fineness import choose_fineness
from mne_calderon._core.operators.head_operators import Operators
from mne_calderon._core.sensors.sensor_solver import SensorSolver

_MOST_BYTES, _MOST_INSPECTIONS = 1.2e9, 30
# In both, the latest goes last.
_inspections, _operators = {}, {}


def _inspect_once(head):
    pickled = pickle.dumps(head)
    key = hashlib.sha256(pickled).digest()
    # A copy, since a test may go on to edit its own arrays.
    found = _inspections.pop(key, None) or inspect_head(pickle.loads(pickled))
    _inspections[key] = found
    if len(_inspections) > _MOST_INSPECTIONS:
        del _inspections[next(iter(_inspections))]
    return found._replace(faults=list(found.faults))


def _solver_on_shared_operators(conductor, method, tol):
    head, fineness = conductor.head, choose_fineness(conductor.head, tol)
    # No conductivity and no tolerance enters the matrices.
    digest = hashlib.sha256(repr(fineness._replace(tol=0)).encode())
    for mesh, *facts in head.patches:
        digest.update(mesh.vertices.tobytes() + mesh.triangles.tobytes())
        digest.update(repr(facts).encode())
    key = digest.digest()
    operators = Operators(head, fineness)
    if key in _operators:
        operators.matrices = _operators.pop(key).matrices
    while sum(other.nbytes for other in _operators.values()) > _MOST_BYTES:
        del _operators[next(iter(_operators))]
    _operators[key] = operators
    return SensorSolver(conductor, method, tol, operators)


@contextmanager
def sharing_matrices():
    """Inspect and assemble each head once. Every solver still sets up and solves anew."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(verdict, "inspect_head", _inspect_once)
        patch.setattr(bem, "SensorSolver", _solver_on_shared_operators)
        yield


def quick_only(values, *quick):
    """Mark the parameters of a test as slow, but for those named."""
    assert set(quick) <= set(values)
    slow = pytest.mark.slow
    return [v if v in quick else pytest.param(v, marks=slow) for v in values]
