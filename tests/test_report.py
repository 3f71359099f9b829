"""The page and the index: what they flag, and how they behave in a browser."""

import os
import re
import shutil

import mne
import nibabel
import numpy as np
import pytest
from helpers import open_chromium, sources, spiral
from phantoms import FOUR_TISSUES, four_spheres

import mne_calderon as mc
from mne_calderon._anatomy.folders.bem_surfaces import subject_surfaces
from mne_calderon._api.bem import as_bem
from mne_calderon._cli import main
from mne_calderon._cohort import task
from mne_calderon._report import pictures, prose
from mne_calderon._report.facts import gather
from mne_calderon._report.index import Entry, write_index

pytestmark = pytest.mark.usefixtures("shared_matrices")

TRAP = '<img src=x onerror="throw 1">$\\bad$'
GRID = np.array([0, -0.02, 0.02]) + np.r_[0.02 * spiral(10), 0.04 * spiral(30)]


def findings(bem, info=None, trans=None, fwd=None, src=None):
    return gather(bem, None, info, trans, fwd, src).findings


def biosemi():
    cap = mne.channels.make_standard_montage("biosemi32")
    return mne.create_info(cap.ch_names, 1000.0, "eeg").set_montage(cap)


@pytest.fixture(scope="module")
def head():
    return mc.template_head(2)


@pytest.fixture(scope="module")
def study(head, tmp_path_factory, slices_of_a_report):
    """Return a folder, and the rows and the summary of its batch, with whole pages."""
    folder = tmp_path_factory.mktemp("study")
    named = [dict(surf, name=TRAP) if i == 2 else surf for i, surf in enumerate(head)]
    mc.make_bem_solution(named).save(folder / "t-bem.npz")
    sources(GRID).save(folder / "t-src.fif")
    mne.io.write_info(folder / "t-info.fif", biosemi())
    files = {key: folder / f"t-{key}.fif" for key in ("info", "src")}
    files.update(bem=folder / "t-bem.npz")
    rows = [
        dict(files, subject=TRAP, montage="info", fwd="sound #1-fwd.fif"),
        dict(files, subject="unfitted", trans="fsaverage"),
        dict(files, subject="broken", trans="fsaverage", src="absent-src.fif"),
    ]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(pictures, "_N_SLICES", slices_of_a_report)
        return folder, rows, mc.run_batch(rows, folder, report=True)


@pytest.fixture(scope="module")
def browser():
    if shutil.which("chromedriver") is None:
        stop = pytest.fail if os.environ.get("CI") else pytest.skip
        stop("This needs Chromium and its chromedriver")
    with open_chromium() as chrome:
        yield chrome


def assert_whole(browser, n_images):
    widths = browser.execute_script(
        "return [...document.images].map(i => i.naturalWidth)"
    )
    assert len(widths) >= n_images and min(widths) > 0
    assert browser.get_log("browser") == []
    assert (
        browser.execute_script("return performance.getEntriesByType('resource')") == []
    )
    assert TRAP in browser.find_element("id", "content").text


@pytest.mark.slow
def test_a_page_and_the_index_in_a_browser(study, browser):
    from selenium.webdriver import Keys
    from selenium.webdriver.support.wait import WebDriverWait

    browser.get((study[0] / "index.html").as_uri())
    assert_whole(browser, 2)
    rows = [
        row.text for row in browser.find_elements("css selector", "#content tr")[1:]
    ]
    assert [re.search("Failed|Check|No warnings", row)[0] for row in rows] == [
        "Failed",
        "Check",
        "No warnings",
    ]
    browser.find_element("link text", TRAP).send_keys(Keys.ENTER)
    assert_whole(browser, 30)
    assert "Nothing looks wrong" in browser.find_element("class name", "alert").text

    def caption():
        return browser.find_element(
            "css selector", ".carousel-item.active figcaption"
        ).text

    before, slider = (
        caption(),
        browser.find_element("css selector", "input[type=range]"),
    )
    assert slider.get_attribute("value") == "5" and slider.get_attribute("max") == "9"
    assert abs(int(re.search("x = (.*) mm", before)[1])) < 10
    slider.send_keys(Keys.END)
    WebDriverWait(browser, 10).until(lambda _: caption() not in (before, ""))
    assert caption().startswith("sagittal") and browser.get_log("browser") == []


