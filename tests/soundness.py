"""What a mesh of patches must satisfy, checked without the mesher's own guards."""

import numpy as np
from scipy.spatial import KDTree

from mne_calderon._adapter.model.dicts import read_model
from mne_calderon._core.geometry.contacts import find_contacts
from mne_calderon._core.geometry.mesh import Mesh, unit


def as_mesh(model):
    """Return the welded mesh of a list of patches, and the names on its two sides."""
    head = read_model(model).head
    return head.mesh, np.array([*head.names, "air"])[head.sides]


def winding_numbers(corners, points):
    """Sum the solid angles of triangles (Van Oosterom and Strackee)."""
    a, b, c = unit(corners[None] - points[:, None, None]).transpose(2, 0, 1, 3)
    spread = 1 + (a * b + b * c + c * a).sum(axis=2)
    return np.arctan2((a * np.cross(b, c)).sum(axis=2), spread).sum(axis=1) / (
        2 * np.pi
    )


def boundary(mesh, sides, tissue):
    """Return a tissue's triangles, facing out of it."""
    behind, ahead = (sides == tissue).T
    return np.vstack([mesh.triangles[behind], mesh.triangles[ahead, ::-1]])


def volume_of(mesh, sides, tissue):
    return np.linalg.det(mesh.vertices[boundary(mesh, sides, tissue)]).sum() / 6


def center_of(mesh, sides, tissue):
    corners = mesh.vertices[boundary(mesh, sides, tissue)]
    return np.average(corners.sum(axis=1) / 4, axis=0, weights=np.linalg.det(corners))


def meet(mesh, sides, first, second):
    """Tell whether two tissues share so much as a vertex."""
    return np.isin(boundary(mesh, sides, first), boundary(mesh, sides, second)).any()


def sharpest_wedge(mesh):
    """Return the least angle between two triangles on an edge, in degrees."""
    order = np.argsort(mesh.side_edges.ravel(), kind="stable")
    edges = mesh.side_edges.ravel()[order]
    away = unit(np.cross(mesh.normals[:, None], mesh.sides)).reshape(-1, 3)[order]
    cosines = [
        (away[step:] * away[:-step]).sum(axis=1)[edges[step:] == edges[:-step]]
        for step in range(1, np.bincount(edges).max())
    ]
    return np.degrees(np.arccos(np.concatenate(cosines).max()))


def assert_sound(mesh, sides, gap, n_probes=40):
    assert (sides[:, 0] != sides[:, 1]).all()
    assert mesh.quality.min() > 0.02
    assert sharpest_wedge(mesh) > 10
    assert not KDTree(mesh.vertices).query_pairs(gap)
    assert len(find_contacts(mesh, mesh, gap).first) == 0
    # The smallest triangles are the likeliest to have been swept to a wrong side.
    probes = np.argsort(mesh.areas)[
        np.geomspace(1, len(sides), n_probes).astype(int) - 1
    ]
    lift = gap / 100 * mesh.normals[probes]
    points = np.vstack([mesh.centroids[probes] - lift, mesh.centroids[probes] + lift])
    for tissue in np.unique(sides):
        walls = Mesh(mesh.vertices, boundary(mesh, sides, tissue))
        start, end = (
            walls.triangles.ravel(),
            np.roll(walls.triangles, 1, axis=1).ravel(),
        )
        size = mesh.n_vertices
        assert (np.sort(start * size + end) == np.sort(end * size + start)).all()
        inside = winding_numbers(walls.corners, points) + (tissue == "air")
        assert np.allclose(inside, sides[probes].T.ravel() == tissue, atol=1e-6)
