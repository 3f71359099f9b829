import re
import shutil
import sys

import mne
import numpy as np
import pytest
from helpers import gain_of, lead_field, percent_error, small_head, sources
from matplotlib import pyplot as plt
from mne.transforms import apply_trans

from mne_calderon import run_batch
from mne_calderon._cli import main

POINTS = [[0, 0, 0.04], [0.02, 0.01, 0.03]]


def run(*words):
    return main([str(word) for word in words])


@pytest.mark.oldest
def test_demo(tmp_path, capsys):
    assert run("demo", "-o", tmp_path, "--ico", 3) == 0
    assert (
        float(re.search(r"localisation error: (\S+) mm", capsys.readouterr().out)[1])
        < 6
    )
    assert mne.read_forward_solution(tmp_path / "demo-fwd.fif")["nchan"] == 64
    assert plt.imread(tmp_path / "demo.png").std() > 0.1
    assert "Nothing looks wrong" in (tmp_path / "demo.html").read_text(encoding="utf-8")
    assert run("demo", "-o", tmp_path) == 1
    assert "--overwrite" in capsys.readouterr().err


@pytest.mark.slow
def test_the_demo_without_the_extra_has_three_shells(tmp_path, monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "nilearn", None)
    assert run("demo", "-o", tmp_path) == 0
    assert "mne-calderon[mri]" in capsys.readouterr().out
    assert mne.read_forward_solution(tmp_path / "demo-fwd.fif")["src"].kind != "surface"


@pytest.mark.slow
def test_the_demo_with_the_extra_has_csf_and_a_cortex(tmp_path, capsys):
    assert run("demo", "-o", tmp_path) == 0
    error = re.search(r"localisation error: (\S+) mm", capsys.readouterr().out)[1]
    assert float(error) < 7
    fwd = mne.read_forward_solution(tmp_path / "demo-fwd.fif")
    assert fwd["src"].kind == "surface" and fwd["nsource"] == 5124
    page = (tmp_path / "demo.html").read_text(encoding="utf-8")
    assert "Nothing looks wrong" in page and "1.79" in page


@pytest.mark.slow
@pytest.mark.filterwarnings("always:.*poor fit")
def test_bem_then_forward(
    data, sample_bem, sample_info, sample_trans, tmp_path, monkeypatch, capsys
):
    shutil.copytree(
        data / "subjects/sample/bem",
        tmp_path / "sample/bem",
        copy_function=shutil.copyfile,
    )
    (tmp_path / "sample/bem").chmod(0o755)
    monkeypatch.setenv("SUBJECTS_DIR", str(tmp_path))
    assert run("bem", "-s", "sample", "--ico", 3, "--skullc", 0.01) == 0
    assert "not for on-scalp MEG" in capsys.readouterr().out
    solution, src = (
        tmp_path / "sample/bem/sample-1280-1280-1280-bem-sol.fif",
        tmp_path / "a-src.fif",
    )
    sources(POINTS).save(src)
    expected = lead_field(
        sample_bem.with_conductivity({"skull": 0.01}),
        sample_info,
        POINTS,
        sample_trans,
        meg=False,
    )
    stock = mne.make_forward_solution(
        sample_info, sample_trans, src, solution, meg=False
    )
    assert percent_error(gain_of(stock), expected).max() < 0.05

    common = [
        "forward",
        "--meas",
        data / "sample-ave.fif.gz",
        "--trans",
        data / "sample-trans.fif",
    ]
    common += ["--src", src, "--fwd", tmp_path / "a-fwd.fif", "--eegonly"]
    for model in (["--bem", solution], ["-s", "sample", "--ico", 3, "--skullc", 0.01]):
        assert run(*common, *model, "--overwrite") == 0
        assert (
            percent_error(
                gain_of(mne.read_forward_solution(tmp_path / "a-fwd.fif")), expected
            ).max()
            < 0.002
        )
    assert run(*common, "--bem", solution) == 1


def test_check(tmp_path, capsys):
    surfs, paths = (
        small_head(),
        [tmp_path / f"{name}.surf" for name in ("brain", "skull", "scalp")],
    )
    for status in (0, 1):
        surfs[0]["rr"][0] *= 1 + status * 6 / 80
        for surf, path in zip(surfs, paths):
            mne.write_surface(path, 1e3 * surf["rr"], surf["tris"], overwrite=True)
        assert run("check", *paths, "--figure", tmp_path / f"{status}.png") == status
        red = (plt.imread(tmp_path / f"{status}.png")[..., :3] == [1, 0, 0]).all(axis=2)
        assert np.any(red) == bool(status)
    assert "'brain' and 'skull' cross to a depth of 1.00 mm" in capsys.readouterr().out


@pytest.mark.parametrize(
    "words, message",
    [
        (["bem", "-s", "nobody", "-d", "."], "no subject 'nobody'"),
        (["check", "nothing.surf"], "no file nothing.surf"),
        (["check"], "either surface files or --subject"),
        (["batch", "nothing.csv", "-o", "out"], "no file nothing.csv"),
        (
            [
                "forward",
                "--meas",
                "a",
                "--trans",
                "b",
                "--src",
                "c",
                "--bem",
                "d",
                "--fwd",
                "e.fif",
            ],
            "must end in -fwd.fif",
        ),
        (["forward"], "required"),
        (["bem", "-s", "a", "--ico", "fine"], "whole number"),
    ],
)
def test_errors_take_one_line(words, message, capsys):
    with pytest.raises(SystemExit) as exit_:
        raise SystemExit(main(words))
    assert exit_.value.code in (1, 2)
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line


@pytest.mark.slow
def test_trans_auto_in_a_command_and_in_a_table(
    data, sample_model, sample_info, tmp_path
):
    """Both put the sample's electrodes near where its own trans has them."""
    mne.write_bem_surfaces(bem := tmp_path / "a-bem.fif", sample_model(3))
    sources(POINTS).save(src := tmp_path / "a-src.fif")
    info, fwd = data / "sample-ave.fif.gz", tmp_path / "a-fwd.fif"
    flags = "--meas", info, "--trans", "auto", "--src", src, "--bem", bem, "--fwd", fwd
    assert run("forward", *flags, "--eegonly") == 0
    row = dict(subject="b", info=info, trans="Auto", src=src, bem=bem, meg="no")
    (outcome,) = run_batch([row], tmp_path)
    assert (outcome["status"], outcome["message"]) == ("done", "")
    picks = mne.pick_types(sample_info, eeg=True, exclude=[])
    points = [sample_info["chs"][pick]["loc"][:3] for pick in picks]
    true = apply_trans(mne.read_trans(data / "sample-trans.fif"), points)
    for path in fwd, outcome["fwd"]:
        mri_head = mne.read_forward_solution(path)["mri_head_t"]["trans"]
        gaps = np.linalg.norm(
            apply_trans(np.linalg.inv(mri_head), points) - true, axis=1
        )
        assert np.median(gaps) < 0.006
