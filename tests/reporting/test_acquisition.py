"""The section on what the import found, drawn from the derivatives alone."""

import json

import numpy as np
import pandas as pd

from mcbts_bidsapp.formats.atomic import write_volume
from mcbts_bidsapp.outputs.derivatives import maps, names
from mcbts_bidsapp.reporting.subject.acquisition import acquisition_section, breathing_traces
from mcbts_bidsapp.reporting.subject.pictures import Pictures
from mcbts_bidsapp.reporting.subject.report import write_subject_report

TRACES = pd.DataFrame({"time": [1, 2, 3] * 2, "field": [-1, 0, 1] * 2, "series": "7° baseline"})


def test_other_scans_have_no_section(results):
    assert acquisition_section(Pictures(results)) is None


def test_two_series_of_one_label_get_a_row_each():
    assert [len(axes.lines[0].get_xdata()) for axes in breathing_traces(TRACES).axes] == [3, 3]


def test_the_page_shows_the_axis_the_breathing_and_the_g_factor(results, tmp_path):
    record = json.loads(results.path(names.RECORD).read_text())
    record["MCBTS"]["Acquisition"] = {
        "NavigatorCorrection": False,
        "PartitionAxisChecked": False,
        "MirroredAxes": ["z"],
    }
    results.path(names.RECORD).write_text(json.dumps(record))
    TRACES.to_csv(results.path(f"{names.BREATHING_TABLE}.tsv"), sep="\t", index=False)
    mask = results.image(names.FIT_MASK)
    write_volume(results.map_path(maps.G_FACTOR_MAP), mask.with_data(np.float32(1.25) * mask.data))
    write_subject_report(tmp_path / "sub-01.html", [results])
    page = (tmp_path / "sub-01.html").read_text()
    for words in (
        "left and right may be swapped",  # the slab is sagittal
        "along the sequence's z",
        "an SD of 0.89 Hz",
        "It was not removed",
        "median in the mask is 1.25",
    ):
        assert words in page
