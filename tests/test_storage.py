import json
from pathlib import Path

import mne
import numpy as np
import pytest
from helpers import (
    at_depths,
    electrodes,
    lead_field,
    magnetometers,
    percent_error,
    small_head,
    sources,
    spiral,
)
from patched_heads import HOLED, holed_sphere
from sharing import quick_only

import mne_calderon as mc
from mne_calderon._core.operators import head_operators
from mne_calderon._core.sensors.loads import dipole_as_sensor
from mne_calderon._core.sensors.matching import match_sensors

DIPOLES = at_depths([40, 30], 3)
VERSION_1 = Path(__file__).parent / "data" / "version-1-bem.npz"


def test_round_trip_needs_no_assembly(cap, tmp_path, monkeypatch):
    bem = mc.make_bem_solution(small_head(1), refine=1, solver="gmres", tol=2e-5)
    gain = lead_field(bem, cap, DIPOLES)
    bem.save(tmp_path / "a-bem.npz")
    again = mc.read_bem_solution(tmp_path / "a-bem.npz")
    assert repr(again) == repr(bem)
    np.testing.assert_equal(again.surfs, bem.surfs)
    np.testing.assert_equal(vars(again.last_solve), vars(bem.last_solve))
    with monkeypatch.context() as patch:
        patch.setattr(head_operators, "assemble", None)
        np.testing.assert_array_equal(
            lead_field(tmp_path / "a-bem.npz", cap, DIPOLES), gain
        )
    other = electrodes(0.092 * spiral(5))
    assert (
        percent_error(
            lead_field(again, other, DIPOLES), lead_field(bem, other, DIPOLES)
        ).max()
        < 1e-3
    )


def recording_of_every_kind(rng):
    """Return electrodes, contacts with a reference, two kinds of coil, and a trans."""
    kinds = ["eeg"] * 4 + ["seeg"] * 3
    electric = electrodes(np.r_[0.09 * spiral(4), 0.04 * spiral(3)], kinds)
    electric["chs"][-1]["loc"][3:6] = electric["chs"][-1]["loc"][:3] + [0.0021, 0, 0]
    coils = magnetometers(0.125 * spiral(6), spiral(6), 3024)
    coils["chs"][0]["coil_type"] = 3012  # a planar gradiometer
    raws = [mne.io.RawArray(np.zeros((i["nchan"], 1)), i) for i in (coils, electric)]
    info = raws[0].add_channels(raws[1:], force_update_info=True).info

    def pose(*frames):
        shift = mne.transforms.translation(*rng.normal(0, 5e-4, 3))
        return mne.Transform(
            *frames, shift @ mne.transforms.rotation(*rng.normal(size=3))
        )

    info["dev_head_t"] = pose("meg", "head")
    return info, pose("head", "mri")


@pytest.mark.parametrize("seed", quick_only(range(3), 0))
def test_positions_read_back_from_fif_files_need_no_solve(seed, tmp_path):
    info, trans = recording_of_every_kind(np.random.default_rng(seed))
    bem = mc.make_bem_solution(small_head(1))
    gain = lead_field(bem, info, DIPOLES, trans)
    files = [tmp_path / f"{name}.fif" for name in ("a-info", "a-trans", "b-trans")]
    mne.io.write_info(files[0], info)
    mne.write_trans(files[1], trans)
    mne.write_trans(files[2], mne.transforms.invert_transform(trans))
    assert (mne.read_trans(files[1])["trans"] != trans["trans"]).any()
    for _ in range(2):  # what was read can be saved again
        bem.save(tmp_path / "a-bem.npz", overwrite=True)
        bem = mc.read_bem_solution(tmp_path / "a-bem.npz")
    for given in [(info, files[1]), (files[0], trans), (files[0], files[2])]:
        found = lead_field(bem, given[0], DIPOLES, given[1])
        assert percent_error(found, gain, False).max() < 1e-4
    assert bem._solver.operators.nbytes == 0 and len(bem._solver.solutions) == 13


