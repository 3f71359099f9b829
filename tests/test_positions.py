"""Many head positions, against a full solve for each."""

import gc
import re
import weakref

import mne
import numpy as np
import pytest
from helpers import (
    at_depths,
    directions,
    gain_of,
    magnetometers,
    percent_error,
    sarvas,
    sources,
    spiral,
)
from scipy.spatial.transform import Rotation

import mne_calderon as mc
from mne_calderon._adapter.outputs.provenance import read_provenance
from mne_calderon._core.sensors import moving_coils
from mne_calderon._core.sensors.sensor_solver import SensorSolver

pytestmark = pytest.mark.usefixtures("shared_matrices")

DIPOLES, CAP = at_depths([45, 30], 10), spiral(400)[:200]


def moved(start, mm, degrees, seed):
    axis, way = directions(2, seed)
    matrix = np.eye(4)
    matrix[:3, :3] = Rotation.from_rotvec(np.radians(degrees) * axis).as_matrix()
    matrix[:3, 3] = 1e-3 * mm * way
    return mne.Transform("meg", "head", matrix @ start["trans"])


def placed(info, position):
    info = info.copy()
    info["dev_head_t"] = position
    return info


def errors_by_type(fwd, full):
    kinds = mne.channel_indices_by_type(fwd["info"])
    return {
        kind: np.median(percent_error(gain_of(fwd)[at], gain_of(full)[at], False))
        for kind, at in kinds.items()
        if len(at)
    }


@pytest.fixture
def solved(monkeypatch):
    """The kinds of sensor in each lead field that is computed."""
    calls, original = [], SensorSolver.lead_field

    def record(self, sensors, *args):
        calls.append({sensor.kind for sensor in sensors})
        return original(self, sensors, *args)

    monkeypatch.setattr(SensorSolver, "lead_field", record)
    return calls


@pytest.fixture(scope="module")
def grid(data):
    return sources(np.load(data / "reference/openmeeg-sample-ico4-eeg.npz")["rr"][::8])


@pytest.fixture
def helmet():
    return magnetometers(0.12 * CAP, CAP)


@pytest.mark.slow
def test_a_session_with_an_outlier(sample_info, sample_trans, grid, sample_bem, solved):
    start, case = sample_info["dev_head_t"].copy(), (sample_trans, grid, sample_bem)
    runs = [moved(start, 2 + i, 1 + i / 2, i) for i in range(9)]
    runs.insert(4, moved(start, 0, 40, 3))
    runs[4]["trans"][2, 3] += 0.04
    with mne.utils.catch_logging() as log:
        fwds = list(mc.iter_forward_solutions(sample_info, *case, runs, verbose=True))
    assert sample_info["dev_head_t"] == start
    assert 2 <= len(solved) <= 3
    assert ["electrode" in kinds for kinds in solved].count(True) == 1
    assert "Head position 4 is solved" in (said := log.getvalue())
    assert re.search(f"Solved {len(solved)} of 10 head .* 0.[0-4]", said)
    for index in (0, 4, 8, 9):
        fwd = fwds[index]
        full = mc.make_forward_solution(placed(sample_info, runs[index]), *case)
        assert fwd["info"]["dev_head_t"] == runs[index] and fwd.keys() == full.keys()
        errors = errors_by_type(fwd, full)
        assert errors["eeg"] < 0.01 and errors["mag"] < 0.2 and errors["grad"] < 0.7
        if estimate := read_provenance(fwd).error:
            assert 0.5 < errors["grad"] / (100 * estimate) < 2
        else:
            assert errors["grad"] < 0.01
    assert errors_by_type(fwds[8], fwds[9])["grad"] > 10
    assert mne.average_forward_solutions(fwds[:2])["nchan"] == 366


