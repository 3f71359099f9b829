"""The symmetric solution inside stock MNE."""

import json
import re
import subprocess
import sys

import mne
import numpy as np
import pytest
from helpers import (
    at_depths,
    ball,
    gain_of,
    lead_field,
    magnetometers,
    percent_error,
    small_head,
    sources,
    spiral,
)

import mne_calderon as mc
from mne_calderon._adapter.outputs import conductor_model

pytestmark = pytest.mark.usefixtures("shared_matrices")

STOCK_MNE = """
import json, sys
sys.modules["mne_calderon"] = None  # importing it is now an error
import mne, numpy as np
mne.set_log_level("error")
folder, recording, trans = sys.argv[1:]
bem, info = f"{folder}/a-bem-sol.fif", mne.io.read_info(recording)
fwd = mne.make_forward_solution(info, trans, f"{folder}/a-src.fif", bem)
np.save(f"{folder}/gain.npy", fwd["sol"]["data"])

info = mne.pick_info(info, mne.pick_types(info, eeg=True))
src = mne.setup_volume_source_space(pos=dict(rr=[[0.02, 0, 0.05]], nn=[[0.0, 0, 1]]))
stc = mne.VolSourceEstimate(np.full((1, 3), 5e-8), [np.array([0])], 0, 1 / info["sfreq"])
raw = mne.simulation.simulate_raw(info, stc, trans, src, bem)
evoked = mne.EvokedArray(raw.get_data()[:, :1], info)
dipole, _ = mne.fit_dipole(evoked, mne.make_ad_hoc_cov(info), bem, trans)
print(json.dumps(mne.transforms.apply_trans(mne.read_trans(trans), dipole.pos[0]).tolist()))
"""


@pytest.mark.slow
def test_stock_mne_uses_the_exported_file(
    data, sample_model, sample_info, sample_trans, tmp_path
):
    points = np.load(data / "reference/openmeeg-sample-ico4-eeg.npz")["rr"]
    bem = mc.make_bem_solution(sample_model(4))
    model = bem.to_mne()
    assert type(model) is mne.bem.ConductorModel
    mne.write_bem_solution(tmp_path / "a-bem-sol.fif", model)
    del model
    sources(points).save(tmp_path / "a-src.fif")
    files = data / "sample-ave.fif.gz", data / "sample-trans.fif"
    command = [sys.executable, "-c", STOCK_MNE, tmp_path, *files]
    fitted = json.loads(
        subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout
    )
    assert np.linalg.norm(np.subtract(fitted, [0.02, 0, 0.05])) < 5e-4

    native = lead_field(bem, sample_info, points, sample_trans)
    stock = np.load(tmp_path / "gain.npy").reshape(native.shape)
    eeg = percent_error(stock[306:], native[306:])
    assert (np.percentile(eeg, [50, 99, 100]) < [0.05, 1, 5]).all()
    for kind in ("mag", "grad"):
        picks = mne.pick_types(sample_info, meg=kind, exclude=[])
        assert np.median(percent_error(stock[picks], native[picks], False)) < 1


def test_any_order_and_the_poor_fit_warning(cap):
    """Unequal conductivities would show a mix-up of the layers."""
    surfs = [dict(s, sigma=x) for s, x in zip(small_head(), (0.25, 0.01, 0.45))]
    bem, dipoles = (
        mc.make_bem_solution([surfs[i] for i in (1, 0, 2)]),
        at_depths([50, 40], 5),
    )
    with pytest.warns(RuntimeWarning, match="exported .*poor fit"):
        model = bem.to_mne()
    assert model["sigma"].tolist() == [0.45, 0.01, 0.25]
    stock = gain_of(mne.make_forward_solution(cap, None, sources(dipoles), model))
    assert percent_error(stock, lead_field(bem, cap, dipoles), False).max() < 0.5


def test_models_that_the_format_cannot_hold(small_bem, monkeypatch):
    for surfs, reason in [
        (small_head()[:1], "one-layer"),
        ([*small_head(), ball(0.07)], "three nested layers"),
        (
            [ball(0.09), ball(0.02, (0.03, 0, 0)), ball(0.02, (-0.03, 0, 0))],
            "side by side",
        ),
    ]:
        with pytest.raises(ValueError, match=reason):
            mc.make_bem_solution(surfs).to_mne()
    monkeypatch.setattr(conductor_model, "_MAX_VERTICES", 400)
    with pytest.raises(ValueError, match="at most 400 vertices"):
        small_bem.to_mne()


def test_stock_mne_refuses_a_symmetric_bem(small_bem, cap, tmp_path):
    src, stc = (
        sources([[0.0, 0, 0.03]]),
        mne.VolSourceEstimate(np.ones((1, 3)), [[0]], 0, 0.001),
    )
    evoked = mne.EvokedArray(np.ones((24, 1)), cap).set_eeg_reference(projection=True)
    dipole = mne.Dipole([0], [[0, 0, 0.03]], [1e-9], [[0, 0, 1]], [100])
    for call in [
        lambda: mne.make_forward_solution(cap, None, src, small_bem),
        lambda: mne.make_forward_dipole(dipole, small_bem, cap),
        lambda: mne.fit_dipole(evoked, mne.make_ad_hoc_cov(cap), small_bem),
        lambda: mne.simulation.simulate_raw(cap, stc, None, src, small_bem),
        lambda: mne.write_bem_solution(tmp_path / "a-bem-sol.fif", small_bem),
    ]:
        with pytest.raises(TypeError):
            call()


def test_the_reported_error_is_the_one_that_on_scalp_sensors_get(small_bem, capsys):
    with pytest.warns(RuntimeWarning, match="poor fit"):
        model = small_bem.to_mne(verbose=True)
    lines = capsys.readouterr().out.splitlines()
    (message,) = [line for line in lines if "on-scalp MEG" in line]
    assert "Do not use the export" in message
    reported = float(re.search(r"([\d.]+) % \(median", message)[1])
    up, dipoles = spiral(40), at_depths([5, 25], 20, 0.079)
    across = np.cross(up, [0.6, 0, 0.8])
    info = magnetometers(0.0985 * up, across / np.linalg.norm(across, axis=1)[:, None])
    stock = gain_of(mne.make_forward_solution(info, None, sources(dipoles), model))
    actual = np.median(
        percent_error(stock, lead_field(small_bem, info, dipoles), False)
    )
    assert 0.5 < reported / actual < 2
