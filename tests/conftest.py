import gc
import os
import time

import matplotlib
import mne
import pytest
from fetch_data import DATA, SOURCES, hint
from helpers import electrodes, small_head, spiral
from phantoms import AtlasHead
from sharing import sharing_matrices

import mne_calderon as mc
from mne_calderon._report import pictures

matplotlib.use("agg")
mne.set_log_level("warning")


def pytest_collection_finish():
    # Else every full collection of garbage goes through all that was imported.
    gc.freeze()


@pytest.fixture(scope="session", autouse=True)
def slices_of_a_report():
    """Draw two slices in each plane, as they take most of a page's time. Give the usual."""
    usual = pictures._N_SLICES
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(pictures, "_N_SLICES", 2)
        yield usual


@pytest.fixture(scope="module")
def shared_matrices():
    """For a module that does not test when or how often a head is assembled."""
    with sharing_matrices():
        yield


def find_data(name):
    """Return a file of the test data, or a folder with all that is fetched into it."""
    inside = [
        f for files in SOURCES.values() for f in files if f.startswith(f"{name}/")
    ]
    for needed in [*inside, name]:
        if not (DATA / needed).exists():
            stop = pytest.fail if os.environ.get("CI") else pytest.skip
            stop(f"No {needed} in the test data, {DATA}; {hint(needed)}")
    return DATA / name


class SharedData:
    """``data / name`` is ``data_file(name)``. Give the whole name in one step."""

    def __truediv__(self, name):
        return find_data(name)


@pytest.fixture(scope="session")
def data_file():
    return find_data


@pytest.fixture(scope="session")
def data():
    return SharedData()


@pytest.fixture(scope="session")
def sample_model(data):
    models, subjects = {}, (data / "subjects/sample/bem").parents[1]

    def load(ico):
        if ico not in models:
            models[ico] = mne.make_bem_model("sample", ico=ico, subjects_dir=subjects)
        return models[ico]

    return load


@pytest.fixture(scope="session")
def sample_info(data):
    return mne.io.read_info(data / "sample-ave.fif.gz")


@pytest.fixture(scope="session")
def sample_trans(data):
    return mne.read_trans(data / "sample-trans.fif")


@pytest.fixture(scope="session")
def sample_bem(sample_model):
    with sharing_matrices():
        return mc.make_bem_solution(sample_model(3))


@pytest.fixture(scope="session")
def sample_mne_bem(sample_model):
    return mne.make_bem_solution([dict(surf) for surf in sample_model(3)])


@pytest.fixture(scope="session")
def make_subject_once(tmp_path_factory):
    """Return ``make_subject`` for a folder that all tests and workers share, and only read."""
    base = tmp_path_factory.getbasetemp()
    subjects = (
        base.parent if "PYTEST_XDIST_WORKER" in os.environ else base
    ) / "subjects"
    subjects.mkdir(exist_ok=True)

    def make(t1, name):
        lock = subjects / f"{name}.lock"
        while not (subjects / name).is_dir():
            try:
                lock.mkdir()
            except FileExistsError:
                time.sleep(0.2)
                continue
            try:
                if not (subjects / name).is_dir():
                    mc.make_subject(t1, name, subjects)
            finally:
                lock.rmdir()
        return subjects / name

    return make


@pytest.fixture(scope="session")
def atlas_head():
    return AtlasHead()


@pytest.fixture(scope="session")
def made_subject(make_subject_once, atlas_head):
    """The folder of ``sub-01``, made from the synthetic T1 of ``atlas_head``."""
    return make_subject_once(atlas_head.t1, "sub-01")


@pytest.fixture(scope="session")
def made_template(make_subject_once):
    """The folder of ``template``, beside that of ``sub-01``."""
    return make_subject_once(None, "template")


@pytest.fixture(scope="session")
def spheres_ico4():
    with sharing_matrices():
        return mc.make_bem_solution(mc.analytic.sphere_surfaces(ico=4))


@pytest.fixture(scope="session")
def small_bem():
    with sharing_matrices():
        return mc.make_bem_solution(small_head())


@pytest.fixture
def cap():
    return electrodes(0.092 * spiral(24))
