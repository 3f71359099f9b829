"""Kernels and matrices against brute force."""

import llvmlite.binding
import numba
import numpy as np
import pytest
from helpers import ball, directions, irregular_sphere, small_head
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.linalg import block_diag

import mne_calderon as mc
from mne_calderon._core.formulation.half_power import inverse_root_fractions
from mne_calderon._core.geometry.mesh import Mesh, join
from mne_calderon._core.geometry.topology import orient
from mne_calderon._core.operators import (
    elementary,
    expansions,
    galerkin,
    quadrature,
    surface_matrices,
    triangle,
)
from mne_calderon._core.operators.close_pairs import integrate_close_pairs
from mne_calderon._core.operators.clusters import bisect
from mne_calderon._core.operators.fineness import EXACT
from mne_calderon._core.operators.gradients import WIDTH, LayerGradients
from mne_calderon._core.operators.head_operators import Operators
from mne_calderon._core.operators.hierarchical import multiply
from mne_calderon._core.operators.potentials import (
    SingleLayers,
    layer_potentials,
)
from mne_calderon._core.runtime.small_products import add_product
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
    log_ratio = numba.njit(lambda a, b: elementary.log_ratio(a, b))
    arctan2 = numba.njit(lambda y, x: elementary.arctan2(y, x))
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
    layers = LayerGradients(mesh, np.eye(mesh.n_vertices + mesh.n_triangles))
    found = np.hstack([layers.of(layers.rows, some) for some in np.split(points, 2)])
    gradients = np.split(found.transpose(2, 0, 1), [mesh.n_vertices])[::-1]
    for axis, step in enumerate(1e-6 * np.eye(3)):
        ahead, behind = (layer_potentials(mesh, points + s) for s in (step, -step))
        for layer in range(2):
            slope = (ahead[layer] - behind[layer]) / 2e-6
            error = np.linalg.norm(gradients[layer][:, axis] - slope, axis=0)
            assert (error < 2e-4 * np.linalg.norm(slope, axis=0)).all()


@pytest.mark.parametrize("shape", ["ball", "sheet", "one place"])
def test_many_points_share_their_far_field(shape, monkeypatch):
    """Random densities are the hardest, since nothing in them cancels."""
    surf, rng = ball(0.08, ico=4), np.random.default_rng(0)
    mesh = Mesh(surf["rr"], surf["tris"])
    size = mesh.n_vertices + mesh.n_triangles
    layers = LayerGradients(mesh, rng.normal(size=(size, 3)) + [0, 0, 3])
    radii = {"ball": 0.078 * rng.random((20_000, 1)) ** (1 / 3), "sheet": 0.078}
    points = radii.get(shape, 0) * directions(20_000) + [0, 0, 0.001]
    checked = rng.choice(len(points), WIDTH)
    expected, found = layers.of(layers.rows, points[checked]), np.zeros((3, 20_000, 3))
    counts, direct = [], layers.of
    monkeypatch.setattr(
        layers,
        "of",
        lambda rows, at: counts.append(len(rows) * len(at)) or direct(rows, at),
    )
    for branch in expansions.branches(
        layers, points, np.arange(len(points)), EXACT.reach
    ):
        for members, values in branch.gradients():
            found[:, members] = values
    errors = np.linalg.norm(found[:, checked] - expected, axis=(0, 2))
    errors /= np.linalg.norm(expected, axis=(0, 2))
    assert np.median(errors) < 3e-5 and errors.max() < 3e-4
    assert sum(counts) < 0.5 * size * len(points)


@pytest.mark.parametrize(
    "rule, degree",
    [
        (quadrature.DEGREE_2, 2),
        (quadrature.DEGREE_4, 4),
        (quadrature.edge_graded(5, 7), 3),
    ],
)
def test_rules_are_exact(rule, degree):
    for power in range(degree + 1):
        assert_allclose(
            rule[:, 3] @ rule[:, :3] ** power, 2 / (power + 1) / (power + 2)
        )


@pytest.mark.parametrize("gap", [0, 0.0005, 0.005])
def test_close_pairs_against_a_fine_outer_rule(mesh, gap):
    """Triangles of 30 mm that touch, or face each other across a thin layer."""
    other = Mesh(mesh.vertices * (1 + gap / 0.08), mesh.triangles)
    both = join([mesh, other]) if gap else mesh
    close = integrate_close_pairs(both, np.zeros((both.n_triangles, 2), int))
    _, nodes, areas = gauss_points(mesh.corners[7], 90)
    for pair in range(close.starts[7], close.starts[8]):
        u = close.columns[pair]
        if gap and u < mesh.n_triangles:
            continue
        inner = Mesh(both.corners[u], [[0, 1, 2]])
        parts = [
            np.vstack(layer_potentials(inner, p)) for p in np.array_split(nodes, 64)
        ]
        expected = np.hstack(parts) @ areas
        if u == 7:
            expected[1:] = 0
        mine, mirrored = close.values[[pair, close.mirrors[pair]]]
        assert_allclose((mine[0] + mirrored[0]) / 2, expected[0], rtol=5e-5)
        assert_allclose(mirrored[1:], expected[1:], atol=2e-5 * mesh.areas[7])


def test_quick_single_layers_match_the_exact_ones(mesh):
    points = directions(100) * np.linspace(0.081, 0.5, 100)[:, None]
    for some in (points[:50], points[50:]):
        exact = layer_potentials(mesh, some)[0]
        assert_allclose(SingleLayers(mesh).at(some, np.eye(50)), exact, rtol=5e-5)


