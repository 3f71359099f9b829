"""Caps on heads, against MNE's own 10-05 places and against known distortions."""

import re

import mne
import numpy as np
import pytest
from caps import HEAD, MARKS, SCALP, cap, digitised, fitted, gaps, places_of
from helpers import electrodes, gain_of, percent_error, sources, spiral
from mne.transforms import apply_trans
from mne.utils import catch_logging
from phantoms import ball_aseg
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation

import mne_calderon as mc
from mne_calderon._cli import main
from mne_calderon._core.geometry.mesh import Mesh, unit
from mne_calderon._core.geometry.queries import project_onto
from mne_calderon._core.operators import head_operators
from mne_calderon._core.scalp.ten_twenty import measure_places

BUILTIN = [n for n in mne.channels.get_builtin_montages() if "artinis" not in n]
DIPOLES = [[0, -0.02, 0.03], [0.02, 0.0, 0.02]]
needs_1005 = pytest.mark.skipif("fsaverage_1005" not in BUILTIN, reason="from MNE 1.13")


@pytest.fixture(scope="module")
def biosemi():
    return fitted(cap("biosemi64"))


@pytest.fixture(scope="module")
def template_points(biosemi):
    return np.array(list(biosemi.values()))


@needs_1005
def test_the_rule_on_a_sphere_gives_mnes_ideal_places():
    places = measure_places(
        unit, np.array([[-1.0, 0, 0], [0, 1, 0], [1, 0, 0], [0, -1, 0]])
    )
    ideal = {
        name.casefold(): unit(p) for name, p in places_of("spherical_1005").items()
    }
    assert set(ideal) <= set(places)
    assert gaps(ideal, places).max() < 2  # in thousandths of the radius


@needs_1005
@pytest.mark.parametrize(
    "name", ["biosemi64", "easycap-M1", "brainproducts-RNP-BA-128", "spherical_1010"]
)
def test_standard_caps_land_on_their_namesakes(name):
    namesakes = places_of("fsaverage_1005")
    on_scalp = dict(
        zip(namesakes, project_onto(SCALP, np.array(list(namesakes.values()))))
    )
    errors = gaps(fitted(cap(name)), on_scalp)
    assert len(errors) >= 64 and np.median(errors) < 3 and errors.max() < 7


@pytest.mark.oldest
def test_names_that_lie_are_not_trusted(biosemi):
    small, large = places_of("biosemi64"), places_of("biosemi128")
    distances, twins = KDTree(list(small.values())).query(list(large.values()))
    found = fitted(cap("biosemi128"))
    shared = {
        list(small)[twin]: found[name]
        for name, twin, distance in zip(large, twins, distances)
        if distance < 2e-3
    }
    assert len(shared) >= 30 and np.median(gaps(shared, biosemi)) < 4
    assert found["C3"][0] > 0.02  # it lies on the right


@pytest.mark.parametrize("name", BUILTIN)
def test_every_builtin_cap_fits_with_left_on_the_left(name):
    info = cap(name)
    given = np.array([channel["loc"][:3] for channel in info["chs"]])
    points = np.array(list(fitted(info).values()))
    lateral = abs(given[:, 0]) > 0.015
    assert (np.sign(points[lateral, 0]) == np.sign(given[lateral, 0])).all()
    assert abs(points - project_onto(SCALP, points)).max() < 1e-6
    # The 10-05 system has places of its own over the eyes.
    if "1005" not in name:
        eyes = [[-0.032, 0.068, -0.038], [0.034, 0.068, -0.038]]
        assert KDTree(points).query(eyes)[0].min() > 0.018


@pytest.mark.parametrize("name", ["biosemi128", "GSN-HydroCel-129", "standard_1020"])
@pytest.mark.parametrize("picks", [[5], [3, 40, 66, 67], slice(0, None, 3)])
def test_a_subset_under_other_names_lands_where_it_does_in_its_cap(name, picks):
    whole = cap(name)
    part = mne.pick_info(whole, np.arange(whole["nchan"])[picks])
    expected = fitted(whole)
    mne.rename_channels(part, str.swapcase)
    found = {n.swapcase(): point for n, point in fitted(part).items()}
    assert gaps(found, expected).max() < 0.1


