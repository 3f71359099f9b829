"""What made a Forward, kept in its command line, which MNE carries through a FIF file."""

import base64
import json
import re
import zlib
from importlib.metadata import version
from itertools import product
from typing import Any, NamedTuple

import mne
import numpy as np
from scipy.spatial.distance import cdist

from ..._core.formulation.conductor import Conductor
from ..._core.geometry.head import Head
from ..._core.geometry.mesh import Mesh
from ..sources.spaces import Sources

_CALL, _MARK = "mne_calderon.make_forward_solution(", "  # record: "
# Rounding to single precision moves a surface by far less than this, in metres.
_SAME_SHAPE = 1e-6


class Provenance(NamedTuple):
    """A Forward's record. Earlier releases left only the conductivities and ``mindist``."""

    conductivity: dict[str, float]
    mindist: float
    versions: list[str] | None = None
    n_triangles: int | None = None
    shapes: list[list[list[float]]] | None = None
    compartments: list[str] | None = None
    #: Which sources were in use as they were given, as packed bits.
    in_use: str | None = None
    #: The estimated median error, if it was derived from other solves.
    error: float | None = None

    def names_for(self, head: Head) -> list[str] | None:
        """Find a head's compartments in the record, or None if its geometry is another.

        Their names, their order and the refinement may differ.
        """
        names = list(self.conductivity)
        if len(names) != len(head.names):
            return None
        if self.shapes is None:
            return list(head.names) if set(names) == set(head.names) else None
        for ours, theirs in product(_shapes(head), self.shapes):
            gaps = cdist(ours, theirs, "chebyshev")
            if (gaps.min(axis=1) < _SAME_SHAPE).all():
                return [names[i] for i in gaps.argmin(axis=1)]
        return None

    def given_spaces(self, fwd: mne.Forward) -> mne.SourceSpaces:
        """Put back the sources that were dropped."""
        spaces = fwd["src"].copy()
        if self.in_use is None:
            return spaces
        packed = np.frombuffer(zlib.decompress(base64.b64decode(self.in_use)), np.uint8)
        ends = np.cumsum([len(space["inuse"]) for space in spaces])
        if len(packed) != -(-ends[-1] // 8):  # its source spaces were replaced since
            return spaces
        for space, bits in zip(spaces, np.split(np.unpackbits(packed), ends)):
            space["inuse"], space["vertno"] = bits.astype(int), np.flatnonzero(bits)
            space["nuse"] = len(space["vertno"])
        return spaces


def _shapes(head: Head) -> list[list[list[float]]]:
    """Give the centre and the spread of each compartment's outline, refined and not."""

    def measure(mesh: Mesh) -> list[float]:
        center = np.average(mesh.centroids, 0, mesh.areas)
        spread = np.sqrt(np.average((mesh.centroids - center) ** 2, 0, mesh.areas))
        return np.r_[center, spread].round(7).tolist()

    levels = filter(None, (head, head.unrefined))
    return [[measure(h.outline([i])) for i in range(len(h.names))] for h in levels]


def is_same_model(one: Conductor, other: Conductor) -> bool:
    """Tell whether two models have the same compartments, with the same conductivities."""
    head = other.head
    sigmas = dict(zip(head.names, other.conductivity))
    names = Provenance(sigmas, 0, shapes=_shapes(head)).names_for(one.head)
    return names is not None and np.allclose(
        [sigmas[name] for name in names], one.conductivity, 1e-6, 0
    )


def current_versions() -> list[str]:
    """Return those of this package and of MNE."""
    return [version("mne-calderon"), version("mne")]


def command_line(bem: Any, conductor: Conductor, sources: Sources, error: float) -> str:
    """Write the call that made a Forward, and its record."""
    head, mindist = conductor.head, round(1e3 * sources.mindist, 9)
    record = Provenance(
        dict(zip(head.names, conductor.conductivity.tolist())),
        mindist,
        current_versions(),
        head.n_triangles,
        _shapes(head),
        [head.names[i] for i in sources.region],
        base64.b64encode(zlib.compress(np.packbits(sources.in_use).tobytes())).decode(),
        float(f"{error:.2g}") or None,
    )
    return f"{_CALL}{bem}, mindist={mindist:g}){_MARK}{json.dumps(record._asdict())}"


def read_provenance(fwd: mne.Forward) -> Provenance | None:
    """Return the record of a Forward, unless another program made it."""
    text = fwd["info"].get("command_line") or ""
    if not text.startswith(_CALL):
        return None
    if _MARK in text:
        stored = json.loads(text.partition(_MARK)[2])
        return Provenance(*map(stored.get, Provenance._fields))
    if not (call := re.search(r"\| (.*) S/m \|.*mindist=(.*)\)", text)):
        return None
    layers = re.findall(r"(.+?) (\d[\d.e+-]*)(?:, |$)", call[1])
    return Provenance({name: float(sigma) for name, sigma in layers}, float(call[2]))
