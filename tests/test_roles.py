"""A compartment's role comes from its whole name or the user's word, and stays with it."""

import mne
import numpy as np
import pytest
from helpers import IDENTITY, ball, electrodes, small_head, sources, spiral
from phantoms import distance, sample

import mne_calderon as mc
from mne_calderon._cli import main

pytestmark = pytest.mark.usefixtures("shared_matrices")

CAP = electrodes(0.09 * spiral(4))


def layers():
    """Return five shells of labels, which count from the inside."""
    radii = [25, 60, 70, 80, 90]
    return sample(
        lambda *p: (1 + np.searchsorted(radii, distance(*p))) % 6, 6 * np.eye(3), 96
    )


def meshed(names, **options):
    return mc.mesh_segmentation(
        layers(), dict(enumerate(names.split(), 1)), n_triangles=2500, **options
    )


def roles_of(model):
    return {name: role for surf in model for name, role in surf["roles"].items()}


@pytest.mark.slow
def test_a_part_of_a_name_gives_no_role():
    names = "thalamus Left-Cerebral-Cortex sponge skull Soft_Nonbrain_Tissue"
    sigmas = dict(thalamus=0.3, sponge=1.0)
    with pytest.warns(
        RuntimeWarning, match="'sponge' has no tissue type.*Nonbrain.* roles"
    ):
        model = meshed(names, conductivity=sigmas)
    assert list(map(roles_of(model).get, names.split())) == [
        None,
        "brain",
        None,
        "bone",
        "scalp",
    ]
    assert model[0]["sources"] == ["Left-Cerebral-Cortex"]
    with pytest.warns(RuntimeWarning, match="Dropped 1 .* 1 in 'thalamus'.* roles"):
        mc.make_forward_solution(
            CAP, None, sources([[0, 0, 0.01], [0, 0, 0.04]]), model
        )
    holed = mc.add_skull_opening(model, (0, 0, 0.08), 0.02)
    assert "sponge/Soft_Nonbrain_Tissue" in [patch["name"] for patch in holed]


def test_the_users_word_is_kept(tmp_path, capsys):
    roles = dict(thalamus="brain", white_of_egg="csf", shell="skull")
    model = meshed("thalamus grey white_of_egg shell skin", roles=roles, verbose=True)
    assert "thalamus = brain" in capsys.readouterr().out
    mc.make_bem_solution(model).save(tmp_path / "a-bem.npz")
    bem = mc.read_bem_solution(tmp_path / "a-bem.npz")
    expected = roles | dict(shell="bone", grey="brain", skin="scalp")
    assert roles_of(bem.surfs) == expected
    assert sorted(bem.surfs[0]["sources"]) == ["grey", "thalamus"]
    assert bem.conductivity.tolist() == [0.43, 0.01, 1.79, 0.33, 0.33]
    changed = bem.with_conductivity({"grey": 0.2, "brain": 0.4, "scalp": 0.3})
    assert changed.conductivity.tolist() == [0.3, 0.01, 1.79, 0.2, 0.4]
    sigmas = dict(zip(bem.names, bem.conductivity))
    again = mc.make_bem_model(model, sigmas, roles=dict(thalamus=None))
    assert mc.make_bem_solution(again).surfs[0]["sources"] == ["grey"]


@pytest.mark.parametrize(
    "roles, message",
    [
        (dict(pons="brain"), r"has \['pons'\]"),
        (dict(a="nerve"), "tissue type .nerve., but that must be one of"),
    ],
)
def test_bad_roles(roles, message):
    with pytest.raises(ValueError, match=message):
        mc.make_bem_model(small_head(), [1, 1, 1], names=list("abc"), roles=roles)


def test_roles_of_closed_surfaces():
    surfs, names = [ball(0.04), *small_head()], list("abcd")
    model = mc.make_bem_model(surfs, [1] * 4, names=names, roles=dict(c="bone"))
    assert "b/d" in [p["name"] for p in mc.add_skull_opening(model, (0, 0, 0.08), 0.02)]
    with pytest.warns(
        RuntimeWarning, match="'skullcap' has no tissue type.*guessed 'bone'"
    ):
        mc.make_bem_model(small_head(), [1] * 3, names=["lh.pial", "skull", "skullcap"])


@pytest.mark.slow
def test_the_flag_for_the_skull_reaches_every_bone(tmp_path):
    layers().to_filename(tmp_path / "a.nii")
    bem, fwd = str(tmp_path / "a-bem.npz"), str(tmp_path / "a-fwd.fif")
    words = ["mesh", str(tmp_path / "a.nii"), "-o", bem, "--n-triangles=2500"]
    tissues = ["1=core", "2=core", "3=spongy_bone", "4=compact_bone", "5=scalp"]
    assert main([*words, "--tissues", *tissues, "--roles", "core=brain"]) == 0
    files = {n: str(tmp_path / f"a-{n}.fif") for n in ("info", "trans", "src")}
    mne.io.write_info(files["info"], CAP)
    mne.write_trans(files["trans"], IDENTITY)
    sources([[0, 0.01, 0.03]]).save(files["src"])
    flags = [word for name, path in files.items() for word in (f"--{name}", path)]
    assert main(["forward", *flags, "--bem", bem, "--fwd", fwd, "--skullc=0.05"]) == 0
    sigmas = dict(spongy_bone=0.05, compact_bone=0.05)
    model = mc.read_bem_solution(bem).with_conductivity(sigmas)
    np.testing.assert_allclose(
        mne.read_forward_solution(fwd)["sol"]["data"],
        mc.make_forward_solution(CAP, None, files["src"], model)["sol"]["data"],
        rtol=1e-3,
    )
