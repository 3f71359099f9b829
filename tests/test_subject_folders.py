"""What a subject's folder is taken for: a person, the template, or a copy of either."""

import json
import shutil

import mne
import nibabel
import numpy as np
import pytest
from phantoms import ball_aseg

import mne_calderon as mc
from mne_calderon._adapter.model.dicts import read_model
from mne_calderon._anatomy.folders.fiducials import fiducials_file
from mne_calderon._anatomy.folders.folder import template_file
from mne_calderon._anatomy.folders.subject import is_template_head, read_subject


def folder_with(path, **record):
    for name in ("mri", "bem", "surf"):
        (path / name).mkdir(parents=True)
    if record:
        (path / "mne-calderon.json").write_text(json.dumps(record))
    return path


@pytest.mark.parametrize("name", ["fsaverage", "sub-01"])
@pytest.mark.parametrize("template", [True, False])
def test_the_record_goes_before_the_name(tmp_path, name, template):
    subject = read_subject(
        folder_with(tmp_path / name, made_by="us", template=template)
    )
    assert subject.is_template == template and subject.made_by == "us"


def test_a_folder_without_a_record(tmp_path):
    assert read_subject(folder_with(tmp_path / "fsaverage")).is_template
    person = folder_with(tmp_path / "sub-01")
    ball_aseg().to_filename(person / "mri/aseg.mgz")  # its frame is the template's
    for folder in (person, tmp_path / "nobody"):
        subject = read_subject(folder)
        assert not subject.is_template and subject.made_by is None


def test_a_renamed_template_is_known_by_its_scalp(tmp_path):
    copy = folder_with(tmp_path / "sub-01")
    shutil.copy(template_file("head"), copy / "bem/sub-01-head.fif")
    assert read_subject(copy).template.scale.tolist() == [1, 1, 1]
    assert fiducials_file("sub-01", tmp_path) == template_file("fiducials")
    shutil.copy(template_file("fiducials"), copy / "bem/sub-01-fiducials.fif")
    scale = [0.99, 1.0, 0.98]
    mne.scale_mri("sub-01", "sub-02", scale, subjects_dir=tmp_path, labels=False)
    assert read_subject(tmp_path / "sub-02").template.scale.tolist() == scale


@pytest.mark.slow
def test_a_renamed_template_is_known_by_its_aseg(tmp_path, data_file):
    for name in ("fsaverage", "icbm152", "sample"):
        aseg = nibabel.load(data_file(f"subjects/{name}/mri/aseg.mgz"))
        folder = folder_with(tmp_path / name / "sub-01")
        centred = nibabel.MGHImage(aseg.dataobj, aseg.header.get_vox2ras_tkr())
        centred.to_filename(folder / "mri/aseg.mgz")
        assert read_subject(folder).is_template == (name == "fsaverage")


def test_a_head_model_of_the_template():
    model = mc.template_head(ico=2)
    assert is_template_head(read_model(model).head)
    smaller = [dict(surf, rr=0.95 * surf["rr"]) for surf in model]
    assert not is_template_head(read_model(smaller).head)
    to_scanner = nibabel.affines.from_matvec(np.eye(3), [0, 0.01, 0]).tolist()
    persons = [dict(s, frame=dict(s["frame"], to_scanner=to_scanner)) for s in model]
    assert not is_template_head(read_model(persons).head)
