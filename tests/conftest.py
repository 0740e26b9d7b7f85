import shutil
from pathlib import Path

import pytest
from hypothesis import settings

from mcbts_bidsapp.studies.phantom.dataset import write_phantom
from mcbts_bidsapp.workflows import participant
from tests.helpers import SLAB, Dataset

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def shared_data():
    """Measured and independently simulated datasets, which are not part of the repository."""
    folder = Path(__file__).parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the test datasets in ../shared/data are absent")
    return folder


@pytest.fixture(scope="session")
def examples():
    return Path(__file__).parents[1] / "bids_examples"


@pytest.fixture(scope="session")
def slab_original(tmp_path_factory):
    """A few thousand voxels of both arms: a whole run takes about a second. Do not change it."""
    folder = tmp_path_factory.mktemp("slab") / "bids"
    write_phantom(folder, SLAB)
    return folder


@pytest.fixture
def slab(slab_original, tmp_path):
    """A copy to change."""
    return Dataset(shutil.copytree(slab_original, tmp_path / "bids"))


@pytest.fixture
def without_reports(monkeypatch):
    """Drawing takes most of a small run's time."""
    monkeypatch.setattr(participant, "write_subject_report", lambda path, _: path.write_text("-"))
