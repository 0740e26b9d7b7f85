"""The regional tables."""

import numpy as np
import pandas as pd

from mcbts_bidsapp.reporting.labels import readable, with_proper_names
from mcbts_bidsapp.reporting.subject.comparison import error_tables, region_tables


def statistics(*regions, parameters=("f_restricted",), **changes):
    usual = {"n": 90, "mean": 0.0625, "sd": 0.004, "data_share": 0.9}
    usual |= {"se_noise": 0.00012, "se_prior": 0.0034, "n_flagged": 10}
    return pd.DataFrame(
        {"region": region, "parameter": name} | usual | changes
        for region in regions
        for name in parameters
    )


def test_sides_follow_their_region_and_a_name_without_a_whole_stays():
    names = ("caudate", "cortex", "other_white_matter", "caudate_left", "hip_left", "caudate_right")
    (table,) = region_tables(statistics(*names))
    assert [(row.region, row.is_part, row.is_published) for row in table.rows] == [
        ("Caudate", False, True),
        ("Caudate, left", True, False),
        ("Caudate, right", True, False),
        ("Cortex", False, True),
        ("Hip, left", False, False),
    ]


def test_the_papers_patella_is_cartilage_and_never_bone():
    (alone,) = region_tables(statistics("patella"))
    (both,) = region_tables(statistics("patella", "patellar_cartilage"))
    assert [row.cells[0].paper for row in alone.rows + both.rows] == [
        "13.5 ± 4.2",
        "",
        "13.5 ± 4.2",
    ]


def test_errors_are_in_their_columns_unit_and_each_arm_counts_its_own_flags():
    own = statistics("genu", parameters=("t2star_slow",))
    spin_echo = statistics("genu", parameters=("mwf_nnls",), n=70, n_flagged=30, se_prior=np.nan)
    first, second = error_tables(pd.concat([own, spin_echo], ignore_index=True), ())
    (row,), (other,) = first.rows, second.rows
    assert (first.unit(0), row.cells[0].text, row.cells[0].errors) == (
        "ms",
        "62.50",
        ("0.12", "3.4"),
    )
    assert (row.count, row.flagged, other.count, other.flagged) == (90, 10, 70, 30)
    assert other.cells[0].errors[1] == "–"


def test_a_region_that_is_all_flagged_is_still_listed():
    nothing = dict.fromkeys(("mean", "sd", "se_noise", "se_prior", "data_share"), np.nan)
    table = pd.concat([statistics("genu"), statistics("lesion", n=0, **nothing)], ignore_index=True)
    for (shown,) in (error_tables(table, ()), region_tables(table)):
        row = shown.rows[1]
        assert (row.region, row.count, row.flagged, row.cells[0].text) == ("Lesions", 0, 10, "–")


def test_results_without_errors_have_no_table_of_them():
    old = statistics("genu").drop(columns=["se_noise", "se_prior", "n_flagged"])
    assert error_tables(old, ()) == []
    assert region_tables(old)[0].rows[0].count == 90


def test_regions_have_their_proper_names():
    names = ("thalamus_right", "medial_tibial_plateau_deep", "csf", "Left-Caudate", "roi_2")
    proper = ["Thalamus, right", "Medial tibial plateau, deep", "CSF", "Left-Caudate", "ROI 2"]
    assert list(map(readable, names)) == proper
    said = with_proper_names("frontal_wm_left (20 %) and white_matter, in a/b_left and c_left.nii.")
    assert (
        said == "left frontal white matter (20 %) and all white matter, in a/b_left and c_left.nii."
    )
