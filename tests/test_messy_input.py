"""Inputs that are untidy but right, and inputs that make no sense."""

import mne
import numpy as np
import pytest
from helpers import (
    at_depths,
    directions,
    electrodes,
    irregular_sphere,
    lead_field,
    magnetometers,
    percent_error,
    small_head,
    spiral,
    torus,
)
from scipy.spatial.transform import Rotation
from sharing import quick_only

import mne_calderon as mc
from mne_calderon.analytic import sphere_potential, sphere_surfaces

pytestmark = pytest.mark.usefixtures("shared_matrices")

DIPOLES = at_depths([40, 15], 8, 0.08)


def renumbered(surf, rng):
    order = rng.permutation(len(surf["rr"]))
    tris = rng.permutation(np.argsort(order)[surf["tris"]])
    return dict(surf, rr=surf["rr"][order], tris=rng.permuted(tris, axis=1))


def read_only(array):
    array = array.copy()
    array.flags.writeable = False
    return array


UNTIDY = {
    "reversed winding": lambda s: dict(s, tris=s["tris"][:, ::-1]),
    "mixed winding and order": lambda s: renumbered(s, np.random.default_rng(0)),
    "unused vertices": lambda s: dict(
        s, rr=np.vstack([[[9.0, 9, 9]], s["rr"]]), tris=s["tris"] + 1
    ),
    "triangle soup": lambda s: dict(
        s,
        rr=s["rr"][s["tris"]].reshape(-1, 3),
        tris=np.arange(s["tris"].size).reshape(-1, 3),
    ),
    "float32": lambda s: dict(
        s, rr=s["rr"].astype(">f4"), tris=s["tris"].astype(np.uint16)
    ),
    "Fortran order": lambda s: dict(
        s, rr=np.asfortranarray(s["rr"]), tris=np.asfortranarray(s["tris"])
    ),
    "read-only": lambda s: dict(s, rr=read_only(s["rr"]), tris=read_only(s["tris"])),
    "lists": lambda s: dict(s, rr=s["rr"].tolist(), tris=s["tris"].tolist()),
}


@pytest.mark.parametrize(
    "kind", quick_only(UNTIDY, "mixed winding and order", "triangle soup", "read-only")
)
def test_untidy_surfaces_give_the_same_lead_field(small_bem, cap, kind):
    surfs = [UNTIDY[kind](small_head()[i]) for i in (1, 2, 0)]
    assert (
        percent_error(
            lead_field(surfs, cap, DIPOLES), lead_field(small_bem, cap, DIPOLES)
        ).max()
        < 0.002
    )


@pytest.mark.slow
def test_untidy_sample_head(data, sample_model, sample_info, sample_trans):
    reference = np.load(data / "reference/openmeeg-sample-ico3-eeg.npz")
    surfs = [
        UNTIDY["triangle soup"](UNTIDY["mixed winding and order"](s))
        for s in sample_model(3)
    ]
    gain = lead_field(
        surfs[::-1], sample_info, reference["rr"], sample_trans, meg=False
    )
    assert percent_error(gain, reference["gain"]).max() < 0.1


@pytest.mark.parametrize("solver", ["direct", "gmres", "cg"])
@pytest.mark.slow
def test_irregular_meshes_of_different_sizes(solver):
    radii, sigmas, points = (0.08, 0.085, 0.092), (0.3, 0.006, 0.3), 0.092 * spiral(12)
    surfs = [
        irregular_sphere(*args)
        for args in zip(radii, sigmas, (900, 500, 700), range(3))
    ]
    gain = lead_field(
        mc.make_bem_solution(surfs, solver=solver), electrodes(points), DIPOLES
    )
    assert (
        np.median(percent_error(gain, sphere_potential(points, DIPOLES, radii, sigmas)))
        < 2
    )


@pytest.mark.parametrize(
    "scale, offset, sigmas",
    [
        (0.5, 0, (0.3, 0.006, 0.3)),
        (1, 100, (0.3, 0.006, 0.3)),
        (1, 0, (0.3, 0.3, 0.3)),
        (1, 0, (0.3, 0.01, 0.01)),
    ],
    ids=["infant", "far from the origin", "homogeneous", "equal neighbours"],
)
@pytest.mark.slow
def test_unusual_heads(scale, offset, sigmas):
    radii, points = scale * np.array([0.087, 0.092, 0.1]), scale * 0.1 * spiral(24)
    surfs = [dict(s, rr=s["rr"] + offset) for s in sphere_surfaces(radii, sigmas, 3)]
    gain = lead_field(surfs, electrodes(points + offset), scale * DIPOLES + offset)
    assert (
        np.median(
            percent_error(
                gain, sphere_potential(points, scale * DIPOLES, radii, sigmas)
            )
        )
        < 1
    )


def test_a_handle_is_solved_with_a_warning(small_bem, cap):
    with pytest.warns(RuntimeWarning, match="'surface 3' has a handle"):
        bem = mc.make_bem_solution([*small_head(), torus(0.02, 0.008, 0.3)])
    points = np.vstack([DIPOLES, [0.02, 0, 0], [0, 0, 0]])
    assert (
        percent_error(
            lead_field(bem, cap, points), lead_field(small_bem, cap, points)
        ).max()
        < 0.1
    )
    (fault,) = mc.check_surfaces(bem).faults
    assert 10 < fault.size_mm < 30
    assert 10 < np.linalg.norm(fault.position_mm) < 30


