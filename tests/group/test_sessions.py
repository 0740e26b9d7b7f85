"""Change within subjects, and what counts as a repeat."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from mcbts_bidsapp.errors import UsageError
from mcbts_bidsapp.group.visits import name_visits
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

LOSS = "group == 'patient' and session_id == 'ses-2' and parameter in ('mwf', 'f_restricted')"


def by_session(rows, column="mean"):
    """Of the subjects who have every session."""
    own = of_one_measure(rows)
    return own.pivot(index="participant_id", columns="session_id", values=column).dropna()


def test_a_loss_at_the_second_visit_is_reported_as_that(tmp_path):
    rows = plant(simulate(cohort(20, sessions=(1, 2))), LOSS, 0.8)
    analysis = analysed(tmp_path, rows, "group", sessions_are="visits")
    made = analysis.tables
    assert row(made["changes"], group="patient")["percent"] == pytest.approx(-20, abs=1)
    assert row(made["changes"], group="control")["percent"] == pytest.approx(0, abs=1)
    assert row(made["change_differences"])["percent"] == pytest.approx(-20, abs=1.5)
    found = made["change_differences"].query("p_fdr < 0.01")
    assert sorted(found["parameter"]) == ["f_restricted", "f_restricted", "mwf", "mwf"]
    sessions = [row(made["session_differences"], session_id=f"ses-{n}") for n in (1, 2)]
    assert [each["percent"] for each in sessions] == pytest.approx([0, -20], abs=3)
    means = [row(made["session_summary"], session_id=f"ses-{n}")["mean"] for n in (1, 2)]
    assert means == pytest.approx(list(by_session(rows).mean()))
    assert "repeatability" not in made
    assert "visits are averaged" in row(made["differences"])["note"]


def test_missed_visits_do_not_pass_for_change(tmp_path):
    """The highest subjects miss the second visit, so the sessions' means differ."""
    rows = simulate(cohort(20, sessions=(1, 2)))
    plant(rows, "participant_id in ('sub-01', 'sub-02', 'sub-03')", 1.5)
    rows = rows.query("not (participant_id < 'sub-04' and session_id == 'ses-2')")
    rows = rows.query("not (participant_id == 'sub-20' and session_id == 'ses-1')")
    analysis, values = analysed(tmp_path, rows, "group"), by_session(rows)
    found, paired = row(analysis.tables["changes"], group="all subjects"), values.to_numpy().T
    test, steps = stats.ttest_rel(paired[1], paired[0]), paired[1] - paired[0]
    expected = (steps.mean(), *test.confidence_interval(), test.pvalue)
    assert inference(found, "change") == pytest.approx(expected)
    assert (found["n"], found["effect_size"]) == pytest.approx((16, test.statistic / 4))
    assert abs(found["percent"]) < 1
    assert list(analysis.tables["session_summary"].groupby("session_id")["n"].max()) == [19, 17]
    missed = absences(analysis, "group").groupby("lacks")["name"].agg(" ".join)
    assert missed.to_dict() == {"ses-1": "sub-20", "ses-2": "sub-01 sub-02 sub-03"}


def test_who_missed_the_first_visit_counts_between_the_others(tmp_path):
    rows = simulate(cohort(6, sessions=(1, 2, 10)).drop(0))
    changes = of_one_measure(analysed(tmp_path, rows).tables["changes"])
    assert changes[["session_1", "session_2", "n"]].to_numpy().tolist() == [
        ["ses-1", "ses-2", 5],
        ["ses-1", "ses-10", 5],
        ["ses-2", "ses-10", 6],
    ]


def test_covariates_of_sessions(tmp_path):
    people = cohort(24, sessions=(1, 2))
    later = people["session_id"] == "ses-2"
    people["age"] += later * np.random.default_rng(2).uniform(1, 3, 48).round(1)
    people["scanner"] = np.where(later & (people.index < 14), "new", "old")
    rows = simulate(people.drop(47))
    covariates = ["age", "scanner", "sex"]
    made = analysed(tmp_path, rows, "group", covariates, of_sessions=covariates[:2]).tables

    own = of_one_measure(rows).query("session_id == 'ses-2'")
    terms = own["group"] == "patient", own["age"], own["scanner"] == "new", own["sex"] == "M"
    found = row(made["session_differences"], session_id="ses-2")
    assert inference(found, "difference") == pytest.approx(least_squares(own["mean"], *terms))

    change, ages = by_session(rows).diff(axis=1)["ses-2"], by_session(rows, "age")
    expected = least_squares(change.to_numpy(), *terms, ages["ses-1"])
    assert inference(row(made["change_differences"]), "difference") == pytest.approx(expected)


