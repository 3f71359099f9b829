"""Kernels and matrices against brute force."""

import llvmlite.binding
import numba
import numpy as np
import pytest
from helpers import ball, directions, irregular_sphere, small_head
from numpy.testing import assert_allclose
from scipy import sparse

import mne_calderon as mc
from mne_calderon._core.formulation.preconditioners import inverse_root_fractions
from mne_calderon._core.geometry.mesh import Mesh
from mne_calderon._core.geometry.topology import orient
from mne_calderon._core.operators import (
    galerkin,
    quadrature,
    surface_matrices,
    triangle,
)
from mne_calderon._core.operators.assembly import assemble
from mne_calderon._core.operators.close_pairs import integrate_close_pairs
from mne_calderon._core.operators.elementary import arctan2, log_ratio
from mne_calderon._core.operators.potentials import LayerGradients, layer_potentials
from mne_calderon._core.operators.unknowns import Unknowns
from mne_calderon._core.solvers.sparse_factor import SparseFactor


@pytest.fixture(scope="module")
def mesh():
    surf = irregular_sphere(0.08, 1, 80, seed=1)
    return orient(Mesh(surf["rr"], surf["tris"]))


def gauss_points(corners, n):
    """Return barycentric weights, points and areas of a collapsed Gauss rule."""
    s, w = np.polynomial.legendre.leggauss(n)
    u, v = np.meshgrid((s + 1) / 2, (s + 1) / 2)
    hats = np.stack([1 - u, u * v, u * (1 - v)], -1).reshape(-1, 3)
    area = np.linalg.norm(np.cross(*(corners[1:] - corners[0]))) / 2
    return hats, hats @ corners, (np.outer(w, w) * u / 2).ravel() * area


def test_elementary_functions():
    rng = np.random.default_rng(0)
    for a, b in np.exp(rng.uniform(-30, 5, (300, 2))):
        assert_allclose(log_ratio(a, b), np.log(a / b), rtol=1e-13, atol=1e-13)
    for y, x in [
        *rng.normal(size=(300, 2)),
        (0.0, 1.0),
        (0.0, -1.0),
        (1.0, 0.0),
        (0.0, 0.0),
    ]:
        assert_allclose(arctan2(y, x), np.arctan2(y, x), rtol=0, atol=2e-13)


@pytest.mark.parametrize("seed", range(3))
def test_closed_form_against_brute_force(seed):
    rng = np.random.default_rng(seed)
    single = Mesh(rng.normal(size=(3, 3)), [[0, 1, 2]])
    normal = single.normals[0]
    points = rng.normal(size=(20, 3)) @ single.vertices / 2
    heights = rng.choice([-1, 1], 20) * rng.uniform(0.2, 2, 20)
    points += (heights - (points - single.vertices[0]) @ normal)[:, None] * normal
    hats, nodes, areas = gauss_points(single.vertices, 150)
    offsets = points[:, None] - nodes
    r = np.linalg.norm(offsets, axis=2)
    s, d = layer_potentials(single, points)
    assert_allclose(4 * np.pi * s[0], (1 / r) @ areas, rtol=1e-9)
    assert_allclose(
        4 * np.pi * d.T, (offsets @ normal / r**3 * areas) @ hats, rtol=1e-8
    )


def test_gradients_are_derivatives_of_the_potentials(mesh):
    points = directions(100) * np.linspace(0, 0.07, 100)[:, None]
    gradients = LayerGradients(mesh).at(points)
    for axis, step in enumerate(1e-6 * np.eye(3)):
        ahead, behind = (layer_potentials(mesh, points + s) for s in (step, -step))
        for layer in range(2):
            slope = (ahead[layer] - behind[layer]) / 2e-6
            error = np.linalg.norm(gradients[layer][:, axis] - slope, axis=0)
            assert (error < 2e-4 * np.linalg.norm(slope, axis=0)).all()


@pytest.mark.parametrize(
    "rule, degree",
    [(quadrature.DEGREE_2, 2), (quadrature.DEGREE_4, 4), (quadrature.EDGE_GRADED, 3)],
)
def test_rules_are_exact(rule, degree):
    for power in range(degree + 1):
        assert_allclose(
            rule[:, 3] @ rule[:, :3] ** power, 2 / (power + 1) / (power + 2)
        )


@pytest.mark.parametrize("gap", [0, 0.0005, 0.005])
def test_close_pairs_against_a_fine_outer_rule(mesh, gap):
    """Triangles of 30 mm that touch, or face each other across a thin layer."""
    other = Mesh(mesh.vertices * (1 + gap / 0.08), mesh.triangles) if gap else mesh
    close = integrate_close_pairs(mesh, other)
    _, nodes, areas = gauss_points(mesh.corners[7], 90)
    for pair in range(close.starts[7], close.starts[8]):
        u = close.columns[pair]
        inner = Mesh(other.corners[u], [[0, 1, 2]])
        parts = [
            np.vstack(layer_potentials(inner, p)) for p in np.array_split(nodes, 64)
        ]
        expected = np.hstack(parts) @ areas
        if other is mesh and u == 7:
            expected[1:] = 0
        assert_allclose(close.values[pair, 0], expected[0], rtol=5e-5)
        assert_allclose(
            close.values[pair, 1:4], expected[1:], atol=2e-5 * mesh.areas[7]
        )