def spoiled(key, where, value):
    surfs = small_head()
    surfs[1][key] = surfs[1][key].astype(float)
    surfs[1][key][where] = value
    return surfs


@pytest.mark.parametrize(
    "surfs, message",
    [
        (spoiled("rr", 5, np.nan), r"surfs\[1\]\['rr'\] has NaN.*row 5"),
        (spoiled("tris", (7, 0), 162), r"surfs\[1\]\['tris'\].*0 to 161.*row 7"),
        (spoiled("tris", (7, 0), -1), r"surfs\[1\]\['tris'\].*row 7"),
        (spoiled("tris", (7, 0), 0.5), r"surfs\[1\]\['tris'\].*row 7"),
        (
            [dict(s, rr=1e3 * s["rr"]) for s in small_head()],
            "must be in metres.*millimetres",
        ),
        (
            [dict(s, rr=1e-3 * s["rr"]) for s in small_head()],
            "must be in metres.*scaled twice",
        ),
        ([dict(s, rr=s["rr"].T) for s in small_head()], r"shape \(n, 3\)"),
        ([dict(s, coord_frame=4) for s in small_head()], "MRI coordinates"),
        ([dict(rr=s["rr"], tris=s["tris"]) for s in small_head()], "no 'sigma'"),
        *[
            ([dict(s, sigma=x) for s in small_head()], "'sigma'.*positive")
            for x in (-1, np.nan, np.inf)
        ],
        ([dict(s, sigma=0) for s in small_head()], "0 everywhere"),
        ([], "empty"),
    ],
)
def test_nonsense_is_named(surfs, message):
    with pytest.raises(ValueError, match=message):
        mc.make_bem_solution(surfs)


@pytest.mark.parametrize(
    "conductivity", [[0.3, 0.3], [0.3, -1, 0.3], [0.3, np.nan, 0.3], 0.3]
)
def test_wrong_conductivities(conductivity):
    with pytest.raises(ValueError, match="^conductivity must"):
        mc.make_bem_model(small_head(), conductivity)


def deformed(rng):
    """Bumps of about the size of the gaps, so that some heads cross and some do not."""
    surfs = small_head()
    for surf in surfs:
        up = surf["rr"] / np.linalg.norm(surf["rr"], axis=1, keepdims=True)
        bumps = np.exp(8 * (up @ directions(4, rng.integers(1000)).T - 1)) @ rng.normal(
            0, 0.0025, 4
        )
        surf["rr"] = (
            surf["rr"] + bumps[:, None] * up + rng.normal(0, 0.0005, up.shape)
        ) * [0.9, 1.05, 1]
    return surfs


@pytest.mark.slow
def test_random_heads_are_refused_by_name_or_keep_their_invariances():
    refused = []
    for seed in range(14):
        rng = np.random.default_rng(seed)
        surfs = deformed(rng)
        try:
            bem = mc.make_bem_solution(surfs)
        except ValueError as error:
            assert "'surface" in str(error) and "cross to a depth" in str(error)
            refused.append(seed)
            surfs = mc.repair_surfaces(surfs, 0.001)
            bem = mc.make_bem_solution(surfs)
        turn, scale, factor = (
            Rotation.random(random_state=seed).as_matrix(),
            *rng.uniform(0.5, 2, 2),
        )
        shift = rng.normal(0, 0.1, 3)

        def move(points, turn=turn, scale=scale, shift=shift):
            return scale * points @ turn.T + shift

        moved = [
            renumbered(dict(s, rr=move(s["rr"]), sigma=factor * s["sigma"]), rng)
            for s in surfs
        ]
        other = mc.make_bem_solution(
            [moved[i] for i in rng.permutation(3)], solver="gmres", tol=1e-5
        )
        sites, normals = surfs[2]["rr"][:12], directions(12, seed)
        points = 0.7 * DIPOLES
        for first, second, ratio in [
            (electrodes(sites), electrodes(move(sites)), factor),
            (
                electrodes(0.7 * sites, "seeg"),
                electrodes(move(0.7 * sites), "seeg"),
                factor,
            ),
            (
                magnetometers(1.3 * sites, normals),
                magnetometers(move(1.3 * sites), normals @ turn.T),
                1,
            ),
        ]:
            gain = lead_field(other, second, move(points)) @ turn * scale**2 * ratio
            assert (
                percent_error(gain, lead_field(bem, first, points), False).max() < 0.02
            )
    assert 2 < len(refused) < 12


def test_the_transform_turns_the_dipoles_axes(small_bem):
    matrix = mne.transforms.rotation(0.3, -0.5, 1.0) @ mne.transforms.translation(
        0.01, 0, 0.02
    )
    points, turn = 0.092 * spiral(12), matrix[:3, :3]
    info = electrodes(mne.transforms.apply_trans(matrix, points))
    gain = lead_field(small_bem, info, DIPOLES, mne.Transform("mri", "head", matrix))
    assert (
        percent_error(
            gain @ turn, lead_field(small_bem, electrodes(points), DIPOLES)
        ).max()
        < 0.002
    )