def test_the_slope_of_a_change(tmp_path):
    rows = simulate(cohort(12, sessions=(1, 2)))
    found = row(analysed(tmp_path, rows, "age").tables["change_slopes"])
    change, ages = by_session(rows).diff(axis=1)["ses-2"], by_session(rows, "age")["ses-1"]
    assert inference(found, "slope") == pytest.approx(least_squares(change, ages))


def test_sessions_that_agree_are_repeats(tmp_path):
    rows = simulate(cohort(8, sessions=(1, 2)).drop(1))
    found, pairs = row(analysed(tmp_path, rows).tables["repeatability"]), by_session(rows)
    ratio = stats.f_oneway(*pairs.to_numpy()).statistic
    cov = 100 * np.sqrt(np.mean(stats.variation(pairs, axis=1, ddof=1) ** 2))
    expected = (7, cov, (ratio - 1) / (ratio + 1))
    assert (found["n"], found["cov"], found["icc"]) == pytest.approx(expected)
    assert "repeatability" not in analysed(tmp_path, rows, sessions_are="visits").tables


@pytest.mark.parametrize("factor", [1, 0.8])
def test_no_result_decides_what_the_sessions_are(tmp_path, factor):
    analysis = analysed(tmp_path, plant(simulate(cohort(12, sessions=(1, 2))), LOSS, factor))
    assert "changes" in analysis.tables
    assert row(analysis.tables["repeatability"])["repeats"] == "sessions, with any true change"
    assert "--sessions-are" in " ".join(study_warnings(analysis, None))


def falling(people):
    """Everybody goes from 12 to 9."""
    rows = simulate(people).assign(n=500, motion=0.2)
    return plant(rows, "session_id == 'ses-2' and parameter == 'f_restricted'", 0.75)


def test_a_repeated_run_adds_no_weight_to_its_session(tmp_path):
    rows = falling(cohort(20, sessions=(1, 2), runs=("1",)))
    again = rows.query("group == 'patient' and session_id == 'ses-1'").assign(run="2")
    once, twice = (
        analysed(tmp_path, each, "group").tables for each in (rows, pd.concat([rows, again]))
    )
    assert row(twice["differences"])["p_fdr"] > 0.05
    columns = {"differences": "p", "summary": "mean", "agreement": "bias", "repeatability": "cov"}
    for name, column in columns.items():
        assert list(twice[name][column]) == pytest.approx(list(once[name][column]))


def test_a_difference_that_missed_visits_make_fails_with_them_held(tmp_path):
    rows = falling(cohort(20, sessions=(1, 2)))
    rows = rows.query("not (group == 'patient' and session_id == 'ses-2' and age < 70)")
    found = row(analysed(tmp_path, rows, "group").tables["differences"])
    assert "missed visits" in found["confounds"]
    assert found["p"] < 0.05 < found["p_with_confounds"]


def test_between_visits_only_runs_are_repeats(tmp_path):
    rows = plant(simulate(cohort(16, sessions=(1, 2), runs=("1", "2"))), LOSS, 0.8)
    found = row(analysed(tmp_path, rows, sessions_are="visits").tables["repeatability"])
    assert (found["repeats"], found["cov"]) == ("runs", pytest.approx(1, abs=0.3))
    assert row(analysed(tmp_path, rows, sessions_are="repeats").tables["repeatability"])["cov"] > 8


def visits_of(*subjects, stated=(), **more):
    """Each subject is {label: time}, and `more` has further sources of the first one's times."""
    times = {
        (f"sub-{number}", f"ses-{label}"): {"first": time}
        | {name: own[label] for name, own in more.items() if not number}
        for number, own in enumerate(subjects)
        for label, time in own.items()
    }
    found = name_visits(
        pd.DataFrame(times.values(), pd.Index(times), dtype=object).sort_index(), stated
    )
    order = " ".join(name.removeprefix("ses-") for name in found.names.cat.categories)
    return order if found.is_in_order else None, " ".join(found.warnings)


