"""The README's example runs as printed, and so does the code that begins each guide."""

import re
import shutil
import warnings
from functools import cache
from pathlib import Path
from unittest.mock import create_autospec

import mne
import nibabel
import numpy as np
import pytest
from matplotlib import pyplot as plt
from scans import Scanned

import mne_calderon as mc
from mne_calderon._anatomy.meshing import tissues

ROOT = Path(__file__).parents[1]
DEFAULT_RANGE = tissues._DEFAULT_RANGE
pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("shared_matrices")]


def code_of(page):
    text = (ROOT / page).read_text(encoding="utf-8")
    return re.findall(r"^```python\n(.*?)^```", text, re.MULTILINE | re.DOTALL)


@pytest.fixture(scope="module")
def readme(tmp_path_factory):
    """Run the README's example in an empty folder. Return that, and the example's names."""
    folder, names = tmp_path_factory.mktemp("readme"), {}
    with (
        pytest.MonkeyPatch.context() as patch,
        warnings.catch_warnings(action="ignore"),
    ):
        patch.chdir(folder)
        for kind in (RuntimeWarning, FutureWarning):
            warnings.simplefilter("error", kind)
        exec(code_of("README.md")[0], names)
    plt.close("all")
    return folder, names


def test_the_readmes_example(readme):
    (folder, names), (example, own_t1) = readme, code_of("README.md")
    assert names["stc"].data.argmax() == 12 and names["fwd"]["nsource"] == 20_484
    picture = plt.imread(folder / "sloreta.png")[:, :300]  # without the colour bar
    assert np.mean(picture[..., 0] - picture[..., 2] > 0.3) > 0.005  # a hot spot
    for line in own_t1.splitlines():
        assert line[:25] in example


@pytest.fixture
def study(data, tmp_path, monkeypatch):
    """A folder with the guides' recordings. Coarse meshes keep the tests short."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(tissues, "_DEFAULT_RANGE", (14_000, 14_000))
    evoked = mne.read_evokeds(data / "sample-ave.fif.gz", 0)
    evoked.pick(evoked.ch_names[306::3], exclude="bads").pick("eeg")
    info = mne.create_info(evoked.ch_names, evoked.info["sfreq"], "eeg")
    info.set_montage(evoked.get_montage())
    mne.EvokedArray(evoked.data, info, evoked.tmin).save("sub-01-ave.fif")
    mne.read_cov(data / "sample-cov.fif.gz").save("sub-01-cov.fif")
    shutil.copyfile(data / "sample-trans.fif", "sub-01-trans.fif")
    yield tmp_path
    plt.close("all")


def run(page, *more):
    names = {}
    for code in (code_of(f"docs/{page}.md")[0], *more):
        exec(code, names)
    return names


def to_sources(page):
    names = run(page, *code_of("docs/start.md"))
    assert np.isfinite(names["stc"].data).all() and names["stc"].data.max() > 0
    return names


def test_no_mri(study, readme, monkeypatch):
    """The guide makes the README's subject and head model, so those are not made again."""
    shutil.copytree(readme[0] / "subjects", "subjects")
    for name, result in dict(
        make_subject=None, subject_head=readme[1]["model"]
    ).items():
        monkeypatch.setattr(
            mc, name, create_autospec(getattr(mc, name), return_value=result)
        )
    names = to_sources("no_mri")
    mc.make_subject.assert_called_once_with(None, "template", "subjects")
    mc.subject_head.assert_called_once_with("template", "subjects")
    assert names["fwd"]["nsource"] == 20_484
    names.update(subject=names["stc"].subject, subjects_dir="subjects")
    exec(code_of("docs/regions.md")[0], names)
    assert names["courses"].shape == (68, len(names["stc"].times))


@pytest.mark.filterwarnings("ignore:.*for the mesh under a contact")
def test_a_t1_and_the_guides_that_start_from_a_subject(study, data, monkeypatch):
    monkeypatch.setattr(
        mc, "subject_head", cache(mc.subject_head)
    )  # three guides call it
    scan = Scanned(data / "subjects/sample", step=2)
    nibabel.save(scan.image(scan.t1), "sub-01_T1w.nii.gz")
    names = to_sources("t1")
    assert names["fwd"]["nsource"] == 20_484
    mne.write_trans("sub-01-trans.fif", names["trans"], overwrite=True)
    names["evoked"].info = names["info"]
    names["evoked"].save("sub-01-ave.fif", overwrite=True)
    assert to_sources("subject")["model"].subject == "sub-01"
    assert len(run("stock_mne")["fwd"]["src"]) == 2

    shaft = {f"A{i}": [0.02 + 0.005 * i, 0.0, 0.05] for i in range(6)}
    info = mne.create_info(list(shaft), 100.0, "seeg")
    info.set_montage(mne.channels.make_dig_montage(shaft, coord_frame="head"))
    noise = np.random.default_rng(0).normal(0, 1e-5, (6, 2000))
    mne.io.RawArray(noise, info).save("sub-01_ieeg.fif")
    bipolar = 'anodes, cathodes = ["A0", "A2"], ["A1", "A3"]'
    names = run("implanted", bipolar, code_of("docs/implanted.md")[2])
    assert names["stc"].data.shape[1] == 100
    assert mne.read_forward_solution("sub-01-fwd.fif")["nchan"] == 6
    assert names["fwd"].ch_names[-1] == "A2-A3"


# The left temporal bone of these labels does have a gap.
@pytest.mark.filterwarnings("ignore:The skull has 1 hole")
def test_a_segmentation(study, data_file, monkeypatch):
    monkeypatch.setattr(
        tissues, "_DEFAULT_RANGE", DEFAULT_RANGE
    )  # too ragged for fewer
    image = nibabel.load(data_file("colin27-labels.nii.gz"))
    labels = np.take([0, 1, 2, 3, 4, 4, 2], np.asarray(image.dataobj)).astype(np.uint8)
    nibabel.save(nibabel.Nifti1Image(labels, image.affine), "labels.nii.gz")
    names = to_sources("anatomy")
    names["stc"].crop(0.1, 0.11).save_as_volume("sloreta.nii.gz", names["src"])


def test_electrode_positions_and_the_report(study):
    assert run("report")["warnings"] == []
    names = run("caps")
    distances = mc.project_electrodes(names["info"], names["trans"], names["model"])[1]
    assert distances.max() < 1e-3


def test_an_error_bar(study):
    assert 3 < np.median(run("uncertainty")["shift"]) < 30
