import copy

import numpy as np
import pytest
from helpers import (
    at_depths,
    ball,
    directions,
    electrodes,
    lead_field,
    percent_error,
    small_head,
    spiral,
)
from scipy.spatial import KDTree
from sharing import quick_only

import mne_calderon as mc
from mne_calderon._adapter.model.dicts import read_model
from mne_calderon.analytic import sphere_surfaces

pytestmark = pytest.mark.usefixtures("shared_matrices")


def volumes(model):
    head = (
        read_model(model).head
        if "inside" in model[0]
        else mc.make_bem_solution(model)._solver.conductor.head
    )
    return {name: head.outline([i]).volume for i, name in enumerate(head.names)}


@pytest.mark.slow
def test_against_finite_elements(data_file):
    reference = np.load(data_file("reference/holed-sphere-eeg.npz"))
    spheres = sphere_surfaces((0.08, 0.086, 0.092), (0.33, 0.01, 0.43), 4)
    model = mc.add_skull_opening(spheres, [0, 0, 0.092], 0.083 * np.sin(np.radians(10)))
    gain = lead_field(model, electrodes(reference["pos"]), reference["rr"])
    assert np.median(percent_error(gain, reference["gain"])) < 0.5


@pytest.mark.parametrize("radius", quick_only([0.001, 0.004, 0.012, 0.03, 0.06], 0.012))
@pytest.mark.parametrize("ico", [2, pytest.param(3, marks=pytest.mark.slow)])
def test_any_size_anywhere_is_sound_local_and_of_the_right_volume(radius, ico):
    template = mc.template_head(ico)
    before, skull = copy.deepcopy(template), template[1]["rr"]
    high = skull[skull[:, 2] > 0.02]
    center = high[np.random.default_rng(round(1e3 * radius)).integers(len(high))]
    model = mc.add_skull_opening(template, center, radius, 1.0)
    np.testing.assert_equal(template, before)
    report = mc.check_surfaces(model)
    assert not report.faults
    assert min(quality.min() for quality in report.quality.values()) > 0.05
    old, new = (np.vstack([s["rr"] for s in m]) for m in (template, model))
    changed = new[KDTree(old).query(new)[0] > 0]
    assert np.linalg.norm(changed - center, axis=1).max() < 1.3 * radius + 0.4 / 2**ico

    spheres, up = small_head(ico), directions(1, round(1e3 * radius))[0]
    plug = volumes(mc.add_skull_opening(spheres, 0.09 * up, radius, 1.0))["opening"]
    share = (1 - np.sqrt(1 - (radius / 0.0825) ** 2)) / 2
    assert plug == pytest.approx(share * 4 / 3 * np.pi * (0.085**3 - 0.08**3), rel=0.07)


@pytest.mark.slow
def test_an_opening_of_bone_changes_nothing(cap):
    dipoles, spheres = at_depths([40, 20], 5, 0.08), small_head(3)
    model = mc.add_skull_opening(spheres, [0, 0.05, 0.07], 0.02, 0.006)
    gains = [lead_field(m, cap, dipoles) for m in (model, spheres)]
    assert np.median(percent_error(*gains)) < 0.3


@pytest.mark.slow
def test_outlines_and_repeats():
    model = mc.template_head(3)
    diamond = [[0.02, 0.02, 0.07], [0, 0.05, 0.06], [-0.02, 0.02, 0.07], [0, 0, 0.08]]
    hook = [
        [0.06, y, z]
        for y, z in [
            (-0.05, 0),
            (0, 0),
            (0, 0.02),
            (-0.03, 0.02),
            (-0.03, 0.05),
            (-0.05, 0.05),
        ]
    ]
    whole = volumes(model)
    model = mc.add_skull_opening(model, diamond, conductivity=0.3)
    assert volumes(
        mc.add_skull_opening(mc.template_head(3), diamond[::-1], None, 0.3)
    ) == pytest.approx(volumes(model), rel=1e-3)
    model = mc.add_skull_opening(model, hook, conductivity=0)
    with pytest.warns(RuntimeWarning, match="keeps the tissue or filling"):
        model = mc.add_skull_opening(model, [0.015, 0.02, 0.075], 0.012)
    assert mc.check_surfaces(model).ok
    parts = volumes(model)
    assert sum(parts.values()) == pytest.approx(sum(whole.values()), rel=1e-3)
    assert parts["outer_skin"] > whole["outer_skin"] + 5e-7
    bem = mc.make_bem_solution(model).with_conductivity({"skull": 0.01})
    assert dict(zip(bem.names, bem.conductivity)) == dict(
        {"opening 2": 0}, outer_skin=0.3, outer_skull=0.01, inner_skull=0.3, opening=0.3
    )


