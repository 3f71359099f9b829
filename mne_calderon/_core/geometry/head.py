"""A head as named compartments, and the patches between them."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from enum import StrEnum
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from .domains import AIR, Domain, find_domains, find_shells
from .frame import Frame
from .mesh import Mesh, join
from .queries import cast_rays
from .topology import drop_unused, turned, weld

__all__ = ["AIR", "BRAIN", "TOUCHING", "Head", "Opening", "Patch", "Role"]

#: Points and surfaces closer than this, in metres, touch.
TOUCHING = 1e-6


class Role(StrEnum):
    """What a compartment is, whatever its name and conductivity."""

    #: Grey matter, or a brain that is not divided.
    BRAIN = "brain"
    WHITE = "white"
    CSF = "csf"
    #: What lies just within an inner skull, with no word on what that is.
    INTRACRANIAL = "intracranial"
    BONE = "bone"
    SCALP = "scalp"


BRAIN = Role.BRAIN, Role.WHITE


class Patch(NamedTuple):
    """Triangles with one compartment behind them and another in front.

    ``tag`` is the caller's own number for the patch, such as MNE's surface id.
    """

    mesh: Mesh
    inside: int
    outside: int
    tag: int = -1
    #: Whether it was given as the whole surface around ``inside``, which it names. Then
    #: it shares no vertex, and an inspection finds what is ``outside``.
    closed: bool = False
    #: The edge in metres of the voxels that it was meshed from, and so how exact it is.
    #: A surface that was given is exact, and has 0.
    voxel: float = 0.0
    #: Whether the facets straddle the smooth surface that they stand for.
    straddles: bool = False
    #: Whether it was meshed from voxels with the default number of triangles.
    default_size: bool = False


class Opening(NamedTuple):
    """A hole that was cut on purpose: the ball around its rim, halfway through the bone."""

    center: tuple[float, ...]
    radius: float


@dataclass(frozen=True, eq=False)
class Head:
    """The geometry, names, roles and frame, which no conductivity changes.

    Only a head that has passed inspection is welded and wound as its sides say.
    """

    patches: tuple[Patch, ...]
    names: tuple[str, ...]
    roles: tuple[Role | None, ...]
    frame: Frame = Frame()
    #: The compartments that hold sources by default.
    sources: tuple[int, ...] = ()
    #: The head that was subdivided into this one, and how many times.
    unrefined: "Head | None" = None
    refinements: int = 0
    #: How it was made, in sentences for a report.
    origin: str = ""
    openings: tuple[Opening, ...] = ()

    @property
    def of_closed_surfaces(self) -> bool:
        """Whether patch i is the closed surface around compartment i, for all i."""
        return all(patch.closed for patch in self.patches)

    @property
    def subject(self) -> str | None:
        """The FreeSurfer subject that it was made for."""
        return self.frame.subject

    @property
    def fiducials(self) -> np.ndarray | None:
        """The left ear, the nasion, the right ear and perhaps the inion."""
        return self.frame.fiducials

    def with_role(self, *roles: Role) -> list[int]:
        """List the compartments that have any of some roles."""
        return [i for i, role in enumerate(self.roles) if role in roles]

    def on_triangles(self, fact: str) -> np.ndarray:
        """Give each triangle the value that a field has in its patch."""
        return np.array([getattr(patch, fact) for patch in self.patches])[self.patch_of]

    def name_of(self, compartment: int) -> str:
        """Name a compartment, or the air."""
        return "air" if compartment == AIR else self.names[compartment]

    @cached_property
    def patch_names(self) -> list[str]:
        """A name for each patch: a closed surface's own, else those of both sides."""
        names = [
            self.name_of(p.inside) + ("" if p.closed else f"/{self.name_of(p.outside)}")
            for p in self.patches
        ]
        return [n if names.count(n) == 1 else f"{n} {i}" for i, n in enumerate(names)]

    @cached_property
    def spans(self) -> list[slice]:
        """Where each patch's triangles are in ``mesh``."""
        edges = np.cumsum([0, *(patch.mesh.n_triangles for patch in self.patches)])
        return [slice(int(lo), int(hi)) for lo, hi in pairwise(edges)]

    @property
    def n_triangles(self) -> int:
        """The size of all patches together."""
        return self.spans[-1].stop

    @cached_property
    def mesh(self) -> Mesh:
        """All patches in turn, with each shared vertex once."""
        return weld(join([patch.mesh for patch in self.patches]))

    @cached_property
    def patch_of(self) -> np.ndarray:
        """The patch of each triangle."""
        sizes = [patch.mesh.n_triangles for patch in self.patches]
        return np.repeat(np.arange(len(sizes)), sizes)

    @cached_property
    def sides(self) -> np.ndarray:
        """The compartments behind and in front of each triangle."""
        return np.array([(p.inside, p.outside) for p in self.patches])[self.patch_of]

    @cached_property
    def domains(self) -> list[Domain]:
        """The connected pieces of all compartments."""
        return find_domains(self.mesh, self.sides)

    @cached_property
    def domain_sides(self) -> np.ndarray:
        """The domains behind and in front of each triangle."""
        sides = np.full_like(self.sides, AIR)
        for index, domain in enumerate(self.domains):
            sides[domain.triangles, domain.flipped.astype(int)] = index
        return sides

    @cached_property
    def compartment_of(self) -> np.ndarray:
        """The compartment of each domain. ``AIR`` indexes itself."""
        return np.array([*(domain.compartment for domain in self.domains), AIR])

    @cached_property
    def skin(self) -> Domain:
        """The outermost surface, facing into the head."""
        shells = find_shells(self.mesh, self.sides, AIR)
        return min(shells, key=lambda shell: shell.mesh.volume)

    @cached_property
    def scalp(self) -> Mesh:
        """The outermost surface, facing the air, with the triangles of ``skin``."""
        return Mesh(self.skin.mesh.vertices, self.skin.mesh.triangles[:, ::-1])

    @cached_property
    def outermost(self) -> int:
        """The compartment that makes up most of the scalp."""
        tissues = self.sides[self.skin.triangles].max(axis=1)
        return int(np.bincount(tissues, self.scalp.areas).argmax())

    @cached_property
    def nesting(self) -> list[int] | None:
        """The patches from the outside in, if each closes around a compartment."""
        around = {patch.inside: i for i, patch in enumerate(self.patches)}
        n_closed = len(self.patches) == len(self.domains) == len(self.names)
        apart = self.mesh.n_vertices == sum(p.mesh.n_vertices for p in self.patches)
        if not (n_closed and apart and sorted(around) == list(range(len(self.names)))):
            return None
        order = [AIR]
        for outer in order:
            order += [p.inside for p in self.patches if p.outside == outer]
        closed = len(order) > len(around) and all(
            self.patches[i].mesh.volume > 0 for i in around.values()
        )
        return [around[compartment] for compartment in order[1:]] if closed else None

    def with_mesh(self, mesh: Mesh) -> "Head":
        """Cut a mesh into these patches. Each triangle may have become k in a row."""
        k = mesh.n_triangles // self.n_triangles
        parts = [mesh.triangles[k * span.start : k * span.stop] for span in self.spans]
        patches = [
            patch._replace(mesh=drop_unused(mesh.vertices, part))
            for patch, part in zip(self.patches, parts)
        ]
        return replace(self, patches=tuple(patches))

    def outline(self, region: Collection[int]) -> Mesh:
        """Return the surface that parts a set of compartments from the rest."""
        behind, ahead = np.isin(self.sides, list(region)).T
        outward = turned(self.mesh.triangles, ahead)
        return drop_unused(self.mesh.vertices, outward[behind != ahead])

    def locate_domains(self, points: np.ndarray) -> np.ndarray:
        """Find the domain of each point."""
        hits = cast_rays(self.mesh, points, to_the_end=False)
        domains = self.domain_sides[hits.first, hits.from_front]
        return np.where(hits.counts > 0, domains, AIR)

    def locate(self, points: np.ndarray) -> np.ndarray:
        """Find the compartment of each point."""
        return self.compartment_of[self.locate_domains(points)]