@pytest.mark.parametrize("has_fiducials", [True, False])
def test_a_spherical_cap_from_a_file_with_old_spellings(biosemi, has_fiducials):
    """As in EEGLAB, Fpz is on the equator, and so are the fiducials that MNE assumes."""
    old = dict(T7="t3", T8="T4", P7="T5.", P8="EEG T6-REF")
    points = np.array(list(places_of("biosemi64").values()))
    polar = np.arccos(unit(points)[:, 2]) * 90 / 92
    points = 0.085 * np.c_[np.sin(polar)[:, None] * unit(points[:, :2]), np.cos(polar)]
    marks = (
        0.085 * np.array([[-1, 0, 0], [0, 1, 0], [1, 0, 0]]) if has_fiducials else None
    )
    info = digitised(points, marks, [old.get(name, name.upper()) for name in biosemi])
    assert gaps(dict(zip(biosemi, fitted(info).values())), biosemi).max() < 0.5


@pytest.mark.parametrize("seed", range(6))
def test_digitised_electrodes_come_back(template_points, seed):
    rng = np.random.default_rng(seed)
    matrix = Rotation.random(random_state=seed).as_matrix() * rng.uniform(0.85, 1.15, 3)
    face = SCALP.vertices[SCALP.vertices[:, 2] < -0.04][::15] * [1, 1.1, 1.1]
    shape = np.r_[face, SCALP.vertices[::40], rng.normal(0, 0.15, (4, 3))]
    points, marks, shape = (
        p @ matrix.T + rng.normal(0, 1e-3, p.shape)
        for p in (template_points, MARKS, shape)
    )
    found = fitted(digitised(points, marks, shape=shape if seed % 2 else None))
    errors = 1e3 * np.linalg.norm(list(found.values()) - template_points, axis=1)
    assert np.median(errors) < 2.5


def test_digitised_electrodes_are_not_snapped_to_their_names(biosemi, template_points):
    turn = Rotation.from_euler("z", 7, degrees=True).as_matrix()
    askew = project_onto(
        SCALP, (template_points - [0, -0.02, 0]) @ turn.T + [0, -0.02, 0]
    )
    with catch_logging(verbose="info") as log:
        found = fitted(digitised(askew, MARKS, list(biosemi)))
    assert re.search(r"digitised.*scale of 1.00 by.*residual of 0.0 mm", log.getvalue())
    assert gaps(found, dict(zip(biosemi, askew))).max() < 0.5
    assert np.median(gaps(found, biosemi)) > 6


@pytest.mark.oldest
def test_names_stand_in_for_fiducials(biosemi, template_points):
    points = 0.9 * template_points @ Rotation.random(random_state=0).as_matrix()
    assert gaps(fitted(digitised(points, None, list(biosemi))), biosemi).max() < 1
    with pytest.raises(ValueError, match="montage has no fiducials"):
        fitted(digitised(points, None))


def test_doubtful_input_warns(biosemi, template_points):
    names, rng = list(biosemi), np.random.default_rng(0)
    wild = template_points.copy()
    wild[7] *= 1.6
    for info, message in [
        (
            digitised(template_points * [-1, 1, 1], MARKS, names),
            "Left and right seem swapped",
        ),
        (digitised(template_points, MARKS[::-1]), "LPA and RPA are swapped"),
        (digitised(1e3 * template_points, 1e3 * MARKS), "not the size of a human head"),
        (digitised(template_points + rng.normal(0, 0.015, (64, 3)), MARKS), "poor fit"),
        (digitised(wild, MARKS, names), "FT7 lie up to"),
    ]:
        with pytest.warns(RuntimeWarning, match=message):
            found = fitted(info)
    assert np.median(gaps(found, biosemi)) < 0.5


def test_other_channels_and_the_callers_info(template_points):
    info = cap("biosemi32")
    info.set_channel_types(dict(Fp1="eog", Cz="seeg"), verbose="error")
    info["chs"][5]["loc"][3:6] = info["chs"][15]["loc"][:3]
    before = info.copy()
    found = mc.fit_montage(info, HEAD)[0]
    assert mne.utils.object_diff(info, before) == ""
    for index in (0, 31):
        assert np.array_equal(
            found["chs"][index]["loc"], info["chs"][index]["loc"], True
        )
    assert np.allclose(found["chs"][5]["loc"][3:6], found["chs"][15]["loc"][:3])
    places = found.get_montage().get_positions()["ch_pos"]
    assert np.allclose(places["Oz"], found["chs"][15]["loc"][:3])
    with pytest.raises(ValueError, match="No EEG channel has a position"):
        mc.fit_montage(mne.create_info(["Cz", "Pz"], 100.0, "eeg"), HEAD)