def test_a_sensor_that_moved_or_turned_at_all_is_solved():
    info, trans = recording_of_every_kind(np.random.default_rng(0))
    bem = mc.make_bem_solution(small_head(1))
    lead_field(bem, info, DIPOLES, trans)
    for count, (name, index) in enumerate([("E0", 0), ("E6", 4), ("M1", 2)], 14):
        info["chs"][info.ch_names.index(name)]["loc"][index] += 1e-6
        lead_field(bem, info, DIPOLES, trans)
        assert len(bem._solver.solutions) == count
    info["chs"][2]["loc"][9:12] += 1e-5 * info["chs"][2]["loc"][3:6]  # a coil's axis
    lead_field(bem, info, DIPOLES, trans)
    assert len(bem._solver.solutions) == 17
    # A dipole is two points 20 µm apart, which a turn of 0.3° moves by only 0.05 µm.
    upright, tilted = (dipole_as_sensor(DIPOLES[0], np.r_[x, 0, 1]) for x in (0, 0.005))
    assert match_sensors([tilted, upright], [upright]) == [-1, 0]


def test_version_1_still_opens():
    """The file holds small_head(1), solved for three electrodes."""
    bem, info = mc.read_bem_solution(VERSION_1), electrodes(0.088 * np.eye(3))
    assert bem.names == ["brain", "skull", "scalp"]
    assert bem.conductivity.tolist() == [0.3, 0.006, 0.3]
    assert (bem.last_solve.solver, bem.last_solve.n_iter) == ("direct", 1)
    gain = lead_field(bem, info, DIPOLES)
    assert bem._solver.operators.nbytes == 0
    assert percent_error(gain, lead_field(small_head(1), info, DIPOLES)).max() < 0.01


def test_version_2_still_opens():
    """The file holds a plugged, refined sphere, solved for three electrodes."""
    bem = mc.read_bem_solution(VERSION_1.with_name("version-2-bem.npz"))
    assert dict(zip(bem.names, bem.conductivity)) == dict(HOLED, plug=0)
    info = electrodes(0.09 * np.eye(3))
    gain = lead_field(bem, info, DIPOLES)
    assert bem._solver.operators.nbytes == 0
    model = mc.make_bem_model(holed_sphere(0.06, "plug", 40), dict(HOLED, plug=0))
    expected = lead_field(mc.make_bem_solution(model, refine=1), info, DIPOLES)
    assert percent_error(gain, expected).max() < 0.01
    assert mc.estimate_error(info, None, sources(DIPOLES[:3] / 2), bem).min() > 0.01


def test_a_segmented_file_of_version_2_keeps_its_roles(tmp_path):
    """The release took "Soft_Nonbrain_Tissue" for brain, and "sponge" for bone."""
    old = mc.read_bem_solution(VERSION_1.with_name("version-2-segmented-bem.npz"))
    old.save(tmp_path / "a-bem.npz")
    expected = np.load(VERSION_1.with_name("version-2-segmented-gain.npy"))
    for bem in (old, tmp_path / "a-bem.npz", mc.make_bem_solution(old.surfs, tol=1e-5)):
        gain = lead_field(bem, electrodes(0.09 * spiral(6)), DIPOLES)
        assert percent_error(gain, expected).max() < 0.01
    roles = {name: role for patch in old.surfs for name, role in patch["roles"].items()}
    assert roles == dict(Soft_Nonbrain_Tissue="brain", sponge="bone", cortex="brain")
    assert old.surfs[0]["frame"]["kind"] == "unrecorded"


def test_version_3_still_opens():
    """The file holds three spheres from voxels, solved for three electrodes."""
    bem, info = (
        mc.read_bem_solution(VERSION_1.with_name("version-3-bem.npz")),
        electrodes(0.09 * np.eye(3)),
    )
    gain = lead_field(bem, info, DIPOLES)
    assert bem._solver.operators.nbytes == 0
    assert percent_error(gain, lead_field(bem.surfs, info, DIPOLES)).max() < 0.1
    roles = {name: role for patch in bem.surfs for name, role in patch["roles"].items()}
    assert roles == dict(thalamus="brain", skull="bone", scalp="scalp")
    assert bem.surfs[0]["frame"]["kind"] == "image"


