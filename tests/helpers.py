"""Heads, sensors and error measures shared by the tests and the benchmarks.

Spheres sit at the origin, and head and MRI coordinates coincide.
"""

import os
import shutil
import warnings
from contextlib import contextmanager
from functools import cache

import mne
import numpy as np
from mne.io.constants import FIFF
from scipy.spatial import ConvexHull

import mne_calderon as mc
from mne_calderon.analytic import sphere_surfaces

RADII, SIGMAS = (0.087, 0.092, 0.1), (1 / 3, 1 / 240, 1 / 3)
LEFT, RIGHT = np.array([-0.025, 0, 0]), np.array([0.025, 0.005, 0])
IDENTITY = mne.Transform("head", "mri")


def spiral(n):
    """Spread n unit vectors evenly."""
    z = 1 - (2 * np.arange(n) + 1) / n
    angle = np.pi * (1 + 5**0.5) * np.arange(n)
    return np.c_[
        np.sqrt(1 - z**2) * np.cos(angle), np.sqrt(1 - z**2) * np.sin(angle), z
    ]


def directions(n, seed=0):
    vectors = np.random.default_rng(seed).normal(size=(n, 3))
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)


def at_depths(depths_mm, n, radius=RADII[0]):
    """Return n sources at each depth, one depth after the other."""
    return np.vstack([(radius - d / 1000) * directions(n) for d in depths_mm])


def small_head(ico=2):
    return sphere_surfaces((0.08, 0.085, 0.092), (0.3, 0.006, 0.3), ico)


def ball(radius, center=(0, 0, 0), sigma=0.3, ico=2, **extra):
    (surf,) = sphere_surfaces([radius], [sigma], ico)
    return dict(surf, rr=surf["rr"] + center, **extra)


def irregular_sphere(radius, sigma, n, seed):
    points = spiral(n) + np.random.default_rng(seed).normal(
        size=(n, 3)
    ) * 0.6 / np.sqrt(n)
    points /= np.linalg.norm(points, axis=1, keepdims=True)
    return dict(rr=radius * points, tris=ConvexHull(points).simplices, sigma=sigma)


def torus(major, minor, sigma, n=24, m=10):
    u, v = np.meshgrid(np.arange(n) * 2 * np.pi / n, np.arange(m) * 2 * np.pi / m)
    ring = major + minor * np.cos(v)
    rr = np.stack([ring * np.cos(u), ring * np.sin(u), minor * np.sin(v)], axis=-1)
    a = np.arange(n * m).reshape(m, n)
    b, c, d = np.roll(a, 1, 0), np.roll(a, 1, (0, 1)), np.roll(a, 1, 1)
    tris = np.vstack([np.stack(t, -1).reshape(-1, 3) for t in ((a, b, c), (a, c, d))])
    return dict(rr=rr.reshape(-1, 3), tris=tris, sigma=sigma)


def for_mne(surfs):
    """Label inside-out surfaces as MNE's solver wants them."""
    return [
        dict(
            surf,
            id=id_,
            coord_frame=FIFF.FIFFV_COORD_MRI,
            np=len(surf["rr"]),
            ntri=len(surf["tris"]),
        )
        for surf, id_ in zip(surfs, (1, 3, 4))
    ][::-1]


def electrodes(points, kinds="eeg"):
    info = mne.create_info([f"E{i}" for i in range(len(points))], 1000.0, kinds)
    for channel, point in zip(info["chs"], points):
        channel["loc"][:3] = point
        channel["coord_frame"] = FIFF.FIFFV_COORD_HEAD
    return info


def magnetometers(points, normals, coil_type=FIFF.FIFFV_COIL_POINT_MAGNETOMETER):
    info = mne.create_info([f"M{i}" for i in range(len(points))], 1000.0, "mag")
    info["dev_head_t"] = mne.Transform("meg", "head")
    for channel, point, normal in zip(info["chs"], points, normals):
        side = np.cross(normal, [0.3, 0.5, 0.8])
        side /= np.linalg.norm(side)
        channel["loc"][:] = np.r_[point, side, np.cross(normal, side), normal]
        channel["coil_type"] = coil_type
    return info


def sources(points):
    normals = np.tile([0.0, 0.0, 1.0], (len(points), 1))
    return mne.setup_volume_source_space(pos=dict(rr=np.array(points), nn=normals))


def gain_of(fwd):
    return fwd["sol"]["data"].reshape(fwd["nchan"], -1, 3)


@contextmanager
def allow_shallow():
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*too shallow for the mesh")
        yield


def lead_field(bem, info, points, trans=IDENTITY, **options):
    """Return the gain of exactly these sources, however shallow."""
    with allow_shallow():
        fwd = mc.make_forward_solution(info, trans, sources(points), bem, **options)
    assert fwd["nsource"] == len(points)
    return gain_of(fwd)