@pytest.mark.slow
def test_a_rerun_keeps_pages_and_a_failed_one_costs_no_forward(
    study, tmp_path, monkeypatch
):
    folder, rows, summary = study
    assert [row["status"] for row in summary] == ["done", "done", "failed"]
    copy = shutil.copytree(folder, tmp_path / "copy")
    page, other = copy / "unfitted-fwd.html", copy / "sound #1-fwd.html"
    assert page.stat().st_size < 5e6
    page.unlink()
    stamps = [path.stat().st_mtime_ns for path in (other, copy / "unfitted-fwd.fif")]
    with monkeypatch.context() as patch:
        patch.setattr(task, "write_subject_page", lambda *_: 1 / 0)
        new = dict(rows[0], subject="new", fwd="new-fwd.fif")
        again = mc.run_batch([*rows[:2], new], copy, report=True)
    assert [row["status"] for row in again] == ["skipped", "skipped", "done"]
    assert ["report failed" in row["message"] for row in again] == [False, True, True]
    assert mne.read_forward_solution(copy / "new-fwd.fif")["nsource"] == len(GRID)
    again = mc.run_batch(rows[:2], copy, report=True)
    assert again[1]["message"] == summary[1]["message"]
    assert "fit_montage" in page.read_text(encoding="utf-8")
    assert stamps == [p.stat().st_mtime_ns for p in (other, copy / "unfitted-fwd.fif")]
    mc.run_batch([dict(rows[0], skullc=0.02)], copy)
    assert not other.exists()  # it showed another head


@pytest.mark.slow
def test_what_only_a_page_finds_reaches_the_summary(study, head, tmp_path):
    folder, rows, summary = study
    assert summary[0]["message"] == ""
    scalp, center = dict(head[0]), head[0]["rr"].mean(axis=0)
    swollen = [dict(scalp, rr=center + 1.2 * (scalp["rr"] - center)), *head[1:]]
    mc.make_bem_solution(swollen).save(tmp_path / "t-bem.npz")
    row = dict(rows[0], bem=tmp_path / "t-bem.npz", fwd="t-fwd.fif")
    messages = [
        mc.run_batch([row], tmp_path, report=report)[0]["message"]
        for report in (False, True, True)
    ]
    assert [message.count("thick") > 0 for message in messages] == [False, True, True]
    assert messages[1] == messages[2]


def test_outliers_come_before_the_rest(tmp_path):
    skulls = dict(a=6.1, b=5.8, c=6.6, thin=2.6, e=6.3, f=7.2)
    entries = [
        Entry(
            n, tmp_path / n, dict(warnings=[], figures=dict(skull=x), thumbnail=""), ""
        )
        for n, x in skulls.items()
    ]
    write_index(tmp_path / "index.html", entries)
    html = (tmp_path / "index.html").read_text(encoding="utf-8")
    assert re.findall(r'<td><a href="\w+">(\w+)<', html) == ["thin", *"abcef"]
    assert re.findall("<td><mark>(.*?)</mark>", html) == ["2.6"]


@pytest.mark.parametrize("way", [*np.eye(3), *-np.eye(3)])
@pytest.mark.slow
def test_a_trans_that_is_15_mm_off(way, sample_bem, sample_info, sample_trans):
    assert findings(sample_bem, sample_info, sample_trans) == []
    off = sample_trans.copy()
    off["trans"][:3, 3] += 0.015 * way
    assert any(
        "trans" in found.text for found in findings(sample_bem, sample_info, off)
    )


def test_an_unfitted_cap(head):
    (found,) = findings(head, biosemi(), "fsaverage")
    assert "fit_montage" in found.text and found.is_of_sensors
    assert findings(head, *mc.fit_montage(biosemi(), head)) == []


