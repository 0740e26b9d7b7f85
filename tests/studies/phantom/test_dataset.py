from mcbts_bidsapp.studies.phantom.dataset import write_phantom
from tests.helpers import SLAB, mcbts_tools


def test_a_seed_gives_the_same_bytes(slab_original, tmp_path):
    write_phantom(tmp_path, SLAB)
    paths = [path.relative_to(tmp_path) for path in tmp_path.glob("sub-01/anat/*")]
    assert len(paths) == 2 * 86
    for path in paths:
        assert (tmp_path / path).read_bytes() == (slab_original / path).read_bytes()


def test_it_never_writes_into_a_dataset(slab):
    assert mcbts_tools("phantom", slab.root) == 73


def test_the_examples_are_small_and_marked(examples):
    assert sum(path.stat().st_size for path in examples.rglob("*.*")) <= 12e6
    for name in ("brain", "knee"):
        assert "SIMULATED" in (examples / name / "dataset_description.json").read_text()