@pytest.mark.filterwarnings("ignore:.*too shallow")
@pytest.mark.slow
def test_a_thin_layer_of_csf(sample_info, sample_trans, grid, sample_model, solved):
    """So coarse a mesh needs more solves. A fit of the magnetic field alone needs all."""
    shells = [
        dict(rr=s["rr"], tris=s["tris"], sigma=s["sigma"]) for s in sample_model(2)
    ]
    inner, center = shells[-1], shells[-1]["rr"].mean(axis=0)
    brain = dict(inner, rr=center + 0.985 * (inner["rr"] - center))
    bem = mc.make_bem_solution([*shells[:2], dict(inner, sigma=1.79), brain])
    runs = [moved(sample_info["dev_head_t"], 10, 6, i) for i in range(10)]
    case = sample_trans, grid, bem
    fwds = list(mc.iter_forward_solutions(sample_info, *case, runs, eeg=False))
    assert 3 < len(solved) < 9
    for fwd, run in zip(fwds[::2], runs[::2]):
        full = mc.make_forward_solution(placed(sample_info, run), *case, eeg=False)
        assert errors_by_type(fwd, full)["grad"] < 1


@pytest.mark.slow
def test_a_file_of_positions_against_sarvas(tmp_path, helmet, small_bem, solved):
    rows = np.zeros((6, 10))
    rows[:, 0], rows[:, 1:4] = range(6), 0.03 * directions(6)
    rows[:, 4:7] = 0.006 * directions(6, 1)
    mne.chpi.write_head_pos(tmp_path / "a.pos", rows)
    helmet["dev_head_t"] = None
    fwds = mc.iter_forward_solutions(
        helmet, None, sources(DIPOLES), small_bem, tmp_path / "a.pos"
    )
    for fwd, row in zip(fwds, rows, strict=True):
        turn = Rotation.from_quat([*row[1:4], np.sqrt(1 - 0.03**2)])
        normals = turn.apply(CAP)
        exact = sarvas(0.12 * normals + row[4:7], normals, DIPOLES)
        assert np.median(percent_error(gain_of(fwd), exact, False)) < 0.5
    assert len(solved) <= 3


@pytest.mark.parametrize("grade", [0, 3])
@pytest.mark.slow
def test_ctf_compensation(data, small_bem, solved, grade):
    raw = mne.io.read_raw_fif(data / "ctf_comp_raw.fif")
    info = raw.apply_gradient_compensation(grade).pick(["mag", "ref_meg"]).info
    trans = mne.Transform("mri", "head", mne.transforms.translation(0, 0, 0.03))
    runs = [moved(info["dev_head_t"], 3, 2, i) for i in range(5)]
    case = trans, sources(DIPOLES), small_bem
    fwds = list(mc.iter_forward_solutions(info, *case, runs))
    assert len(solved) < 4
    for fwd, run in zip(fwds, runs):
        full = mc.make_forward_solution(placed(info, run), *case)
        assert fwd["info"].compensation_grade == grade
        assert errors_by_type(fwd, full)["mag"] < 1


def test_too_few_coils_are_all_solved_and_memory_is_bounded(small_bem, monkeypatch):
    monkeypatch.setattr(moving_coils, "_CAPACITY", 20)
    kept, keep = [], moving_coils.MovingCoils._keep
    monkeypatch.setattr(
        moving_coils.MovingCoils, "_keep", lambda *args: kept.append(keep(*args))
    )
    info, src = magnetometers(0.1 * spiral(8), directions(8)), sources(DIPOLES)
    runs = [moved(info["dev_head_t"], 5, 20, i) for i in range(6)]
    earlier = []
    for fwd in mc.iter_forward_solutions(info, None, src, small_bem, runs):
        full = mc.make_forward_solution(
            placed(info, fwd["info"]["dev_head_t"]), None, src, small_bem
        )
        assert errors_by_type(fwd, full)["mag"] < 0.01
        earlier.append(weakref.ref(fwd))
    gc.collect()
    assert len(kept) == 2 and [ref() for ref in earlier[:-1]] == [None] * 5


