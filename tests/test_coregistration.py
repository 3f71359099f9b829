"""Digitised points on a scalp: the error, and the warnings that tell of it."""

import re

import mne
import numpy as np
import pytest
from bids_data import error_in_mm, true_trans
from caps import HEAD, MARKS, bare, cap, digitised, fitted, gaps, person
from mne.utils import catch_logging
from nibabel.affines import apply_affine
from scipy.spatial.transform import Rotation

import mne_calderon as mc
from mne_calderon._adapter.channels.info import cardinal_points
from mne_calderon._anatomy.folders.fiducials import template_fiducials
from mne_calderon._anatomy.folders.folder import subject_scalp, template_scalp
from mne_calderon._core.geometry.frame import head_frame
from mne_calderon._core.geometry.mesh import Mesh
from mne_calderon._core.geometry.queries import project_onto
from mne_calderon._core.scalp.fitting import Digitised
from mne_calderon._core.scalp.poses import distance_between
from mne_calderon._placement.caps.placement import Target
from mne_calderon._placement.placing.coregistration import (
    BY_LANDMARKS,
    digitised_points,
    register_digitised,
    report_registration,
)

NONE = np.zeros((0, 3))


def fit(given, target, landmarks=None):
    brain = 0.8 * target.scalp.vertices[target.scalp.vertices[:, 2] > 0][::10]
    found = register_digitised(given, target, landmarks)
    report_registration(found, "")
    return found, brain


@pytest.fixture(scope="module")
def sample(data, data_file):
    marks = mne.io.read_fiducials(data_file("reference/sample-fiducials.fif"))[0]
    return Target(subject_scalp(data / "subjects/sample").mesh, cardinal_points(marks))


@pytest.fixture(scope="module")
def template():
    return Target(template_scalp().mesh, template_fiducials())