def test_the_sample_recording_fits_but_its_meg_cannot(sample_info):
    with (
        pytest.warns(RuntimeWarning, match="MEG sensors cannot be moved.*scale_mri"),
        catch_logging(verbose="info") as log,
    ):
        info, trans = mc.fit_montage(sample_info, HEAD)
    assert float(log.getvalue().split("residual of ")[1].split()[0]) < 3
    assert mc.project_electrodes(info, trans, HEAD)[1].max() < 1e-6
    meg = mne.pick_info(sample_info, mne.pick_types(sample_info, meg=True))
    with pytest.raises(ValueError, match="no EEG channels.*scale_mri"):
        mc.fit_montage(meg, HEAD)


def test_a_persons_own_head_and_fiducials(biosemi, tmp_path):
    matrix = np.diag([0.9, 0.9, 0.9, 1.0])
    matrix[:3] = Rotation.from_euler("x", 12, degrees=True).as_matrix() @ matrix[:3]
    matrix[:3, 3] = 0.003, 0.01, -0.012
    head, marks = (
        [dict(HEAD[0], rr=apply_trans(matrix, SCALP.vertices))],
        apply_trans(matrix, MARKS),
    )
    expected = {name: apply_trans(matrix, point) for name, point in biosemi.items()}
    by_name = dict(zip(("LPA", "Nasion", "rpa"), marks))
    assert gaps(fitted(cap("biosemi64"), head, by_name), expected).max() < 0.1
    with pytest.warns(RuntimeWarning, match="template's, but the head model is not"):
        fitted(cap("biosemi64"), head)
    with pytest.raises(ValueError, match="left and right swapped"):
        fitted(cap("biosemi64"), head, dict(zip(by_name, marks[::-1])))
    with pytest.raises(ValueError, match="mm from the head model's scalp"):
        fitted(cap("biosemi64"), head, dict(zip(by_name, 1e3 * marks)))

    (mri := tmp_path / "s/mri").mkdir(parents=True)
    with pytest.raises(FileNotFoundError, match="neither.*talairach.xfm"):
        fitted(cap("biosemi64"), head, "s", subjects_dir=tmp_path)
    for name in ("T1.mgz", "orig.mgz"):
        ball_aseg().to_filename(mri / name)
    rows = (np.linalg.inv(matrix) * [1, 1, 1, 1e3])[:3]
    text = "\n".join(" ".join(f"{x:f}" for x in row) for row in rows)
    (mri / "transforms").mkdir()
    (mri / "transforms/talairach.xfm").write_text(
        f"MNI Transform File\n\nTransform_Type = Linear;\nLinear_Transform =\n{text};\n"
    )
    found = fitted(cap("biosemi64"), head, "s", subjects_dir=tmp_path)
    assert gaps(found, expected).max() < 0.1


def test_a_standard_cap_on_icbm152(data_file):
    folder = data_file("subjects/icbm152/bem/icbm152-fiducials.fif").parent
    rr, tris = mne.read_surface(folder / "outer_skin.surf")
    head = [dict(rr=rr / 1e3, tris=tris, sigma=0.3, name="scalp")]
    found = fitted(cap("easycap-M1"), head, "icbm152", subjects_dir=folder.parents[1])
    points = np.array(list(found.values()))
    assert abs(points - project_onto(Mesh(rr / 1e3, tris), points)).max() < 1e-6
    midline = np.array([found[n] for n in "Fpz AFz Fz FCz Cz CPz Pz POz Oz".split()])  # noqa: SIM905
    steps = np.linalg.norm(np.diff(midline, axis=0), axis=1)
    assert abs(midline[:, 0]).max() < 3e-3 and np.ptp(steps) < 0.1 * steps.mean()


