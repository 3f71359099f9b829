"""Heads whose compartments touch, meshed without the package's own cutter."""

from math import ceil

import numpy as np
from helpers import (
    at_depths,
    ball,
    directions,
    electrodes,
    magnetometers,
    openmeeg_gain,
    small_head,
    solve_with_openmeeg,
    spiral,
)
from scipy.spatial import ConvexHull, Delaunay

import mne_calderon as mc
from mne_calderon._core.operators.fineness import EXACT
from mne_calderon._core.operators.head_operators import Operators
from mne_calderon._core.sensors.sensor_solver import SensorSolver

HOLED = dict(brain=0.33, skull=0.01, scalp=0.43)


def patch(rr, tris, inside, outside):
    return dict(rr=rr, tris=tris, inside=inside, outside=outside)


def circle(count, turn=0):
    angles = 2 * np.pi * (np.arange(count) + turn) / count
    return np.c_[np.cos(angles), np.sin(angles)]


def ringed_sphere(step, latitude):
    """Mesh a unit sphere in rings, ``step`` radians apart, one at a given polar angle.

    Return the vertices, the triangles above that ring and below it, and the ring.
    """
    parts = (0, latitude), (latitude, np.pi)
    upper, lower = (
        np.linspace(a, b, 1 + ceil((b - a) / (0.87 * step))) for a, b in parts
    )
    rings = []
    for i, angle in enumerate([*upper, *lower[1:]]):
        flat = circle(max(1, ceil(2 * np.pi * np.sin(angle) / step)), i % 2 / 2)
        rings.append(np.c_[np.sin(angle) * flat, np.full(len(flat), np.cos(angle))])
    rr = np.vstack(rings)
    tris = ConvexHull(rr).simplices
    above = rr[tris, 2].mean(axis=1) > np.cos(latitude)
    return rr, tris[above], tris[~above], rings[len(upper) - 1]


def band(ring, radii):
    """Join copies of a ring at the given distances from the origin."""
    a = np.arange(len(ring) * len(radii)).reshape(len(radii), -1)
    b = np.roll(a, 1, axis=1)
    tris = np.r_[np.dstack([a[:-1], b[:-1], a[1:]]), np.dstack([b[:-1], b[1:], a[1:]])]
    return np.vstack([r * ring for r in radii]), tris.reshape(-1, 3)


def holed_sphere(edge, plug="scalp", degrees=10):
    """Spheres of 80, 86 and 92 mm, whose skull has a cone cut out around +z."""
    rr, cap, rest, ring = ringed_sphere(edge / 0.086, np.radians(degrees))
    radii = np.linspace(0.08, 0.086, 1 + ceil(0.006 / edge))
    patches = [
        patch(0.08 * rr, rest, "brain", "skull"),
        patch(0.08 * rr, cap, "brain", plug),
        patch(*band(ring, radii), plug, "skull"),
        patch(0.086 * rr, rest, "skull", "scalp"),
        patch(0.092 * rr, np.r_[cap, rest], "scalp", "air"),
    ]
    return patches + [patch(0.086 * rr, cap, plug, "scalp")] * (plug != "scalp")


def split_sphere(edge, around=("skull", "scalp"), halves=("north", "south")):
    """A brain of 70 mm in two halves, inside shells of 80 and 90 mm."""
    rr, upper, lower, ring = ringed_sphere(edge / 0.07, np.pi / 2)
    radii = np.linspace(0, 1, 1 + round(0.07 / (0.87 * edge)))[:-1]
    rings = [
        r * circle(max(1, round(r * len(ring))), 0.3 * i) for i, r in enumerate(radii)
    ]
    disc = np.vstack([*rings, ring[:, :2]])
    patches = [
        patch(0.07 * rr, upper, halves[0], around[0]),
        patch(0.07 * rr, lower, halves[1], around[0]),
        patch(
            0.07 * np.c_[disc, np.zeros(len(disc))], Delaunay(disc).simplices, *halves
        ),
    ]
    for radius, *sides in zip((0.08, 0.09), around, [*around[1:], "air"]):
        patches.append(patch(radius * rr, np.r_[upper, lower], *sides))
    return [p for p in patches if p["inside"] != p["outside"]]


