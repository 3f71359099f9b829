import os

import matplotlib
import mne
import pytest
from fetch_data import DATA, hint
from helpers import electrodes, small_head, spiral

import mne_calderon as mc

matplotlib.use("agg")
mne.set_log_level("warning")


@pytest.fixture(scope="session")
def data_file():
    def find(name):
        if not (DATA / name).is_file():
            stop = pytest.fail if os.environ.get("CI") else pytest.skip
            stop(f"No {name} in the test data, {DATA}; {hint(name)}")
        return DATA / name

    return find


@pytest.fixture(scope="session")
def data(data_file):
    return data_file("sample-ave.fif.gz").parent


@pytest.fixture(scope="session")
def sample_model(data):
    models = {}

    def load(ico):
        if ico not in models:
            models[ico] = mne.make_bem_model(
                "sample", ico=ico, subjects_dir=data / "subjects"
            )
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
    return mc.make_bem_solution(sample_model(3))


@pytest.fixture(scope="session")
def sample_mne_bem(sample_model):
    return mne.make_bem_solution([dict(surf) for surf in sample_model(3)])


@pytest.fixture(scope="session")
def spheres_ico4():
    return mc.make_bem_solution(mc.analytic.sphere_surfaces(ico=4))


@pytest.fixture(scope="session")
def small_bem():
    return mc.make_bem_solution(small_head())


@pytest.fixture
def cap():
    return electrodes(0.092 * spiral(24))