def test_a_plate_over_a_burr_hole_says_what_it_leaves():
    top = [0, 0, 0.085]
    drilled = mc.add_skull_opening(small_head(), top, 0.01)
    assert mc.check_surfaces(mc.add_skull_opening(drilled, top, 0.02)).ok
    with pytest.warns(RuntimeWarning, match="^2[3-7] % of the opening has no bone"):
        mc.add_skull_opening(drilled, top, 0.02, 0)


@pytest.mark.parametrize(
    "height, host, expected",
    [(0.01, "brain", "skull"), (0.078, "brain", "skull"), (0.0915, "scalp", "opening")],
)
@pytest.mark.slow
def test_bone_beyond_the_brain_is_spared(height, host, expected):
    """An island of bone lies on the hole's axis."""
    spheres = sphere_surfaces((0.083, 0.088, 0.095), (0.33, 0.01, 0.43), 3)
    surfs = [*spheres, ball(0.002, (0, 0, height), ico=1)]
    sides = ("brain", "skull"), ("skull", "scalp"), ("scalp", "air"), ("skull", host)
    patches = [
        dict(rr=s["rr"], tris=s["tris"], inside=inside, outside=outside)
        for s, (inside, outside) in zip(surfs, sides)
    ]
    whole = mc.make_bem_model(patches, dict(brain=0.33, skull=0.01, scalp=0.43))
    head = read_model(mc.add_skull_opening(whole, [0, 0, 0.09], 0.012, 1.0)).head
    found = head.locate(np.array([[0, 0, 0.0855], [0, 0, height]]))
    assert [head.names[i] for i in found] == ["opening", expected]


@pytest.mark.slow
def test_all_layers_of_bone_are_cut_but_not_fat_and_sources_stay():
    radii = 0.07, 0.073, 0.075, 0.078, 0.08, 0.084, 0.087, 0.092
    sigmas = 0.33, 1.79, 0.006, 0.03, 0.007, 0.35, 0.04, 0.43
    model = mc.add_skull_opening(
        sphere_surfaces(radii, sigmas, 3), 0.08 * spiral(1)[0], 0.015
    )
    head = read_model(model).head
    found = head.locate(np.outer(np.subtract(radii, 0.001), spiral(1)[0]))
    assert [int(head.names[i][-1]) for i in found] == [0, 1, 5, 5, 5, 5, 6, 7]
    assert sorted(model[0]["sources"]) == ["surface 0", "surface 1"]


@pytest.mark.parametrize(
    "arguments, message",
    [
        (([0, 0, 85], 0.01), "from the skull.*metres"),
        (([0, 0, 0], 0.01), "from the skull"),
        (([0, 0, 0.085], 10), "too wide.*metres"),
        (([0, 0, 0.085], 0), "radius must be"),
        (([0, 0, 0.085],), "one point and a radius"),
        (([0, 0, np.nan], 0.01), "finite"),
        (([0, 0, 0.085], 0.01, -1), "positive"),
        ((0.085 * np.array([[0, 0, 1], [0.1, 0, 1], [0.2, 0, 1]]),), "no area"),
        (
            ([[0, 0, 0.085], [0.03, 0.02, 0.08], [0.03, 0, 0.08], [0, 0.01, 0.085]],),
            "crosses itself",
        ),
    ],
)
def test_nonsense_is_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        mc.add_skull_opening(small_head(), *arguments)


def test_a_head_with_no_skull():
    with pytest.raises(ValueError, match="is a skull"):
        mc.add_skull_opening(small_head()[:1], [0, 0, 0.08], 0.01)
