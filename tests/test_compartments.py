import warnings

import numpy as np
import pytest
from helpers import (
    LEFT,
    RIGHT,
    allow_shallow,
    at_depths,
    ball,
    electrodes,
    lead_field,
    percent_error,
    small_head,
    sources,
    spiral,
    two_inclusions,
)

import mne_calderon as mc
from mne_calderon.analytic import sphere_potential, sphere_surfaces

pytestmark = pytest.mark.usefixtures("shared_matrices")

DIPOLES = at_depths([25, 15], 10, 0.08)


@pytest.mark.slow
def test_an_inclusion_like_its_host_changes_nothing(cap):
    points = np.vstack([DIPOLES, LEFT, LEFT + 0.004])
    plain = lead_field(small_head(3), cap, points)
    assert (
        percent_error(
            lead_field([*small_head(3), ball(0.02, LEFT)], cap, points), plain
        ).max()
        < 0.05
    )


@pytest.mark.parametrize("solver", ["direct", "gmres", "cg"])
@pytest.mark.slow
def test_inclusions_and_sources_anywhere_against_openmeeg(solver):
    surfs, points, dipoles, homes, expected = two_inclusions()
    bem = mc.make_bem_solution(surfs, solver=solver)
    errors = percent_error(
        lead_field(bem, electrodes(points), dipoles, compartments="all"), expected
    )
    for home in range(5):
        assert np.median(errors[homes == home]) < 0.1


@pytest.mark.slow
def test_five_layers_in_any_order():
    radii, sigmas = (0.07, 0.075, 0.08, 0.087, 0.092), (0.14, 0.33, 1.79, 0.01, 0.43)
    shuffled = [sphere_surfaces(radii, sigmas, 3)[i] for i in (3, 0, 4, 2, 1)]
    surfs = mc.make_bem_model(
        [(s["rr"], s["tris"]) for s in shuffled], [s["sigma"] for s in shuffled]
    )
    points = 0.092 * spiral(16)
    gain = lead_field(surfs, electrodes(points), DIPOLES[:10])
    assert (
        np.median(
            percent_error(
                gain, sphere_potential(points, DIPOLES[:10], radii, sigmas), False
            )
        )
        < 1
    )


def kept(surfs, radii, **options):
    src = sources(np.outer(radii, small_head()[0]["rr"][0] / 0.08))
    with allow_shallow():
        warnings.filterwarnings("ignore", "Dropped .* sources")  # as these tests intend
        fwd = mc.make_forward_solution(
            electrodes(0.092 * spiral(3)), None, src, surfs, **options
        )
    return [radii[i] for i in fwd["src"][0]["vertno"]]


def test_where_sources_may_lie():
    surfs = sphere_surfaces((0.07, 0.075, 0.085, 0.092), (0.33, 1.79, 0.006, 0.33), 2)
    radii, names = (
        [0.03, 0.068, 0.073, 0.08, 0.088, 0.1],
        ["brain", "csf", "skull", "scalp"],
    )
    bem = mc.make_bem_solution(
        mc.make_bem_model(surfs, [s["sigma"] for s in surfs], names=names)
    )
    assert kept(bem, radii) == [0.03, 0.068, 0.073]
    assert kept(bem.with_conductivity({"skull": 1.0}), radii) == [0.03, 0.068, 0.073]
    assert kept(bem, radii, mindist=3) == [0.03, 0.068]
    assert kept(bem, radii, compartments="brain", mindist=3) == [0.03]
    assert kept(bem, radii, compartments=["brain", 3]) == [0.03, 0.068, 0.088]
    assert kept(bem, radii, compartments="all") == radii[:-1]
    with pytest.raises(ValueError, match="compartments has 'eye'.*'csf'"):
        kept(bem, radii, compartments=["eye"])
    surfs[0]["name"] = "inner_skull"
    assert kept(surfs, radii) == [0.03, 0.068]


def test_a_spongy_skull_is_all_skull():
    surfs = sphere_surfaces(
        (0.07, 0.075, 0.08, 0.085, 0.092), (0.33, 0.006, 0.03, 0.006, 0.43), 2
    )
    assert kept(surfs, [0.03, 0.073, 0.078, 0.083]) == [0.03]


def test_two_hemispheres_count_but_not_the_eyes(cap):
    eye = np.array([0, 0.06, 0])
    surfs = [
        *small_head()[1:],
        ball(0.03, 1.4 * LEFT),
        ball(0.03, 1.4 * RIGHT),
        ball(0.01, eye, 1.5),
    ]
    fwd = mc.make_forward_solution(cap, None, sources([LEFT, eye, RIGHT, -eye]), surfs)
    assert fwd["src"][0]["vertno"].tolist() == [0, 2]


def test_conductivity_by_name(sample_bem):
    assert sample_bem.with_conductivity(
        {"skull": 0.01, "inner_skull": 0.4}
    ).conductivity.tolist() == [0.3, 0.01, 0.4]
    for wrong in ([0.3, 0.3], {"bone": 0.1}, {"skull": -1}):
        with pytest.raises(ValueError, match="conductivity"):
            sample_bem.with_conductivity(wrong)
    with pytest.warns(RuntimeWarning, match="0.33 S/m for the scalp"):
        sample_bem.with_conductivity([0.33, 0.01, 0.43])


def test_brain_never_means_the_csf():
    names = ["pial", "inner_skull", "outer_skull", "outer_skin"]
    surfs = mc.make_bem_model(
        [ball(0.07), *small_head()], [0.3, 1.79, 0.006, 0.3], names=names
    )
    with pytest.raises(ValueError, match="'brain'.*'pial'"):
        mc.make_bem_solution(surfs).with_conductivity({"brain": 0.33})


def test_fat_is_not_the_skull():
    surfs = sphere_surfaces(
        (0.07, 0.077, 0.084, 0.088, 0.092), (0.33, 0.01, 0.35, 0.04, 0.43), 2
    )
    assert kept(surfs, [0.03, 0.073, 0.08]) == [0.03]