@pytest.mark.parametrize(
    "labels",
    [
        *("pre post", "test retest", "baseline rescan", "preimp postimp", "1 2 10", "V2 V10"),
        *("screening baseline 2wk 6mo 1yr 18months", "M00 M06 M24", "bl fu1 fu2", "day3 week2"),
        "20191231 20200102",
    ],
)
def test_labels_that_state_a_time_order_the_sessions(labels):
    assert visits_of(dict.fromkeys(labels.split())) == (labels, "")


@pytest.mark.parametrize(
    "labels",
    ["stand walk", "drug placebo", "a b", "pre 6mo post", "postimp postop", "01022020 15012020"],
)
def test_other_labels_do_not(labels):
    assert visits_of(dict.fromkeys(labels.split()))[0] is None
    backwards = labels.split()[::-1]
    assert visits_of(dict.fromkeys(backwards), stated=backwards)[0] == " ".join(backwards)


def test_the_clock_goes_before_the_labels_and_they_fill_its_gaps():
    order, said = visits_of({"2": "2020-03-01T10:00:00", "1": "2020-11-01"})
    assert (order, "against their labels" in said) == ("2 1", True)
    one, other = {"z": "2020-01-01", "a": "2020-06-01"}, {"a": "2019-01-01", "m1": "2019-02-01"}
    assert visits_of(one, other, dict.fromkeys(["z", "m1", "m2"]))[0] == "z a m1 m2"
    assert visits_of({"pre": "2020-01-01T09:00:00", "post": "2020-01-01"})[0] == "pre post"
    anonymised = {"pre": "1900-01-01T15:00:00", "post": "1900-01-01T09:00:00"}
    assert visits_of(anonymised, anonymised)[0] == "pre post"


def test_dates_that_disagree_are_told():
    usual, swapped = {"a": "2020-01-01", "b": "2021-01-01"}, {"b": "2020-01-01", "a": "2021-01-01"}
    order, said = visits_of(usual, swapped, usual)
    assert (order, "sub-1 had them in another" in said) == ("a b", True)
    assert visits_of(usual, swapped)[0] is None
    order, said = visits_of(usual, scans=swapped)
    assert (order, "sub-0 disagree" in said) == (None, True)
    with pytest.raises(UsageError, match="lacks ses-b"):
        visits_of(usual, stated=["a"])


def test_two_subjects_with_dates_for_labels_both_count():
    subjects = (dict.fromkeys(each.split()) for each in ("20200101 20200301", "20200201 20200401"))
    assert visits_of(*subjects)[0] == "visit-1 visit-2"


def test_an_unknown_order_is_a_question_and_no_change(tmp_path):
    rows = falling(cohort(6, sessions=(1, 2))).replace({"ses-1": "ses-well", "ses-2": "ses-ill"})
    analysis = analysed(tmp_path, rows)
    assert "changes" not in analysis.tables
    assert "Give --session-order" in " ".join(study_warnings(analysis, None))
    ordered = analysed(tmp_path, rows, session_order=["well", "ill"])
    assert row(ordered.tables["changes"])["percent"] == pytest.approx(-25, abs=1.5)


def test_sessions_named_by_their_dates_are_numbered(tmp_path):
    rows = plant(simulate(cohort(8, sessions=(1, 2))), LOSS, 0.8)
    rows["session_id"] += rows["participant_id"].str[4:]
    analysis = analysed(tmp_path, rows, "group")
    found = row(analysis.tables["changes"], group="patient", session_1="visit-1")
    assert found["percent"] == pytest.approx(-20, abs=2)
    assert "are numbered" in study_warnings(analysis, "group")[-1]


def test_a_difference_in_change_is_a_share_of_where_the_second_group_began(tmp_path):
    rows = plant(plant(simulate(cohort(12, sessions=(1, 2))), LOSS, 0.8), "group == 'control'", 2)
    found = row(analysed(tmp_path, rows, "group").tables["change_differences"])
    assert found["percent"] == pytest.approx(-20, abs=2.5)


def test_between_sessions_the_repeatability_is_that_of_single_scans(tmp_path):
    rows = simulate(cohort(8, sessions=(1, 2), runs=("1", "2")))
    both, first = (
        row(analysed(tmp_path, each, sessions_are="repeats").tables["repeatability"])["cov"]
        for each in (rows, rows.query("run == '1'"))
    )
    assert both == first