def test_version_4_still_opens():
    """The file holds a subject's three spheres from voxels, solved for three electrodes."""
    bem = mc.read_bem_solution(VERSION_1.with_name("version-4-bem.npz"))
    gain = lead_field(bem, electrodes(0.09 * np.eye(3)), DIPOLES)
    assert bem._solver.operators.nbytes == 0
    expected = np.load(VERSION_1.with_name("version-4-gain.npy"))
    assert percent_error(gain, expected).max() < 0.01
    assert dict(zip(bem.names, bem.conductivity)) == dict(
        scalp=0.43, skull=0.01, brain=0.33
    )
    assert bem._solver.fineness.tol == 1e-3
    frame = bem.surfs[0]["frame"]
    assert (frame["kind"], frame["subject"]) == ("surface_ras", "spheres")
    assert frame["fiducials"]["nasion"] == [0, 0.09, 0]


@pytest.mark.oldest
def test_version_5_still_opens():
    """The file holds small_head(1) with an opening, solved for three electrodes."""
    bem = mc.read_bem_solution(VERSION_1.with_name("version-5-bem.npz"))
    info = electrodes(np.float32(0.09) * np.eye(3))  # a rounded copy of those
    gain = lead_field(bem, info, DIPOLES)
    assert bem._solver.operators.nbytes == 0
    assert percent_error(gain, lead_field(bem.surfs, info, DIPOLES)).max() < 0.01
    (opening,) = bem.surfs[0]["openings"]
    assert opening["radius"] == pytest.approx(0.018, rel=0.05)


def test_a_refined_file_of_version_1_keeps_its_own_rule():
    """Its facets do not straddle a surface, so new electrodes are read linearly too."""
    bem = mc.read_bem_solution(VERSION_1.with_name("version-1-refined-bem.npz"))
    info = electrodes(0.09 * spiral(6))
    gain = lead_field(bem, info, DIPOLES)
    assert percent_error(gain, lead_field(bem.surfs, info, DIPOLES)).max() < 0.01


def test_bad_files(tmp_path):
    path, whole = tmp_path / "a-bem.npz", VERSION_1.read_bytes()
    flipped = bytearray(whole)
    flipped[len(whole) // 4] ^= 1
    for content, message in [
        (whole[:-30], "truncated or damaged"),
        (whole[:100], "truncated or damaged"),
        (bytes(flipped), "truncated or damaged"),
        (b"", "not a file written by"),
        (b"some text", "not a file written by"),
    ]:
        path.write_bytes(content)
        with pytest.raises(ValueError, match=message):
            mc.read_bem_solution(path)
    np.savez(path, x=np.arange(3))
    with pytest.raises(ValueError, match="not a file written by"):
        mc.read_bem_solution(path)
    header = json.dumps(dict(format="mne-calderon-bem", version=6)).encode()
    np.savez(path, header=np.frombuffer(header, np.uint8))
    with pytest.raises(ValueError, match="version 6, newer.*Upgrade"):
        mc.read_bem_solution(path)


def test_a_failed_write_loses_nothing(small_bem, tmp_path, monkeypatch):
    path = tmp_path / "a-bem.npz"
    path.write_text("precious")
    with pytest.raises(FileExistsError, match="overwrite"):
        small_bem.save(path)

    def full_disk(file, **arrays):
        file.write(b"half")
        raise OSError("No space left on device")

    monkeypatch.setattr(np, "savez", full_disk)
    with pytest.raises(OSError, match="No space"):
        small_bem.save(path, overwrite=True)
    assert [(p.name, p.read_text()) for p in tmp_path.iterdir()] == [
        (path.name, "precious")
    ]
    with pytest.raises(ValueError, match="to_mne"):
        small_bem.save(tmp_path / "a-bem-sol.fif")