@pytest.mark.parametrize("n_rows", [1, 5, 6, 7, 23])
@pytest.mark.parametrize("transposed", [False, True])
def test_small_products(n_rows, transposed):
    rng = np.random.default_rng(n_rows)
    block, x, y = (
        rng.normal(size=shape).astype(np.float32)
        for shape in ((n_rows, 9), (3, 20, 16), (3, 30, 16))
    )
    expected = y.copy()
    expected[:, 2 : 2 + n_rows] += block @ x[:, 4:13]
    values = np.r_[np.float32(7), block.ravel("F" if transposed else "C")]
    steps = (1, n_rows) if transposed else (9, 1)
    add_product(values, 1, steps, x, (4, 13), y, (2, 2 + n_rows), values.ctypes.data)
    assert_allclose(y, expected, atol=1e-5)


def product(matrix, x):
    """Multiply by a domain's matrix; x has rows for its vertices, then its triangles."""
    (given, result), scales = matrix.new_slabs(x.shape[1]), matrix.scales[:, None]
    given[0, : len(matrix.order), : x.shape[1]] = scales * x[matrix.order]
    multiply(matrix, given, result)
    y = np.zeros(x.shape)
    y[matrix.order] = scales * result[0, : len(matrix.order), : x.shape[1]]
    return y


def test_operators_have_the_spheres_eigenvalues():
    """On a unit sphere, order n gives S = 1/(2n+1), D = -S/2 and N = -n(n+1) S."""
    operators = mc.make_bem_solution(small_head(3))._solver.operators
    mesh = operators.head.domains[0].mesh
    x = block_diag(*(p[:, :1] * p[:, 1:2] for p in (mesh.vertices, mesh.centroids)))
    norm = 4 * np.pi / 15 * 0.08**6
    expected = [[-6 / 5 / 0.08, -1 / 10], [-1 / 10, 0.08 / 5]]
    assert_allclose(x.T @ product(operators.matrices[0], x) / norm, expected, rtol=0.04)


@pytest.mark.slow
def test_compression_keeps_the_product():
    """Fine enough for several levels of skeletons, with unequal meshes and an inclusion."""
    surfs = [
        mc.template_head(3)[0],
        mc.template_head(4)[2],
        ball(0.02, (0.02, 0, 0.03)),
    ]
    operators = mc.make_bem_solution(surfs)._solver.operators
    head = operators.head
    for index, dense in enumerate(
        Operators(head, EXACT._replace(accuracy=0)).assembled([0, 1])
    ):
        compressed, mesh = operators.matrices[index], head.domains[index].mesh
        assert len(dense.transfers) == 0 < len(compressed.transfers)
        assert sum(a.nbytes for a in compressed.arrays) < 0.5 * sum(
            a.nbytes for a in dense.arrays
        )
        # Scaled as the diagonal blocks are, since D nearly vanishes on a smooth surface.
        size = mesh.radii.mean()
        scales = np.repeat(
            [size**-0.5, size**-1.5], [mesh.n_vertices, mesh.n_triangles]
        )
        x = scales[:, None] * np.random.default_rng(0).normal(size=(len(scales), 4))
        exact, quick = (scales[:, None] * product(m, x) for m in (dense, compressed))
        assert np.linalg.norm(quick - exact) < 5e-5 * np.linalg.norm(exact)


@pytest.mark.slow
def test_a_large_surface_is_assembled_once_for_both_sides():
    """Two folded bodies in a ball, one of them hollow, against each domain uncompressed."""
    bodies = [ball(0.03, (x, 0, 0), ico=3) for x in (-0.04, 0.04)]
    for body in bodies:
        body["rr"] += 0.002 * np.sin(300 * body["rr"][:, ::-1])
    surfs = [ball(0.09, sigma=1), *bodies, ball(0.01, (0.04, 0, 0), sigma=1, ico=1)]
    operators = mc.make_bem_solution(surfs)._solver.operators
    assert len({id(matrix.values) for matrix in operators.matrices.values()}) == 2
    for index, shared in operators.matrices.items():
        (dense,) = Operators(operators.head, EXACT._replace(accuracy=0)).assembled(
            [index]
        )
        scales = np.ones((dense.order.max() + 1, 1))
        scales[dense.order, 0] = dense.scales
        x = np.random.default_rng(0).normal(size=(len(scales), 4))
        exact, found = (product(m, x / scales) / scales for m in (dense, shared))
        assert np.linalg.norm(found - exact) < 5e-5 * np.linalg.norm(exact)


@pytest.mark.parametrize("n_points, n_leaves", [(1, 1), (37, 5), (400, 64), (90, 90)])
def test_a_tree_halves_along_principal_axes(n_points, n_leaves):
    rng = np.random.default_rng(0)
    turn = np.linalg.qr(rng.normal(size=(3, 3)))[0]
    line = rng.permutation(n_points)[:, None] // 2 * turn[0]  # each point twice
    order, clusters = bisect(line, n_leaves)
    assert sorted(order) == list(range(n_points))
    sizes = [c.span.stop - c.span.start for c in clusters if not c.children]
    assert len(sizes) == n_leaves and max(sizes) - min(sizes) <= 1
    for cluster in clusters:
        assert_allclose(
            cluster.center, line[order[cluster.span]].mean(axis=0), atol=1e-9
        )
        if cluster.children:
            a, b = (line[order[c.span]] @ turn[0] for c in cluster.children)
            assert a.max() <= b.min() + 1e-9 or b.max() <= a.min() + 1e-9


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
    mesh = small_bem._solver.conductor.head.scalp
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