def test_bad_positions_are_named_before_any_solve(helmet, small_bem, solved):
    def start(head_pos, **options):
        src = sources(DIPOLES)
        return mc.iter_forward_solutions(
            helmet, None, src, small_bem, head_pos, **options
        )

    good, lifted = helmet["dev_head_t"], mne.transforms.translation(0, 0, -0.035)
    with pytest.raises(RuntimeError, match=r"inside.*M\d.*trans and head_pos\[2\]\.$"):
        start([good, good, mne.Transform("meg", "head", lifted)])
    rows = np.zeros((2, 10))
    rows[1, [0, 6]] = 12.5, -0.035
    with pytest.warns(RuntimeWarning, match=r"inside.*head_pos\[1\] \(12.500 s\)"):
        start(rows, on_inside="warn")
    with pytest.warns(RuntimeWarning, match=r"head_pos\[1\] are right, and in metres"):
        start([good, moved(good, 5000, 0, 0), good])
    for head_pos, kind, words in [
        ([], ValueError, "empty"),
        (good, TypeError, "a list of"),
        ([good, None], TypeError, r"head_pos\[1\].*NoneType"),
        ([mne.Transform("head", "mri")], ValueError, "from head to MRI"),
        ([good, 2 * np.eye(4)], ValueError, r"head_pos\[1\].*scales"),
        (rows * np.nan, ValueError, r"head_pos\[0\].*NaN"),
    ]:
        with pytest.raises(kind, match=words):
            start(head_pos)
    with pytest.raises(TypeError, match="no option min_dist"):
        start([good], min_dist=5)
    assert solved == []


def test_no_meg_and_a_reversed_transform(cap, helmet, small_bem):
    run, case = (
        moved(helmet["dev_head_t"], 9, 9, 0),
        (None, sources(DIPOLES), small_bem),
    )
    with pytest.raises(ValueError, match="no MEG channels"):
        mc.iter_forward_solutions(cap, *case, [run])
    (fwd,) = mc.iter_forward_solutions(
        helmet, *case, [mne.transforms.invert_transform(run)]
    )
    full = mc.make_forward_solution(placed(helmet, run), *case)
    assert errors_by_type(fwd, full)["mag"] < 0.01


@pytest.mark.slow
def test_a_batch_derives_positions_but_nothing_else(
    tmp_path, helmet, small_bem, solved
):
    small_bem.save(tmp_path / "a-bem.npz")
    sources(DIPOLES).save(tmp_path / "a-src.fif")
    sources(0.9 * DIPOLES).save(tmp_path / "b-src.fif")
    mne.write_trans(tmp_path / "a-trans.fif", mne.Transform("head", "mri"))
    rows = []
    for i, src in enumerate("aaaab"):
        info = placed(helmet, moved(helmet["dev_head_t"], 3, 2, i))
        mne.io.write_info(tmp_path / f"{i}-info.fif", info)
        files = f"{i}-info.fif", "a-trans.fif", f"{src}-src.fif", "a-bem.npz"
        paths = dict(
            zip(("info", "trans", "src", "bem"), map(tmp_path.joinpath, files))
        )
        rows.append(dict(paths, subject=f"run{i}"))
    summary = mc.run_batch(rows, tmp_path / "out")
    assert len(solved) == 3
    for i, (row, outcome) in enumerate(zip(rows, summary)):
        fwd = mne.read_forward_solution(outcome["fwd"])
        full = mc.make_forward_solution(row["info"], None, row["src"], small_bem)
        assert errors_by_type(fwd, full)["mag"] < 0.5
        assert bool(read_provenance(fwd).error) == (i in (2, 3))

    def gains(outcomes):
        return [gain_of(mne.read_forward_solution(one["fwd"])) for one in outcomes]

    # Neither the table's order matters, nor which rows are left to do.
    first = gains(summary)
    backwards = gains(mc.run_batch(rows[::-1], tmp_path / "backwards"))[::-1]
    (tmp_path / "out/run3-fwd.fif").unlink()
    for again in backwards, gains(mc.run_batch(rows, tmp_path / "out")):
        for gain, expected in zip(again, first, strict=True):
            assert percent_error(gain, expected, False).max() < 1e-3
    (tmp_path / "out/run3-fwd.fif").unlink()
    repeat = dict(rows[0], subject="run9")
    outcomes = mc.run_batch([*rows, repeat], tmp_path / "out")
    assert percent_error(gains(outcomes)[-1], first[0], False).max() < 1e-3
    in_full = mc.run_batch(rows, tmp_path / "out", solve_every_position=True)
    assert [one["status"] == "done" for one in in_full] == [
        i in (2, 3) for i in range(5)
    ]
    errors = [percent_error(*pair, False).max() for pair in zip(gains(in_full), first)]
    assert [error > 0.01 for error in errors] == [i in (2, 3) for i in range(5)]