@pytest.fixture(scope="module")
def template_bem():
    return mc.make_bem_solution(mc.template_head(2))


def test_an_unfitted_cap_on_a_real_head_warns(template_bem, small_bem):
    info, src = cap("biosemi32"), sources(DIPOLES)
    with pytest.warns(RuntimeWarning, match="drawn on a sphere.*fit_montage"):
        mc.make_forward_solution(info, "fsaverage", src, template_bem)
    evoked = mne.EvokedArray(spiral(32)[:, :1], info).set_eeg_reference(projection=True)
    cov = mne.make_ad_hoc_cov(info)
    with pytest.warns(RuntimeWarning, match="fit_montage"):
        mc.fit_dipole(evoked, cov, template_bem, "fsaverage", pos=[0, 0, 0.05])
    mc.make_forward_solution(*mc.fit_montage(info, template_bem), src, template_bem)
    own = "fsaverage_1010" if "fsaverage_1010" in BUILTIN else "mgh60"
    mc.make_forward_solution(cap(own), "fsaverage", src, template_bem)
    round_cap = electrodes(np.array(list(places_of("biosemi32").values())))
    mc.make_forward_solution(round_cap, None, src, small_bem)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_montage_file_from_any_editor(tmp_path, encoding):
    info = cap("GSN-HydroCel-32")
    found = mne.channels.make_standard_montage("GSN-HydroCel-32").get_positions()
    rows = (
        dict(FidNz=found["nasion"], FidT9=found["lpa"], FidT10=found["rpa"])
        | found["ch_pos"]
    )
    text = "".join(f"{n}\t{x:f} {y:f} {z:f} \r\n\r\n" for n, (x, y, z) in rows.items())
    (tmp_path / "net.SFP").write_bytes(text.encode(encoding))
    bare = mne.create_info([name.lower() for name in info["ch_names"]], 1000.0, "eeg")
    placed = fitted(bare, montage=tmp_path / "net.SFP").values()
    assert gaps(dict(zip(info["ch_names"], placed)), fitted(info)).max() < 0.1
    with pytest.raises(ValueError, match="no position for e1, e2"):
        fitted(bare, montage="biosemi64")
    with pytest.raises(ValueError, match="nor one of MNE's"):
        fitted(bare, montage="biosemi65")


def test_rows_fit_their_caps_and_share_one_assembly(
    template_bem, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    template_bem.save("t-bem.npz")
    sources(DIPOLES).save("t-src.fif")
    caps = dict(a="biosemi16", b="BioSemi32", c="biosemi32")
    for name, montage in caps.items():
        bare = mne.create_info(cap(montage)["ch_names"], 1000.0, "eeg")
        mne.io.write_info(f"{name}-info.fif", bare)
    shared = dict(src="t-src.fif", bem="t-bem.npz")
    rows = [
        dict(shared, subject=n, info=f"{n}-info.fif", montage=m)
        for n, m in caps.items()
    ]
    rows[2].update(skullc=0.01)
    rows.insert(1, dict(rows[0], subject="both", trans="fsaverage"))
    assembled, assemble = [], head_operators.assemble
    monkeypatch.setattr(
        head_operators, "assemble", lambda *args: assembled.append(1) or assemble(*args)
    )
    summary = mc.run_batch(rows, "out")
    assert [row["status"] for row in summary] == ["done", "failed", "done", "done"]
    assert len(assembled) == 3  # one for each layer
    expected = mc.make_forward_solution(
        *mc.fit_montage(cap("biosemi32"), template_bem), sources(DIPOLES), template_bem
    )
    flags = [
        "forward",
        "--info",
        "b-info.fif",
        "--montage",
        "biosemi32",
        "--src",
        "t-src.fif",
    ]
    assert main([*flags, "--bem", "t-bem.npz", "--fwd", "b-fwd.fif"]) == 0
    for path, is_same in (("b-fwd.fif", 1), ("out/b-fwd.fif", 1), ("out/c-fwd.fif", 0)):
        errors = percent_error(
            gain_of(mne.read_forward_solution(path)), gain_of(expected)
        )
        assert errors.max() < 0.01 if is_same else errors.min() > 5
    rows[0].update(montage="standard_1020")
    assert "montage changed" in mc.run_batch(rows[:1], "out")[0]["message"]