def inclusion(radius, center, inside, outside, ico=2):
    surf = ball(radius, center, ico=ico)
    return patch(surf["rr"], surf["tris"], inside, outside)


def ragged_cap(surfs, names, seed=0):
    """Turn a jagged part of the layer between two equal meshes into a ``"plug"``.

    ``surfs`` go from the inside out, and the second is the layer's outer surface.
    """
    inner, outer = surfs[:2]
    tris, rng = inner["tris"], np.random.default_rng(seed)
    centers = inner["rr"][tris].mean(axis=1) / np.linalg.norm(inner["rr"][0])
    waves = np.sin(14 * centers @ rng.normal(size=(3, 4)) + rng.uniform(0, 6, 4))
    chosen = centers[:, 2] + 0.4 * waves.sum(axis=1) > 0.2
    edges, counts = np.unique(
        np.sort(tris[chosen][:, [[0, 1], [1, 2], [2, 0]]].reshape(-1, 2)),
        axis=0,
        return_counts=True,
    )
    (a, b), n = edges[counts == 1].T, len(inner["rr"])
    wall = np.r_[np.c_[a, b, a + n], np.c_[b, b + n, a + n]]
    patches = [patch(np.r_[inner["rr"], outer["rr"]], wall, "plug", names[1])]
    for some, name in ((chosen, "plug"), (~chosen, names[1])):
        patches.append(patch(inner["rr"], tris[some], names[0], name))
        patches.append(patch(outer["rr"], tris[some], name, names[2]))
    for surf, *sides in zip(surfs[2:], names[2:], [*names[3:], "air"]):
        patches.append(patch(surf["rr"], surf["tris"], *sides))
    return patches


def every_kind(radius):
    """Return channels of each kind, and whether to average-reference them."""
    return [
        (electrodes(radius * spiral(16)), True),
        (magnetometers(1.25 * radius * spiral(16), directions(16, 1)), False),
        (electrodes(0.047 * directions(16, 2), "seeg"), False),
    ]


def uncompressed(bem):
    conductor = bem._solver.conductor
    operators = Operators(conductor.head, EXACT._replace(accuracy=0))
    return mc.SymmetricBEM(SensorSolver(conductor, "gmres", bem._solver.tol, operators))


def junction_and_openmeeg():
    """Return a head where three conductivities meet, sensors, dipoles and their gain."""
    sigmas = dict(north=0.33, south=1.2, skull=0.02, scalp=0.43)
    model = mc.make_bem_model(split_sphere(0.028), sigmas)
    meshes = dict(zip(["upper", "lower", "disc", "bone", "skin"], model))
    interfaces = dict(
        north=[("upper", 1), ("disc", 1)],
        south=[("lower", 1), ("disc", -1)],
        brain=[("upper", 1), ("lower", 1)],
        bone=[("bone", 1)],
        skin=[("skin", 1)],
    )
    domains = dict(
        north=(["north"], [], 0.33),
        south=(["south"], [], 1.2),
        skull=(["bone"], ["brain"], 0.02),
        scalp=(["skin"], ["bone"], 0.43),
        air=([], ["skin"], 0.0),
    )
    points, dipoles = 0.09 * spiral(24), 0.045 * spiral(8)
    homes = np.where(dipoles[:, 2] > 0, "north", "south")
    gain = solve_with_openmeeg(meshes, interfaces, domains, points, dipoles, homes)
    return model, points, dipoles, gain


def cavity_and_openmeeg():
    """Return a head with a pocket of air, sensors, dipoles and their gain.

    OpenMEEG gets 1e-7 S/m there. With 0 its matrix is singular, and its result changes
    by several per cent with the order of the domains.
    """
    surfs = [ball(0.02, (0, 0.02, 0.04), 1e-7, ico=1), *small_head()]
    names = ["air", "brain", "skull", "scalp", "air"]
    patches = [
        patch(s["rr"], s["tris"], *names[i : i + 2]) for i, s in enumerate(surfs)
    ]
    model = mc.make_bem_model(patches, dict(brain=0.3, skull=0.006, scalp=0.3))
    points, dipoles = 0.092 * spiral(24), at_depths([65], 8, 0.08)
    gain = openmeeg_gain(surfs, [1, 2, 3, -1], points, dipoles, [1] * 8)
    return model, points, dipoles, gain
