"""What is wrong with patches is refused, with its place."""

import re

import numpy as np
import pytest
from patched_heads import HOLED, band, holed_sphere, inclusion, patch, ringed_sphere

import mne_calderon as mc

TOP = np.array([0, 0, 83.0])


def no_wall(patches):
    del patches[2]
    return TOP


def missing_triangle(patches):
    gone, patches[0]["tris"] = patches[0]["tris"][0], patches[0]["tris"][1:]
    return 1e3 * patches[0]["rr"][gone].mean(axis=0)


def finer_wall(patches):
    ring = ringed_sphere(0.1, np.radians(20))[3]
    patches[2] = patch(*band(ring, [0.08, 0.086]), "scalp", "skull")
    return TOP


def wrong_name(patches):
    patches[1]["outside"] = "skull"
    return TOP


def through_the_scalp(patches):
    patches[3]["rr"][-1] *= 1.1
    return [0, 0, -92]


def crossing_inclusion(patches):
    patches.append(inclusion(0.01, (0.075, 0, 0), "skull", "brain"))
    return [80, 0, 0]


def inclusion_in_another_tissue(patches):
    patches.append(inclusion(0.01, (0.03, 0, 0), "skull", "scalp"))
    return [30, 0, 0]


def second_body(patches):
    patches.append(inclusion(0.01, (0.2, 0, 0), "scalp", "air"))
    return [200, 0, 0]


def given_three_times(patches):
    patches += [patches[2]] * 2
    return TOP


@pytest.mark.parametrize(
    "spoil, kind",
    [
        (no_wall, "open"),
        (missing_triangle, "open"),
        (finer_wall, "open"),
        (wrong_name, "open"),
        (through_the_scalp, "overlap"),
        (crossing_inclusion, "overlap"),
        (inclusion_in_another_tissue, "sides"),
        (second_body, "outside"),
        (given_three_times, "overlap"),
    ],
)
def test_located_and_refused(spoil, kind):
    patches = holed_sphere(0.02, degrees=20)
    place = spoil(patches)
    model = mc.make_bem_model(patches, HOLED, on_defects="ignore")
    fault = mc.check_surfaces(model).faults[0]
    assert fault.kind == kind
    assert np.linalg.norm(np.subtract(fault.position_mm, place)) < 12
    for call in (
        mc.make_bem_solution,
        mc.repair_surfaces,
        lambda m: mc.make_bem_model(m, HOLED),
    ):
        with pytest.raises(ValueError, match=re.escape(str(fault))):
            call(model)


def test_names_and_conductivities():
    patches = holed_sphere(0.03)
    first, rest = patches[0], patches[1:]
    for surfaces, conductivity, message in [
        (
            patches,
            dict(brain=0.3, scalp=0.4),
            r"surfaces\[0\], at \(.*\) mm, names 'skull'",
        ),
        (patches, dict(HOLED, csf=1.8), "conductivity has 'csf'"),
        (patches, dict(HOLED, air=0.1), "'air' always insulates"),
        (patches, dict(HOLED, skull=-1), "-1.0 for 'skull'"),
        (patches, [0.3, 0.01, 0.4], "must be a dict"),
        ([dict(first, outside="brain"), *rest], HOLED, "'brain' on both sides"),
        (
            [dict(rr=first["rr"], tris=first["tris"]), *rest],
            HOLED,
            r"surfaces\[0\] needs",
        ),
        (patches[:-1], HOLED, "No surface has 'air'"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            mc.make_bem_model(surfaces, conductivity)
    with pytest.raises(
        ValueError, match="'brain' must agree.*give none.*make_bem_model"
    ):
        mc.make_bem_solution(patches)
    model = mc.make_bem_model(patches, HOLED)
    model[0]["sigma"] = 0.2
    with pytest.raises(ValueError, match=r"0.2 in surfs\[0\], 0.33 in surfs\[1\]"):
        mc.make_bem_solution(model)