@pytest.mark.slow
def test_a_hole_in_the_vault():
    image, where = four_spheres(3.0), np.array([30.0, 20, 76])
    assert findings(mc.mesh_segmentation(image, FOUR_TISSUES, n_triangles=4000)) == []
    labels = np.array(image.dataobj)
    places = nibabel.affines.apply_affine(image.affine, np.indices(labels.shape).T).T
    near = np.linalg.norm(places - where[:, None, None, None], axis=0) < 7
    labels[near & (labels == 3)] = 4
    with pytest.warns(RuntimeWarning, match="hole"):
        holed = mc.mesh_segmentation(
            nibabel.Nifti1Image(labels, image.affine), FOUR_TISSUES, n_triangles=4000
        )
    # An opening beside it, which was cut on purpose, neither counts nor hides it.
    opened = mc.add_skull_opening(holed, [0.03, -0.002, 0.078], 0.008)
    for model in (holed, opened):
        (found,) = (f for f in findings(model) if "hole" in f.text)
        assert "has 1 hole" in found.text
        assert np.linalg.norm(1e3 * found.place - where) < 15


BURR = np.array([-0.062, -0.012, 0.06])


@pytest.mark.parametrize(
    "shape",
    [
        (BURR, 0.005),
        (BURR, 0.04, 0.0),
        (
            [[0.06, -0.05, 0], [0.06, 0, 0], [0.06, 0, 0.02], [0.06, -0.05, 0.05]],
            None,
            1.8,
        ),
    ],
    ids=["burr hole", "plate", "outline"],
)
@pytest.mark.slow
def test_an_opening_that_was_cut_on_purpose_is_no_finding(head, shape, tmp_path):
    model = mc.add_skull_opening(head, *shape)
    as_bem(mc.repair_surfaces(model), None).save(tmp_path / "a-bem.npz")
    facts = gather(tmp_path / "a-bem.npz", *[None] * 5)
    assert facts.findings == [] and "holes in the skull" in facts.checked
    assert "cm² was cut through the skull" in prose.methods(facts)
    if shape[1] == 0.005:
        (found,) = findings([dict(patch, openings=[]) for patch in model])
        assert "hole" in found.text and np.linalg.norm(found.place - BURR) < 0.015


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_watershed_surfaces_with_csf(data_file):
    path = data_file("subjects/icbm152/mri/aseg.mgz")
    shells = mc.repair_surfaces(subject_surfaces(path.parents[1], 3, all_layers=True))
    aseg = nibabel.load(path).slicer[::2, ::2, ::2]
    model = mc.add_csf(shells, aseg, n_triangles=12_000)
    assert any("subject_head" in found.text for found in findings(model))


def test_sources_that_a_forward_dropped_are_found_again(head):
    src = mne.setup_volume_source_space(pos=20.0, sphere=(0, -0.02, 0.01, 0.095))
    with pytest.warns(RuntimeWarning, match="too shallow"):
        fwd = mc.make_forward_solution(*mc.fit_montage(biosemi(), head), src, head)
    facts = gather(head, None, None, None, fwd, None)
    assert facts.findings == [] and len(facts.electrodes) == 32
    assert len(facts.sources.strays) == src[0]["nuse"] - fwd["nsource"] > 20


@pytest.mark.slow
def test_faulty_surfaces_get_a_page_from_the_command_and_from_python(
    head, tmp_path, capsys
):
    (tmp_path / "s/bem").mkdir(parents=True)
    crossed = [dict(surf, rr=surf["rr"].copy()) for surf in head]
    crossed[2]["rr"][head[2]["rr"][:, 2].argmax()] += [0, 0, 0.008]
    for surf in crossed:
        path = tmp_path / f"s/bem/{surf['name']}.surf"
        mne.write_surface(path, 1e3 * surf["rr"], surf["tris"])
    command = ["report", "-s", "s", "-d", str(tmp_path), "--ico", "none"]
    assert main([*command, "-o", str(tmp_path / "s.html")]) == 0
    assert "cannot be solved" in capsys.readouterr().err
    assert "Check this head" in (tmp_path / "s.html").read_text(encoding="utf-8")
    report = mne.Report()
    assert "cross to a depth" in mc.add_to_report(report, crossed)[0]
    assert len(report) == 6  # the verdict, three planes, the settings and the paragraph
