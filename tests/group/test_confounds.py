"""Findings that might come from something else."""

import numpy as np
import pandas as pd
import pytest

from tests.group.studies import (
    LEVELS,
    analysed,
    cohort,
    least_squares,
    of_one_measure,
    plant,
    row,
    simulate,
)


def steady(people, **more):
    """A study in which no confound differs by chance."""
    rows = simulate(people, **more).assign(n=500, motion=0.2)
    return rows.assign(mean=rows["mean"].mask(rows["parameter"].isin(["b1", "f_csf"]), 100.0))


def test_a_difference_that_motion_makes_fails_with_motion_held(tmp_path):
    rows = steady(cohort(40))
    rows["motion"] = (rows["group"] == "patient") + rows["age"] / 40
    rows["mean"] -= 2 * rows["motion"] * (rows["parameter"] == "f_restricted")
    plant(rows, "group == 'patient' and parameter == 't1_slow'", 1.2)
    made, own = analysed(tmp_path, rows, "group").tables, of_one_measure(rows)
    found = row(made["differences"])
    held = least_squares(own["mean"], own["group"] == "patient", own["motion"])[3]
    assert (found["confounds"], found["p_with_confounds"]) == ("motion", pytest.approx(held))
    assert found["p_fdr"] < 0.001 < 0.05 < held
    assert row(made["differences"], parameter="t1_slow")["p_with_confounds"] < 0.001
    motion = own.groupby("group")["motion"].mean().diff()["patient"]
    assert row(made["confounds"], parameter="motion")["estimate"] == pytest.approx(motion)
    assert set(made["differences"]["parameter"]) == set(LEVELS)


@pytest.mark.parametrize(
    ("name", "where", "column"),
    [
        ("B1+", "parameter == 'b1'", "mean"),
        ("fluid share", "parameter == 'f_csf'", "mean"),
        ("region size", "n > 0", "n"),
    ],
)
def test_a_confound_touches_its_own_region(tmp_path, name, where, column):
    rows = steady(cohort(10), levels=LEVELS | {"f_csf": (5.0, 0.9)})
    rows.loc[rows.eval(f"group == 'patient' and region == 'cortex' and {where}"), column] -= 20
    table = analysed(tmp_path, rows, "group").tables["differences"]
    assert row(table, "cortex")["confounds"] == name
    assert pd.isna(row(table, "genu")["confounds"])


def test_flagged_voxels_do_not_shrink_a_region(tmp_path):
    rows = steady(cohort(10))
    rows.loc[rows["group"] == "patient", ["n", "n_flagged"]] = 405, 100
    assert analysed(tmp_path, rows, "group").tables["differences"]["confounds"].isna().all()


def test_a_change_that_follows_b1_fails_with_b1_held(tmp_path):
    rows = steady(cohort(20, sessions=(1, 2)))
    drift = 1 + (rows["session_id"] == "ses-2") * rows["age"] / 400
    rows["mean"] *= drift.where(rows["parameter"].isin(["b1", "f_restricted"]), 1)
    found = row(analysed(tmp_path, rows).tables["changes"])
    assert found["confounds"] == "B1+"
    assert found["p"] < 1e-6 < 0.05 < found["p_with_confounds"]


def test_the_assumed_change_that_would_explain_mwf(tmp_path):
    rows = steady(cohort(6))
    rows["mean"] = rows["level"] * np.where(rows["group"] == "patient", 0.8, 1)
    slopes = {"A": {"t2star_fast": -1.0, "t1_fast": 0.5, "t1_restricted": 0.01}}
    found = row(analysed(tmp_path, rows, "group", sensitivity=slopes).tables["assumptions"])
    assert (found["t2star_fast"], found["t1_fast"]) == pytest.approx((25, -36))
    assert np.isnan([found["t1_restricted"], found["exchange_slow_fast"]]).all()
    assert "assumptions" not in analysed(tmp_path, rows, "group").tables


def test_ghosts_are_a_confound_of_every_region(tmp_path):
    rows = steady(cohort(12))
    rows["ghosts"] = (rows["group"] == "patient") + rows["age"] / 200
    table = analysed(tmp_path, rows, "group").tables["differences"]
    assert set(table.query("parameter != 'b1'")["confounds"]) == {"ghost level"}


def test_those_fitted_on_magnitudes_stay_in_and_that_is_held(tmp_path):
    rows = steady(cohort(30))
    is_rough = (rows["group"] == "patient") & (rows["age"] > 35)
    rows["signals"] = np.where(is_rough, "magnitude", "complex")
    plant(rows, "signals == 'magnitude' and parameter == 'f_restricted'", 0.8)
    table, own = analysed(tmp_path, rows, "group").tables["differences"], of_one_measure(rows)
    found = row(table)
    held = least_squares(own["mean"], own["group"] == "patient", own["signals"] == "complex")[3]
    assert (found["n_2"], found["confounds"]) == (15, "use of phase")
    assert found["p"] < 0.001 < 0.05 < held == pytest.approx(found["p_with_confounds"])
    assert pd.isna(row(table, parameter="mwf_nnls")["confounds"])


def test_a_change_of_handling_in_everyone_is_a_confound_of_their_change(tmp_path):
    rows = steady(cohort(8, sessions=(1, 2)))
    rows["signals"] = rows["session_id"].map({"ses-1": "complex", "ses-2": "magnitude"})
    found = row(analysed(tmp_path, plant(rows, "signals == 'magnitude'", 0.9)).tables["changes"])
    assert "use of phase" in found["confounds"]
    assert found["p"] < 0.001
    assert np.isnan(found["p_with_confounds"])
