"""Twix and ISMRMRD files give back the lines that were put into them."""

import sys

import numpy as np
import pytest
import twixtools

from mcbts_bidsapp.acquisition.raw.files import IsmrmrdFile, TwixFile
from mcbts_bidsapp.errors import DataError
from mcbts_bidsapp.parallel import thread_map
from tests.acquisition.raw.scanner import AXES, CENTRE, write_ismrmrd, write_twix

MD5 = "0123456789abcdef" * 2
LINES = np.random.default_rng(0).normal(size=(20, 3, 16)).astype("f4").view("c8")
LABELS = {name: np.arange(20) // size for name, size in (("LIN", 4), ("PAR", 2), ("ECO", 7))}
LABELS["NOISE"] = (np.arange(20) < 2).astype(int)


def written(folder, kind, lines=LINES):
    if kind == "ismrmrd":
        parameter = f"<name>PulseqMD5</name>\n<value>{MD5}</value>"
        xml = f"<h><systemFieldStrength_T>2.89362</systemFieldStrength_T>{parameter}</h>"
        write_ismrmrd(folder / "a.h5", lines, LABELS, xml=xml)
        return IsmrmrdFile(folder / "a.h5")
    write_twix(folder / "a.dat", lines, LABELS, MD5, vb=kind == "vb")
    return TwixFile(folder / "a.dat")


@pytest.mark.parametrize("kind", ["vb", "vd", "ismrmrd"])
def test_lines_come_back(tmp_path, kind):
    file, rows = written(tmp_path, kind), np.array([0, 3, 4, 19])
    np.testing.assert_array_equal(file.read(rows), LINES[rows])
    assert file.md5 == MD5
    assert file.header["MagneticFieldStrength"] == 2.89362
    assert file.lines.is_noise.tolist() == LABELS["NOISE"].tolist()
    np.testing.assert_array_equal(file.lines.counters.T, [LABELS[n] for n in ("LIN", "PAR", "ECO")])
    np.testing.assert_allclose(file.lines.axes[5], AXES, atol=1e-6)
    np.testing.assert_allclose(file.lines.centre[5], CENTRE)


def test_twixtools_reads_the_same_samples(tmp_path):
    file = written(tmp_path, "vb")
    (scan,) = twixtools.read_twix(
        str(file.path), parse_pmu=False, parse_geometry=False, verbose=False
    )
    np.testing.assert_array_equal([line.data for line in scan["mdb"]], file.read(np.arange(20)))


@pytest.mark.parametrize("kind", ["vb", "vd", "ismrmrd"])
def test_a_cut_file_is_refused_or_has_fewer_lines(tmp_path, kind):
    file = written(tmp_path, kind)
    content = file.path.read_bytes()
    for length in (0, 5, *range(100, len(content) - 200, len(content) // 12)):
        (path := tmp_path / f"{length}.cut").write_bytes(content[:length])
        try:
            assert len(type(file)(path).lines.samples) < 20
        except DataError as error:
            assert path.name in str(error)  # noqa: PT017


def test_samples_that_are_no_numbers_are_refused(tmp_path):
    file = written(tmp_path, "vd", np.where(np.arange(20)[:, None, None] == 7, np.nan, LINES))
    with pytest.raises(DataError, match=r"a\.dat.*not numbers"):
        file.read(np.arange(20))


def test_threads_may_share_an_ismrmrd_file(tmp_path):
    file, interval = written(tmp_path, "ismrmrd"), sys.getswitchinterval()
    rows = [np.arange(start % 9, 20, 3) for start in range(400)]
    sys.setswitchinterval(1e-5)  # so that one closes the file while another reads it
    try:
        found = thread_map(file.read, rows, 4)
    finally:
        sys.setswitchinterval(interval)
    assert all(np.array_equal(lines, LINES[each]) for lines, each in zip(found, rows, strict=True))
