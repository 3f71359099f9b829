"""Faults are located, and mended where that is safe."""

import copy
import re

import numpy as np
import pytest
from helpers import at_depths, ball, lead_field, percent_error, small_head
from sharing import quick_only

import mne_calderon as mc
from mne_calderon._core.geometry.mesh import Mesh
from mne_calderon._core.geometry.queries import contains, nearest

pytestmark = pytest.mark.usefixtures("shared_matrices")

DIPOLES = at_depths([40, 25], 8, 0.08)


def pushed_out(surfs):
    surfs[0]["rr"][20] *= 86 / 80
    return surfs[0]["rr"][20]


def shifted(surfs):
    axis = surfs[1]["rr"][0] / 0.085
    surfs[1]["rr"] += 0.008 * axis
    return -0.08 * axis


def edges_only(surfs):
    """Flip an edge of the skull, and sink it across the raised edge beneath."""
    inner, outer = surfs[:2]
    a, b, c = outer["tris"][5]
    pair = np.flatnonzero(np.isin(outer["tris"], [a, b]).sum(axis=1) == 2)
    (d,) = np.setdiff1d(outer["tris"][pair], [a, b, c])
    outer["tris"][pair] = [[c, a, d], [d, b, c]]
    inner["rr"][[a, b]] *= 83 / 80
    outer["rr"][[c, d]] *= 82.5 / 85
    assert contains(Mesh(outer["rr"], outer["tris"]), inner["rr"]).all()
    assert not contains(Mesh(inner["rr"], inner["tris"]), outer["rr"]).any()
    return inner["rr"][[a, b]].mean(axis=0)


def touching(surfs):
    surfs[0]["rr"][20] = surfs[1]["rr"][20]
    return surfs[0]["rr"][20]


def missing(surfs, index=0, n_triangles=1):
    surf = surfs[index]
    gone = np.flatnonzero((surf["tris"] == 20).any(axis=1))[:n_triangles]
    place = surf["rr"][surf["tris"][gone]].mean(axis=(0, 1))
    surf["tris"] = np.delete(surf["tris"], gone, axis=0)
    return place


def missing_fan(surfs):
    return missing(surfs, 2, 6)


def dangling(surfs):
    surf = surfs[0]
    a, b, _ = surf["tris"][5]
    surf["rr"] = np.vstack([surf["rr"], 0.9 * surf["rr"][a]])
    surf["tris"] = np.vstack([surf["tris"], [a, b, len(surf["rr"]) - 1]])
    return surf["rr"][surf["tris"][-1]].mean(axis=0)


def repeated(surfs):
    surfs[0]["tris"] = np.vstack([surfs[0]["tris"], surfs[0]["tris"][5, ::-1]])
    return surfs[0]["rr"][surfs[0]["tris"][5]].mean(axis=0)


def flat(surfs, share=0.5):
    """Split a triangle at a point on its own edge."""
    surf, (a, b, c) = surfs[0], surfs[0]["tris"][5]
    surf["rr"] = np.vstack(
        [surf["rr"], (1 - share) * surf["rr"][a] + share * surf["rr"][b]]
    )
    m = len(surf["rr"]) - 1
    surf["tris"] = np.vstack(
        [np.delete(surf["tris"], 5, axis=0), [[a, m, c], [m, b, c], [a, b, m]]]
    )
    return surf["rr"][[a, b]].mean(axis=0)


def needle(surfs):
    return flat(surfs, 1e-5)


def collapsed(surfs):
    return flat(surfs, 0)


def folded(surfs):
    a, b, _ = surfs[0]["tris"][5]
    rr = surfs[0]["rr"]
    rr[[a, b]] = rr[[b, a]]
    return rr[[a, b]].mean(axis=0)


CASES = {
    pushed_out: ("crossing", (0.99, 1.01)),
    shifted: ("crossing", (2.8, 3.2)),
    edges_only: ("crossing", (0.5, 2.5)),
    touching: ("touching", (0, 0.1)),
    missing: ("hole", (20, 30)),
    missing_fan: ("hole", (40, 65)),
    dangling: ("dangling", (15, 30)),
    repeated: ("dangling", (20, 30)),
    flat: ("degenerate", (20, 30)),
    needle: ("degenerate", (20, 30)),
    collapsed: ("degenerate", (20, 40)),
    folded: ("fold", (20, 80)),
}