def percent_error(gain, reference, average=True):
    """Return 100 |g - ref| / |ref| for each column, by default average-referenced."""
    if average:
        gain, reference = gain - gain.mean(axis=0), reference - reference.mean(axis=0)
    return (
        100
        * np.linalg.norm(gain - reference, axis=0)
        / np.linalg.norm(reference, axis=0)
    )


def sarvas(points, normals, dipoles):
    """Return the field of dipoles in a sphere, by sensor, source and axis."""
    r, r0, e = points[:, None], dipoles[None], normals[:, None]
    a = np.linalg.norm(r - r0, axis=2, keepdims=True)
    size = np.linalg.norm(r, axis=2, keepdims=True)
    along = ((r - r0) * r).sum(axis=2, keepdims=True) / a
    f = a * (size * a + a * along)
    slope = (a**2 / size + along + 2 * a + 2 * size) * r - (a + 2 * size + along) * r0
    flux = (slope * e).sum(axis=2, keepdims=True)
    return 1e-7 * (f * np.cross(r0, e) - flux * np.cross(r0, r)) / f**2


def openmeeg_gain(surfs, parents, points, dipoles, homes):
    """Solve closed surfaces with OpenMEEG. ``homes`` gives each dipole's compartment."""
    names = [f"s{i}" for i in range(len(surfs))]
    domains = {"air": ([], [names[parents.index(-1)]], 0.0)}
    for i, name in enumerate(names):
        holes = [names[j] for j, parent in enumerate(parents) if parent == i]
        domains[name] = [name], holes, surfs[i]["sigma"]
    interfaces = {name: [(name, 1)] for name in names}
    homes = np.take(names, homes)
    return solve_with_openmeeg(
        dict(zip(names, surfs)), interfaces, domains, points, dipoles, homes
    )


def solve_with_openmeeg(meshes, interfaces, domains, points, dipoles, homes):
    """Take closed interfaces of (mesh, sign), and domains of (inside, outside, sigma)."""
    import openmeeg as om
    from openmeeg._openmeeg_wrapper import OrientedMesh, SimpleDomain

    om.set_log_level("error")
    ways = {1: OrientedMesh.Normal, -1: OrientedMesh.Opposite}
    geometry = om.make_geometry(
        {n: (s["rr"], s["tris"][:, [1, 0, 2]]) for n, s in meshes.items()},
        {n: [(m, ways[sign]) for m, sign in parts] for n, parts in interfaces.items()},
        {
            name: (
                [(i, SimpleDomain.Inside) for i in inside]
                + [(i, SimpleDomain.Outside) for i in outside],
                sigma,
            )
            for name, (inside, outside, sigma) in domains.items()
        },
    )
    matrix = om.HeadMat(geometry)
    matrix.invert()
    sensors = om.Sensors(om.Matrix(np.asfortranarray(points)), geometry)
    reading = om.Head2EEGMat(geometry, sensors)
    gain = np.empty((len(points), len(dipoles), 3))
    for home in np.unique(homes):
        mine = dipoles[homes == home]
        table = np.c_[np.repeat(mine, 3, axis=0), np.tile(np.eye(3), (len(mine), 1))]
        loads = om.DipSourceMat(
            geometry, om.Matrix(np.asfortranarray(table)), str(home)
        )
        values = om.GainEEG(matrix, loads, reading)
        gain[:, homes == home] = values.array().reshape(len(points), -1, 3)
    return gain


@cache
def two_inclusions():
    """Return surfaces, electrodes, dipoles, their compartments and OpenMEEG's gain."""
    surfs = sphere_surfaces((0.07, 0.085, 0.1), (0.3, 0.01, 0.4), 2)
    surfs += [ball(0.018, LEFT, 1.79), ball(0.015, RIGHT, 0.05)]
    shells = [radius * spiral(4) for radius in (0.055, 0.0765, 0.0912)]
    dipoles = np.vstack([*shells, LEFT + 0.008 * spiral(4), RIGHT + 0.006 * spiral(4)])
    points, homes = 0.1 * spiral(24), np.repeat(range(5), 4)
    return (
        surfs,
        points,
        dipoles,
        homes,
        openmeeg_gain(surfs, [1, 2, -1, 0, 0], points, dipoles, homes),
    )


def open_chromium():
    from selenium import webdriver

    options = webdriver.ChromeOptions()
    options.binary_location = shutil.which("chromium") or ""
    options.set_capability("goog:loggingPrefs", dict(browser="ALL"))
    for flag in (
        "--headless",
        "--disable-background-networking",
        "--window-size=1300,900",
    ):
        options.add_argument(flag)
    if hasattr(os, "geteuid") and os.geteuid() == 0:  # root has no sandbox
        options.add_argument("--no-sandbox")
    return webdriver.Chrome(
        options, webdriver.ChromeService(shutil.which("chromedriver"))
    )