def digitise(target, seed, count=64, noise=0.002):
    """Tall electrodes, a few wild points, and ears that are marked in another place."""
    rng, scalp = np.random.default_rng(seed), target.scalp
    upper = apply_affine(np.linalg.inv(target.frame), scalp.centroids)[:, 2] > 0
    picks = rng.choice(np.flatnonzero(upper), count, replace=False)
    points = scalp.centroids[picks] + 0.006 * scalp.normals[picks]
    points += rng.normal(0, noise, points.shape)
    points[: count // 10] += rng.normal(0, 0.03, (count // 10, 3))
    marks = project_onto(
        scalp, target.fiducials + np.outer([1, 0, 1], rng.normal(0, 0.01, 3))
    )
    to_head = np.linalg.inv(head_frame(marks))
    return Digitised(
        apply_affine(to_head, marks), apply_affine(to_head, points), NONE
    ), head_frame(marks)


def part_of(info, part):
    """Keep MEG with the head shape, or the electrodes with or without their fiducials."""
    kinds = dict(both=(1, 2, 3, 4), shape=(1, 2, 4), electrodes=(1, 3), bare=(3,))[part]
    picks = mne.pick_types(info, meg=4 in kinds, eeg=3 in kinds, exclude=[])
    info = mne.pick_info(info, picks)
    with info._unlock():
        info["dig"] = [point for point in info["dig"] if point["kind"] in kinds]
    return info


@pytest.mark.parametrize(
    ("part", "is_marked"),
    [
        *((part, True) for part in ("both", "shape", "electrodes", "bare")),
        ("both", False),
    ],
)
@pytest.mark.slow
def test_the_sample_is_within_6_mm(data, sample_model, sample_info, part, is_marked):
    info, model = part_of(sample_info, part), sample_model(4)
    marks = data / "reference/sample-fiducials.fif" if is_marked else None
    folder = data / "subjects/sample"
    with catch_logging(verbose="info") as log:
        trans = mc.coregister(info, model, marks)
    assert re.search(r"residual is [012]\.\d mm, and the uncertainty", log.getvalue())
    assert error_in_mm(data, trans["trans"], folder) < 6
    if part == "shape":
        return
    # The trans of fit_montage suits MEG too, so nothing warns of that.
    placed, trans = mc.fit_montage(info, model, marks)
    assert error_in_mm(data, trans["trans"], folder) < 6
    true = mne.Transform("head", "mri", true_trans(data, folder))
    expected = apply_affine(true["trans"], mc.project_electrodes(info, true, model)[0])
    found = [c["loc"][:3] for c in placed["chs"] if c["ch_name"].startswith("EEG")]
    errors = np.linalg.norm(apply_affine(trans["trans"], found) - expected, axis=1)
    assert np.median(errors) < 0.006


def test_electrodes_are_scaled_only_if_they_misfit():
    names, points, marks = person()
    to_model, size = head_frame(MARKS), np.array([0.92, 0.97, 0.94])
    scalp = apply_affine(np.linalg.inv(to_model), HEAD[0]["rr"]) * size
    head = [dict(HEAD[0], rr=apply_affine(to_model, scalp))]
    own = dict(zip(("lpa", "nasion", "rpa"), apply_affine(to_model, marks)))
    true = dict(zip(names, apply_affine(to_model, points)))
    # The ears are digitised 15 mm from where the model has them.
    info = digitised(points, marks + np.outer([1, 0, 1], [0, 0, 0.015]), names)
    assert np.median(gaps(fitted(info, head, own), true)) < 2.5
    with pytest.warns(
        RuntimeWarning, match="outside the scalp. They are scaled to fit"
    ):
        found = fitted(digitised(1.25 * points, 1.25 * marks, names), head, own)
    assert np.median(gaps(found, true)) < 2.5


def test_what_cannot_be_coregistered(sample_model, sample_info):
    with pytest.raises(ValueError, match="standard cap.*fit_montage"):
        mc.coregister(cap("biosemi32"), HEAD)
    with pytest.raises(ValueError, match="no digitised fiducials"):
        mc.coregister(bare(["Cz"]), HEAD)
    with pytest.raises(ValueError, match="inner skull alone"):
        mc.coregister(sample_info, sample_model(3)[2:])


@pytest.mark.slow
def test_simulated_digitisations_are_as_good_as_is_said(template):
    errors, stated = [], []
    for seed in range(12):
        given, true = digitise(template, seed)
        found, brain = fit(given, template)
        errors.append(distance_between(found.head_mri, true, brain))
        stated.append(found.uncertainty)
    assert np.median(errors) < 0.0035 and (np.divide(errors, stated) < 2).all()


def test_the_frame_of_the_points_does_not_matter(template):
    given, _ = digitise(template, 0)
    move = np.eye(4)
    move[:3] = np.c_[Rotation.random(random_state=1).as_matrix(), [0.3, -0.2, 1]]
    turned = Digitised(*(apply_affine(move, points) for points in given))
    first, second = (fit(points, template)[0].head_mri for points in (given, turned))
    assert np.allclose(first, second @ move, atol=1e-6)


def test_a_removed_face_does_not_move_the_fit(template):
    """A scanner's points, most of them on the face, and an image that lost 6 mm of that."""
    given, true = digitise(template, 0, 100)
    own = apply_affine(np.linalg.inv(template.frame), template.scalp.vertices)
    face = (own[:, 1] > 0.07) & (abs(own[:, 2] + 0.015) < 0.025)
    given = given._replace(
        shape=apply_affine(np.linalg.inv(true), template.scalp.vertices[face])
    )
    cut = template.scalp.vertices - 0.006 * np.outer(face, template.frame[:3, 1])
    defaced = Target(Mesh(cut, template.scalp.triangles), template.fiducials)
    (whole, brain), (found, _) = fit(given, template), fit(given, defaced)
    assert (
        face.sum() > 50
        and distance_between(whole.head_mri, found.head_mri, brain) < 5e-4
    )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: d._replace(electrodes=NONE), r"ambiguous.* uncertain by 1\d mm"),
        (
            lambda d: d._replace(
                electrodes=d.electrodes[d.electrodes[:, 2].argsort()[-7:]]
            ),
            "ambiguous",
        ),
        (lambda d: Digitised(*(0.8 * p for p in d)), "poor, as .* inside the scalp"),
        (lambda d: Digitised(*(1.15 * p for p in d)), "poor, as .* outside the scalp"),
        (lambda d: d._replace(landmarks=d.landmarks[::-1]), "poor"),
        (lambda d: d._replace(electrodes=1e3 * d.electrodes), "poor"),
    ],
)
def test_a_doubtful_fit_is_flagged(template, change, message):
    with pytest.warns(RuntimeWarning, match=message):
        fit(change(digitise(template, 0)[0]), template)


def test_scattered_points_are_flagged(template):
    with pytest.warns(RuntimeWarning, match="poor, as .* scatter by"):
        fit(digitise(template, 0, noise=0.01)[0], template)


@pytest.mark.slow
def test_landmarks_go_first_unless_they_are_wrong(data, sample, sample_info):
    given, true = (
        digitised_points(sample_info, True),
        true_trans(data, data / "subjects/sample"),
    )
    marks = apply_affine(true, given.landmarks)
    found, _ = fit(given, sample, marks)
    assert found.method == BY_LANDMARKS and np.allclose(found.head_mri, true, atol=1e-5)
    for wrong, message in (
        (marks[::-1], "left and right swapped"),
        (marks + [0, 0.1, 0], "mm from the scalp"),
        (marks + np.outer([0, 1, 0], [0, -0.02, 0.06]), "differ from the digitised"),
        (
            sample.fiducials,
            "not used, as the digitised points",
        ),  # other places on the ears
    ):
        with pytest.warns(RuntimeWarning, match=message):
            found, _ = fit(given, sample, wrong)
        assert error_in_mm(data, found.head_mri, data / "subjects/sample") < 7
    # A nod about the middle of the head leaves the points near the scalp.
    nod = np.eye(4)
    nod[:3, :3] = Rotation.from_euler("x", -14, degrees=True).as_matrix()
    with pytest.warns(RuntimeWarning, match="put the brain 1. mm from where"):
        assert fit(given, sample, apply_affine(nod, marks))[0].method == BY_LANDMARKS