@pytest.mark.parametrize("spoil", quick_only(CASES, pushed_out, missing, flat))
def test_located_refused_and_repaired(small_bem, cap, spoil):
    kind, size = CASES[spoil]
    surfs = small_head()
    place = 1e3 * spoil(surfs)
    report = mc.check_surfaces(surfs)
    assert not report.ok
    assert {fault.kind for fault in report.faults if fault.fatal} == {kind}
    fault = min(report.faults, key=lambda f: np.linalg.norm(f.position_mm - place))
    at_a_vertex = spoil in (pushed_out, shifted, touching)
    assert np.linalg.norm(fault.position_mm - place) < (2 if at_a_vertex else 13)
    assert size[0] <= fault.size_mm <= size[1]
    assert str(fault) in repr(report)
    for function in (mc.make_bem_solution, lambda s: mc.make_bem_model(s, [1, 1, 1])):
        with pytest.raises(ValueError, match=re.escape(str(fault))):
            function(surfs)

    before = copy.deepcopy(surfs)
    repaired, changes = mc.repair_surfaces(surfs, 0.001, return_report=True)
    np.testing.assert_equal(surfs, before)
    assert changes.actions
    after = mc.check_surfaces(repaired)
    assert after.faults == []
    assert min(gap.min() for gap in after.thickness_mm.values()) > 0.99
    errors = percent_error(
        lead_field(repaired, cap, DIPOLES), lead_field(small_bem, cap, DIPOLES)
    )
    assert np.median(errors) < (60 if spoil is shifted else 8)


def test_a_sound_head():
    report = mc.check_surfaces(small_head())
    assert report.ok and not report.faults
    np.testing.assert_allclose(
        report.thickness_mm["surface 0", "surface 1"], 5, rtol=0.03
    )
    assert 0.95 < report.quality["surface 2"].min() < 1
    repaired, changes = mc.repair_surfaces(small_head(), return_report=True)
    assert changes.actions == []
    np.testing.assert_array_equal(
        [s["rr"] for s in repaired], [s["rr"] for s in small_head()]
    )


def test_every_fault_is_reported():
    surfs = small_head()
    pushed_out(surfs), dangling(surfs), missing(surfs, 2)
    surfs[0]["rr"][100] *= 87 / 80
    assert sorted(f.kind for f in mc.check_surfaces(surfs).faults) == [
        "crossing",
        "crossing",
        "dangling",
        "hole",
    ]


def test_side_by_side_surfaces():
    axis = small_head()[0]["rr"][0] / 0.08
    left, right = (
        ball(0.02, -0.02 * axis, name="left"),
        ball(0.02, 0.02 * axis, name="right"),
    )
    with pytest.raises(ValueError, match="'right' and 'left' touch or share edges"):
        mc.make_bem_model([*small_head(), left, right], [1] * 5)
    with pytest.raises(ValueError, match="touch or share edges"):
        mc.make_bem_solution([*small_head(), small_head()[0]])
    overlapping = [*small_head(), left, ball(0.02, 0.018 * axis)]
    assert mc.check_surfaces(overlapping).faults[0].size_mm == pytest.approx(2, abs=0.1)
    assert mc.check_surfaces(mc.repair_surfaces(overlapping)).ok
    with pytest.raises(ValueError, match="no surface around both"):
        mc.make_bem_solution([left, ball(0.02, 0.05 * axis)])


@pytest.mark.parametrize("distance", [0.025, 0.02])
def test_two_bodies_in_one_surface(distance):
    axis = small_head()[0]["rr"][0] / 0.08
    a, b = ball(0.02, -distance * axis), ball(0.02, distance * axis)
    both = dict(
        a,
        rr=np.vstack([a["rr"], b["rr"]]),
        tris=np.vstack([a["tris"], b["tris"] + 162]),
    )
    assert "pieces" in [fault.kind for fault in mc.check_surfaces([both]).faults]
    with pytest.raises(ValueError, match="not safe to repair"):
        mc.repair_surfaces([both])


def test_a_pinched_surface():
    surf = ball(0.05)
    opposite = np.argmin(surf["rr"] @ surf["rr"][0])
    surf["rr"][[0, opposite]] = 0
    assert "non-manifold" in [fault.kind for fault in mc.check_surfaces([surf]).faults]


def test_a_large_hole_is_not_patched():
    surfs = small_head()
    scalp = surfs[2]
    scalp["tris"] = scalp["tris"][scalp["rr"][scalp["tris"], 2].mean(axis=1) < 0.05]
    with pytest.raises(ValueError, match="not safe to repair(.|\n)*hole"):
        mc.repair_surfaces(surfs)
    with pytest.raises(ValueError, match="min_thickness is in metres"):
        mc.repair_surfaces(surfs, min_thickness=1)


