import shutil

import pytest

from mcbts_bidsapp.inputs.scans import Entities
from mcbts_bidsapp.outputs.derivatives.results import Results
from tests.helpers import mcbts


@pytest.fixture(scope="session")
def slab_output(slab_original, tmp_path_factory):
    """Do not change it."""
    output = tmp_path_factory.mktemp("slab") / "out"
    assert mcbts(slab_original, output, "participant", "--nprocs", 1) == 0
    return output


@pytest.fixture
def results(slab_output, tmp_path):
    """A copy of the slab's results, to change."""
    return Results(shutil.copytree(slab_output, tmp_path / "out"), Entities("01", None, None, None))
