import pytest

from tests.acquisition.dicom.exports import read_scans


@pytest.fixture(scope="session")
def _scans(slab_original):
    return read_scans(slab_original)


@pytest.fixture
def scans(_scans):
    """The slab's series by name, in the paper's order: off1 to off3, on1 to on3, neg2, grase."""
    return {key: scan.changed() for key, scan in _scans.items()}


@pytest.fixture
def bts(scans):
    """The same without the spin echo."""
    return {key: scan for key, scan in scans.items() if key != "grase"}
