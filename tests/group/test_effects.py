"""Differences and slopes, against the normal equations and against studies with a known answer."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from mcbts_bidsapp.group.effects import UNEQUAL_SPREAD, UNVARYING
from mcbts_bidsapp.group.warnings import absences, study_warnings
from tests.group.studies import (
    analysed,
    cohort,
    inference,
    least_squares,
    of_one_measure,
    plant,
    row,
    simulate,
)

ONE = {"f_restricted": (12.0, 0.95)}


def test_without_covariates_the_difference_is_welchs(tmp_path):
    rows = plant(simulate(cohort(13)), "group == 'patient'", 0.95)
    found = row(analysed(tmp_path, rows, "group").tables["differences"])
    first, second = (own["mean"] for _, own in of_one_measure(rows).groupby("group"))
    welch, difference = (
        stats.ttest_ind(second, first, equal_var=False),
        second.mean() - first.mean(),
    )
    assert inference(found, "difference") == pytest.approx(
        (difference, *welch.confidence_interval(), welch.pvalue)
    )
    pooled = np.sqrt((6 * first.var() + 5 * second.var()) / 11)
    expected = {
        "group_1": "control",
        "n_1": 7,
        "n_2": 6,
        "mean_1": first.mean(),
        "mean_2": second.mean(),
        "sd_2": second.std(),
        "percent": 100 * difference / first.mean(),
        "effect_size": difference / pooled * (1 - 3 / (4 * 11 - 1)),
    }
    assert {name: found[name] for name in expected} == pytest.approx(expected)


def test_adjusted_differences_of_three_groups(tmp_path):
    people = cohort(24).assign(group=np.resize(["a", "b", "c"], 24))
    people.loc[3, "age"] = np.nan
    rows = simulate(people)
    rows.loc[(rows["participant_id"] == "sub-06") & (rows["region"] == "genu"), "mean"] = np.nan
    table = analysed(tmp_path, rows, "group", ["age", "sex"]).tables["differences"]
    for region, count in (("genu", 7), ("cortex", 8)):
        own = of_one_measure(rows, region).dropna(subset=["age", "mean"])
        others = own["group"] == "a", own["age"], own["sex"] == "M"
        found = row(table, region, group_1="b", group_2="c")
        expected = least_squares(own["mean"], own["group"] == "c", *others)
        assert inference(found, "difference") == pytest.approx(expected)
        assert (found["n_2"], found["covariates"]) == (count, "age, sex")
        assert found["adjusted_mean_2"] - found["adjusted_mean_1"] == pytest.approx(expected[0])
        means = [row(table, region, group_1="a", group_2="b")["adjusted_mean_1"]]
        means += [found["adjusted_mean_1"], found["adjusted_mean_2"]]
        assert np.average(means, weights=[7, 8, count]) == pytest.approx(own["mean"].mean())


@pytest.mark.parametrize("covariates", [[], ["sex", "group"]])
def test_a_numeric_column_gives_a_slope(tmp_path, covariates):
    rows = simulate(cohort(8))
    rows["mean"] *= 1 - 0.005 * rows["age"]
    made, own = analysed(tmp_path, rows, "age", covariates).tables, of_one_measure(rows)
    others = (own["sex"] == "M", own["group"] == "patient") if covariates else ()
    found = row(made["slopes"])
    assert inference(found, "slope") == pytest.approx(
        least_squares(own["mean"], own["age"], *others)
    )
    assert found["ci_low"] < -0.005 * 12 < found["ci_high"]
    assert made["slopes"]["p"].notna().all()
    assert "differences" not in made
    if not covariates:
        assert found["effect_size"] == pytest.approx(stats.pearsonr(own["age"], own["mean"])[0])


def test_an_effect_that_is_only_age_vanishes(tmp_path):
    people = cohort(60)
    people["age"] += 30 * (people["group"] == "patient")
    rows = simulate(people)
    rows["mean"] -= 0.005 * rows["level"] * rows["age"]
    plain, adjusted = (
        analysed(tmp_path, rows, "group", covariates).tables["differences"]
        for covariates in ([], ["age"])
    )
    assert plain["p_fdr"].max() < 1e-4
    assert adjusted["p_fdr"].min() > 0.05
    assert adjusted["percent"].abs().max() < plain["percent"].abs().min() / 4


@pytest.mark.parametrize(
    ("group_by", "covariates"), [("group", []), ("group", ["age", "sex"]), ("age", ["sex"])]
)
def test_one_in_twenty_null_tests_is_significant(tmp_path, group_by, covariates):
    """Regions are simulated independently, so each is a null study of its own."""
    people = cohort(14, sessions=(1, 2)).drop([3, 4, 11])
    rows = simulate(people, [f"region {number}" for number in range(1000)], ONE)
    rows = rows.assign(n=500, motion=np.nan)
    if "age" in covariates:
        rows["mean"] -= 0.05 * rows["age"]
    made = analysed(tmp_path, rows, group_by, covariates).tables
    tables = [table for table in made.values() if "p_fdr" in table]
    assert len(tables) == 4
    print([f"{(table['p'] < 0.05).mean():.1%}" for table in tables])
    for table in tables:
        assert (table["p"] < 0.05).mean() == pytest.approx(0.05, abs=0.02)  # 3 SDs


def test_what_the_data_cannot_determine_is_outside_the_family(tmp_path):
    rows = plant(simulate(cohort(12)), "group == 'patient' and parameter != 'b1'", 0.93)
    rows.loc[rows["parameter"] == "mwf_nnls", "data_share"] = 0.2
    table = analysed(tmp_path, rows, "group").tables["differences"]
    outside, family = table[table["mostly_prior"]], table[~table["mostly_prior"]]
    assert set(outside["parameter"]) == {"t1_fast", "mwf_nnls"}
    assert outside["p"].notna().all()
    assert outside["p_fdr"].isna().all()
    p = np.sort(family["p"])
    by_hand = np.minimum.accumulate((p * 8 / np.arange(1, 9))[::-1])[::-1]
    assert np.sort(family["p_fdr"]) == pytest.approx(by_hand)


@pytest.mark.parametrize(
    ("site", "message", "is_tested"),
    [
        (lambda people: "Bern", "site is constant", True),
        (lambda people: 0.1, "site is constant", True),
        (lambda people: 12 * people["age"], "site is collinear with age", True),
        (lambda people: people["group"] + " clinic", "effect is collinear with site", False),
        (lambda people: people.index % 2 + people["age"], "collinear with age, site", False),
        (lambda people: people.index % 2 + people.index / 1e3, "nearly collinear", None),
    ],
)
def test_a_covariate_that_cannot_be_adjusted_for(tmp_path, site, message, is_tested):
    rows = simulate(cohort(12).assign(site=site), ["genu"], ONE)
    analysis = analysed(tmp_path, rows, "group", ["age", "site"])
    found = row(analysis.tables["differences"])
    assert message in found["note"]
    assert message in " ".join(study_warnings(analysis, "group"))
    if is_tested:
        expected = least_squares(rows["mean"], rows["group"] == "patient", rows["age"])
        assert inference(found, "difference") == pytest.approx(expected)
    elif is_tested is False:
        assert np.isnan(inference(found, "difference")).all()


@pytest.mark.parametrize(
    ("count", "group_by", "covariates", "message"),
    [
        (1, "group", [], "two groups of at least two subjects"),
        (3, "group", [], "a group has only one subject"),
        (3, "group", ["age"], "a group has only one subject"),
        (4, "group", ["age", "motion"], "too few for the covariates"),
        (4, "group", ["age", "motion", "weight"], "too few for the covariates"),
        (3, "age", ["motion"], "too few for the covariates"),
    ],
)
def test_too_few_subjects_have_no_p_value(tmp_path, count, group_by, covariates, message):
    rows = simulate(cohort(count).assign(weight=[70, 82, 91, 64][:count]), ["genu"], ONE)
    analysis = analysed(tmp_path, rows, group_by, covariates)
    assert message in " ".join(study_warnings(analysis, group_by))
    assert not any(table["p"].count() for table in analysis.tables.values() if "p" in table)


def test_missing_values_and_small_groups_are_named(tmp_path):
    people = cohort(11)
    people.loc[1, "group"], people.loc[[3, 4], "age"] = None, np.nan
    analysis = analysed(tmp_path, simulate(people), "group", ["age"])
    said = " ".join(study_warnings(analysis, "group"))
    assert "no group for sub-02," in said
    assert "no age for sub-04, sub-05," in said
    assert "(patient has 3)" in said
    assert row(analysis.tables["summary"])["n"] == 11


def test_a_sound_study_gets_no_warning(tmp_path):
    rows = simulate(cohort(12, sessions=(1, 2)))
    assert not study_warnings(
        analysed(tmp_path, rows, "group", ["age", "sex"], sessions_are="visits"), "group"
    )
    assert "without --group-by" in study_warnings(analysed(tmp_path, rows, None, ["age"]), None)[0]


@pytest.mark.parametrize("covariates", [[], ["age"]])
def test_a_fixed_parameter_is_not_tested(tmp_path, covariates):
    rows = simulate(cohort(10), ["genu"], ONE)
    rows["mean"] = 12 + 1e-6 * (rows["group"] == "patient") + 1e-9 * rows["motion"]
    found = row(analysed(tmp_path, rows, "group", covariates).tables["differences"])
    assert np.isnan([found["p"], found["effect_size"]]).all()
    assert found["note"] == UNVARYING


def test_a_small_group_that_varies_more_is_noted(tmp_path):
    rows = simulate(cohort(50).assign(group=np.resize([*"aaaab"], 50)))
    wide = (rows["group"] == "b") & (rows["region"] == "genu")
    rows.loc[wide, "mean"] += 4 * (rows["mean"] - rows["level"])
    table = analysed(tmp_path, rows, "group", ["age"]).tables["differences"]
    assert row(table)["note"] == UNEQUAL_SPREAD
    assert pd.isna(row(table, "cortex")["note"])


def test_a_signed_quantity_has_no_percentage(tmp_path):
    rows = simulate(cohort(10, runs=("1", "2")), ["genu"], ONE)
    made = analysed(tmp_path, rows.assign(mean=rows["mean"] - 12), "group").tables
    assert np.isnan([row(made["differences"])["percent"], row(made["repeatability"])["cov"]]).all()


def test_whoever_lacks_a_value_is_named(tmp_path):
    rows = simulate(cohort(12), ["genu", "cortex", "lesion"])
    rows = rows.query("not (region == 'lesion' and group == 'control')")
    rows = rows.query("not (participant_id == 'sub-01' and parameter == 'mwf_nnls')")
    rows = rows.query("not (participant_id == 'sub-02' and region == 'genu' and unit == 's')")
    plant(
        rows,
        "participant_id == 'sub-03' and region == 'cortex' and parameter != 'mwf_nnls'",
        np.nan,
    )
    analysis = analysed(tmp_path, rows, "group")
    assert absences(analysis, "group").set_index("name")["lacks"].to_dict() == {
        "sub-01": "all spin-echo maps",
        "sub-02": "t1_fast in genu, t1_slow in genu",
        "sub-03": "cortex",
    }
    assert "voxel for sub-02, sub-03, so" in " ".join(study_warnings(analysis, "group"))
