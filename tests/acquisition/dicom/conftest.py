import pytest

from mcbts_bidsapp.acquisition.dicom.conversion import read_images
from mcbts_bidsapp.acquisition.dicom.plan import ImportPlan, read_plan
from mcbts_bidsapp.acquisition.dicom.sorting import sort_images
from tests.acquisition.dicom.checks import BRAIN
from tests.acquisition.dicom.exports import read_scans, write_nifti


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


@pytest.fixture
def sort(tmp_path):
    """Writes scans as dcm2niix leaves them, and returns what the import decides."""

    def run(scans, plan="", protocol=BRAIN, edit=None, **form):
        folder = tmp_path / f"export{len(list(tmp_path.iterdir()))}"
        write_nifti(folder, scans.values() if isinstance(scans, dict) else scans, **form)
        if edit:
            edit(folder)
        (tmp_path / "plan.toml").write_text(plan)
        rules = read_plan(tmp_path / "plan.toml") if plan else ImportPlan()
        decisions = sort_images(read_images(folder, tmp_path, 1), rules, protocol)
        assert decisions.problems or all(bool(t.target) != bool(t.reason) for t in decisions.trains)
        return decisions

    return run
