"""Merging stars in bulk keeps a mesh sound, with its topology, volumes and shape."""

import numpy as np
import pytest
from scipy import ndimage
from sharing import quick_only

from mne_calderon._anatomy.images.voxels import dilated, find_pieces
from mne_calderon._anatomy.mesher.clashes import find_clashes
from mne_calderon._anatomy.mesher.fairing import fair
from mne_calderon._anatomy.mesher.net import extract_net
from mne_calderon._anatomy.mesher.thinning import thin
from mne_calderon._core.geometry.mesh import Mesh
from mne_calderon._core.geometry.queries import nearest

NO_WALLS, GAP = Mesh(np.zeros((0, 3)), np.zeros((0, 3))), 0.1


def thinned(labels, n_final):
    net = extract_net(np.pad(labels, 1).astype(np.uint8))
    fine, staircase, sides = fair(net, np.eye(4), NO_WALLS)
    result = thin(fine, staircase, sides, np.ones(fine.n_vertices), n_final, GAP)
    return fine, sides, result.mesh, sides[result.origins]


def euler_numbers(mesh, sides):
    numbers = {}
    for pair in np.unique(sides, axis=0):
        triangles = mesh.triangles[(sides == pair).all(axis=1)]
        edges = np.sort(triangles[:, [0, 1, 1, 2, 2, 0]].reshape(-1, 2), axis=1)
        n_edges = len(np.unique(edges, axis=0))
        numbers[tuple(pair)] = len(np.unique(triangles)) - n_edges + len(triangles)
    return numbers


def volume(mesh, sides, label):
    cones = (mesh.centroids * mesh.normals).sum(axis=1) * mesh.areas / 3
    return cones @ ((sides == label) @ [1, -1])


@pytest.mark.parametrize("seed", quick_only(range(3), 0))
def test_folds_tunnels_and_junctions_come_through(seed):
    fields = np.random.default_rng(seed).normal(size=(3, 36, 36, 36))
    labels = ndimage.gaussian_filter(fields, (0, *[1.5 + seed] * 3)).argmax(axis=0)
    fine, fine_sides, mesh, sides = thinned(labels, 100)
    assert mesh.n_triangles < 0.7 * fine.n_triangles
    assert euler_numbers(mesh, sides) == euler_numbers(fine, fine_sides)
    every = np.ones(mesh.n_triangles, bool)
    assert not find_clashes(mesh.vertices, mesh.triangles, every, GAP).any()
    assert mesh.quality.min() >= 0.15


def test_a_thin_layer_keeps_its_volume_and_its_place():
    radii = np.linalg.norm(np.indices((56,) * 3) - 27.3, axis=0)
    labels = np.select([radii < 22, radii < 24], [2, 1])
    fine, fine_sides, mesh, sides = thinned(labels, 500)
    assert mesh.n_triangles < fine.n_triangles / 8
    for label in (1, 2):
        expected = volume(fine, fine_sides, label)
        assert volume(mesh, sides, label) == pytest.approx(expected, rel=1e-3)
    assert np.sqrt(np.mean(nearest(mesh, fine.vertices).distances ** 2)) < 0.15


def test_nothing_merges_where_the_final_mesh_is_as_fine():
    labels = np.linalg.norm(np.indices((24,) * 3) - 11.3, axis=0) < 10
    fine, _, mesh, _ = thinned(labels, 4000)
    assert fine.n_triangles < 4000 and mesh.n_triangles > 0.95 * fine.n_triangles


@pytest.mark.parametrize("shape", [(9, 8, 7), (1, 12, 12), (12, 1, 9), (10, 10, 1)])
def test_pieces_and_dilations_are_those_of_scipy(shape):
    labels = np.random.default_rng(0).integers(0, 3, shape)
    lengths, values, pieces = find_pieces(labels)
    assert (np.repeat(values, lengths) == labels.ravel()).all()
    found = np.repeat(pieces, lengths).reshape(shape)
    for label in range(3):
        expected, count = ndimage.label(inside := labels == label)
        pairs = np.unique([expected[inside], found[inside]], axis=1)
        assert pairs.shape[1] == count == len(np.unique(found[inside]))
    mask = np.pad(labels == 0, 15)
    for radius in (1, 1.8, 3.2, 10, 11.5, 15):
        expected = ndimage.distance_transform_edt(~mask) <= radius
        assert (dilated(mask, radius) == expected).all()