@pytest.mark.parametrize("tilt", [0, 0.3])
@pytest.mark.parametrize("level", [-0.07, -0.055])
def test_an_open_neck_is_capped(level, tilt):
    scalp = ball(0.1, ico=3)
    heights = (scalp["rr"] @ [0, tilt, 1])[scalp["tris"]].mean(axis=1) / np.hypot(
        1, tilt
    )
    scalp["tris"] = scalp["tris"][heights > level]
    repaired, changes = mc.repair_surfaces([ball(0.04), scalp], return_report=True)
    assert (
        "capped the neck" in repr(changes) and mc.check_surfaces(repaired).faults == []
    )
    kept = scalp["rr"][np.unique(scalp["tris"])]
    np.testing.assert_array_equal(repaired[1]["rr"][: len(kept)], kept)
    added = repaired[1]["rr"][len(kept) :] @ [0, tilt, 1] / np.hypot(1, tilt)
    assert (level - 0.02 < added).all() and (added < level).all()


def test_crumbs_are_dropped():
    surfs, crumb = small_head(), ball(0.003, (0.1, 0, 0), ico=0)
    surfs[2]["tris"] = np.vstack([surfs[2]["tris"], crumb["tris"] + 162])
    surfs[2]["rr"] = np.vstack([surfs[2]["rr"], crumb["rr"]])
    repaired, changes = mc.repair_surfaces(surfs, return_report=True)
    assert "removed 1 small separate piece" in repr(changes)
    np.testing.assert_array_equal(repaired[2]["rr"], small_head()[2]["rr"])


def test_a_hairline_gap_draws_a_warning():
    surfs = small_head()
    surfs[0]["rr"][20] *= 84.95 / 80
    with pytest.warns(RuntimeWarning, match="only 0.05 mm apart"):
        mc.make_bem_solution(surfs)


def test_refinement_is_checked_for_crossings():
    coarse = ball(0.08, ico=1)
    fine = Mesh(1.004 * coarse["rr"], coarse["tris"])
    fine.vertices[fine.triangles[0, 0]] *= 1.3  # a spike, beside which the spline dips
    fine = dict(coarse, rr=fine.vertices)
    assert mc.check_surfaces([coarse, fine]).ok
    with pytest.raises(ValueError, match="refine=1(.|\n)*cross to a depth"):
        mc.make_bem_solution([coarse, fine], refine=1)


@pytest.mark.parametrize("vertex", [100, 1500, 2400])
@pytest.mark.slow
def test_repair_on_the_sample_head_is_local(sample_model, vertex):
    surfs = copy.deepcopy(sample_model(4))
    skull, point = Mesh(surfs[1]["rr"], surfs[1]["tris"]), surfs[2]["rr"][vertex]
    found = nearest(skull, point[None])
    point[:] = (
        skull.points_at(found.triangles, found.weights)[0]
        + 1e-3 * skull.normals[found.triangles[0]]
    )
    (fault,) = mc.check_surfaces(surfs).faults
    assert fault.surfaces == ("inner_skull", "outer_skull")
    assert fault.size_mm == pytest.approx(1, abs=0.05)
    repaired, changes = mc.repair_surfaces(surfs, return_report=True)
    assert mc.check_surfaces(repaired).faults == []
    for old, new in zip(surfs, repaired):
        shifts = np.linalg.norm(new["rr"] - old["rr"], axis=1)
        np.testing.assert_allclose(changes.displacement_mm[new["name"]], 1e3 * shifts)
        assert shifts.max() < 0.0015
        assert not shifts[np.linalg.norm(old["rr"] - point, axis=1) > 0.02].any()


@pytest.mark.parametrize(
    "spoil, kind",
    [(missing, "hole"), (dangling, "dangling"), (flat, "degenerate"), (folded, "fold")],
)
@pytest.mark.slow
def test_own_faults_on_the_sample_head(sample_model, spoil, kind):
    surfs = copy.deepcopy(sample_model(4))
    place = 1e3 * spoil(surfs)
    fault = mc.check_surfaces(surfs).faults[0]
    assert (fault.kind, fault.surfaces) == (kind, ("outer_skin",))
    assert np.linalg.norm(fault.position_mm - place) < 10
    assert mc.check_surfaces(mc.repair_surfaces(surfs)).ok


def test_a_hole_raises_no_false_crossings(sample_model):
    for index in range(3):
        surfs = copy.deepcopy(sample_model(3))
        surfs[index]["tris"] = surfs[index]["tris"][
            ~np.isin(surfs[index]["tris"], [50, 200, 400]).any(axis=1)
        ]
        assert {fault.kind for fault in mc.check_surfaces(surfs).faults} == {"hole"}


def test_coincident_surfaces_are_not_repaired():
    with pytest.raises(
        ValueError, match="not safe to repair.*\n.*touch or share edges"
    ):
        mc.repair_surfaces([*small_head(), small_head()[0]])