def test_operators_have_the_spheres_eigenvalues():
    """On a unit sphere, order n gives S = 1/(2n+1), D = -S/2 and N = -n(n+1) S."""
    head = mc.make_bem_solution(small_head(3))._conductor.head
    unknowns, mesh = Unknowns.of(head), head.meshes[0]
    x = np.zeros((unknowns.size, 2))
    x[unknowns.potentials[0], 0] = mesh.vertices[:, 0] * mesh.vertices[:, 1]
    x[unknowns.currents[0], 1] = mesh.centroids[:, 0] * mesh.centroids[:, 1]
    norm = 4 * np.pi / 15 * 0.08**6
    expected = [[-6 / 5 / 0.08, -1 / 10], [-1 / 10, 0.08 / 5]]
    assert_allclose(x.T @ (assemble(head) @ x) / norm, expected, rtol=0.04)


@pytest.fixture(scope="module")
def fine_head():
    """Fine enough for three levels of skeletons, with unequal meshes and an inclusion."""
    surfs = [
        mc.template_head(3)[0],
        mc.template_head(4)[2],
        ball(0.02, (0.02, 0, 0.03)),
    ]
    return mc.make_bem_solution(surfs)._conductor


def test_compression_keeps_the_product(fine_head):
    head = fine_head.head
    compressed, dense, unknowns = (
        assemble(head),
        assemble(head, accuracy=0),
        Unknowns.of(head),
    )
    assert dense.extended_size == dense.size < compressed.extended_size
    assert compressed.nbytes < 0.8 * dense.nbytes
    rows = slice(0, unknowns.n_potentials), slice(unknowns.n_potentials, None)
    for columns in rows:
        x = np.zeros((dense.size, 4))
        x[columns] = np.random.default_rng(0).normal(size=x[columns].shape)
        for part in rows:
            exact = (dense @ x)[part]
            assert np.linalg.norm(
                (compressed @ x)[part] - exact
            ) < 5e-5 * np.linalg.norm(exact)


def test_expansion_equals_the_product(fine_head):
    matrix = fine_head.discretization.assembled()
    half = np.zeros((matrix.size,) * 2, np.float32)

    def add(rows, columns, block):
        half[np.ix_(rows, columns)] += block

    matrix.expand(add)
    x = np.random.default_rng(0).normal(size=(matrix.size, 3)).astype(np.float32)
    error = np.linalg.norm(half @ x + half.T @ x - matrix @ x)
    assert error < 1e-6 * np.linalg.norm(matrix @ x)


def test_dual_matrices_against_an_explicit_barycentric_mesh(mesh):
    nodes, sixths, values = (
        {},
        [],
        sparse.lil_array((6 * mesh.n_triangles, mesh.n_triangles)),
    )
    for t, corners in enumerate(mesh.triangles.tolist()):
        for a in corners:
            for b in set(corners) - {a}:
                keys = frozenset([a]), frozenset([a, b]), frozenset(corners)
                sixths.append([nodes.setdefault(key, len(nodes)) for key in keys])
                for key in keys:
                    values[nodes[key], t] = 1
    fine = Mesh([mesh.vertices[list(key)].mean(axis=0) for key in nodes], sixths)
    hats = values.toarray()[: len(nodes)]
    hats /= hats.sum(axis=1, keepdims=True)
    expected = hats.T @ surface_matrices.laplacian(fine) @ hats
    assert_allclose(
        surface_matrices.dual_laplacian(mesh).toarray(), expected, atol=1e-12
    )
    integrals = hats[fine.triangles].mean(axis=1) * fine.areas[:, None]
    expected = integrals.reshape(mesh.n_triangles, 6, -1).sum(axis=1).T
    assert_allclose(surface_matrices.mixed_gram(mesh).toarray(), expected, atol=1e-16)


def test_primal_matrices_integrate_a_linear_function(mesh):
    x = mesh.vertices[:, 0]
    energy = mesh.areas @ (1 - mesh.normals[:, 0] ** 2)
    assert_allclose(x @ surface_matrices.laplacian(mesh) @ x, energy)
    squares = quadrature.rule_points(mesh, quadrature.DEGREE_2)[..., 0] ** 2
    assert_allclose(
        x @ surface_matrices.gram(mesh) @ x, mesh.areas @ squares.mean(axis=1)
    )


def test_sparse_factor(mesh):
    matrix, b = surface_matrices.mixed_gram(mesh), directions(mesh.n_triangles)
    assert_allclose(matrix @ SparseFactor(matrix, np.float64).solve(b), b, atol=1e-12)


@pytest.mark.parametrize("spread", [10, 1e3, 1e6])
def test_rational_inverse_root(spread):
    constant, weights, poles = inverse_root_fractions(3.0, 3 * spread)
    x = np.geomspace(3, 3 * spread, 1000)
    assert_allclose(
        constant + (weights / (x[:, None] + poles)).sum(axis=1), x**-0.5, rtol=0.1
    )


@pytest.mark.skipif(
    not llvmlite.binding.get_host_cpu_features().get("avx2"),
    reason="reads x86 assembly",
)
@pytest.mark.parametrize(
    "kernel, instructions",
    [
        (triangle.evaluate_triangle, ["vsqrtpd"]),
        (galerkin._product_rule, ["vrsqrt14ps", "vrsqrtps", "vsqrtps"]),
    ],
)
def test_kernels_are_vectorised(small_bem, kernel, instructions):
    mesh = small_bem._conductor.head.meshes[0]
    arguments = (((0.0,) * 3,) * 3, np.zeros(1), 1)
    if kernel is galerkin._product_rule:
        arguments = (
            galerkin.make_elements(mesh, np.zeros(3)),
            0,
            np.zeros(1, np.float32),
        )
    fresh = numba.jit(**kernel.targetoptions)(
        kernel.py_func
    )  # cached code hides its assembly
    signature = tuple(map(numba.typeof, arguments))
    fresh.compile(signature)
    packed = [
        line
        for line in fresh.inspect_asm(signature).splitlines()
        if "ymm" in line or "zmm" in line
    ]
    assert any(name in line for line in packed for name in instructions)
