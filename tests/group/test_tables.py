"""The summary, and the agreement of the two methods."""

import numpy as np
import pytest
from scipy import stats

from tests.group.studies import analysed, cohort, of_one_measure, plant, row, simulate


def subject_means(rows, parameter):
    return of_one_measure(rows, parameter=parameter).groupby("participant_id")["mean"].mean()


def test_each_subject_counts_once(tmp_path):
    rows = simulate(cohort(8, sessions=(1, 2)).drop(1))
    rows.loc[rows["participant_id"] == "sub-01", ["se_noise", "se_prior", "n_flagged"]] = 1, 2, 90
    found, means = (
        row(analysed(tmp_path, rows).tables["summary"]),
        subject_means(rows, "f_restricted"),
    )
    expected = {
        "n": 8,
        "mean": means.mean(),
        "sd": means.std(),
        "median": means.median(),
        "se_noise": np.sqrt((1 + 7 * 0.12**2) / 8),
        "se_prior": (2 + 7 * 1.2) / 8,
        "n_flagged": 160,
        "flagged_percent": 100 * 160 / (160 + of_one_measure(rows)["n"].sum()),
    }
    assert {name: found[name] for name in expected} == pytest.approx(expected)


def test_agreement_uses_both_methods_errors(tmp_path):
    rows = simulate(cohort(8, sessions=(1, 2)))
    plant(rows, "participant_id < 'sub-03' and parameter == 'mwf'", 1.6)
    found = row(analysed(tmp_path, rows).tables["agreement"])
    own, nnls = subject_means(rows, "mwf"), subject_means(rows, "mwf_nnls")
    expected = {
        "bias": (own - nnls).mean(),
        "upper_limit": (own - nnls).mean() + 1.96 * (own - nnls).std(),
        "correlation": stats.pearsonr(own, nnls).statistic,
        "sd_noise": np.sqrt((0.11**2 + 0.1**2) / 2),
        "se_bias": np.sqrt((own - nnls).var() / 8 + 1.1**2 + 1),
        "within_errors": 75,
        "mostly_prior": False,
    }
    assert {name: found[name] for name in expected} == pytest.approx(expected)
    rows.loc[rows["parameter"] == "mwf_nnls", "data_share"] = 0.1
    assert row(analysed(tmp_path, rows).tables["agreement"])["mostly_prior"]


def test_no_voxel_counts_twice_in_the_pooled_agreement(tmp_path):
    overlapping = ["cortex_left", "cortex_right", "white_matter", "lesion", "lesion_rim"]
    made = analysed(tmp_path, simulate(cohort(5), ["genu", "cortex", *overlapping])).tables
    assert row(made["agreement"], "all regions")["n"] == 2 * 5
    assert row(made["agreement"], "cortex_left")["n"] == 5


def test_results_without_errors_are_read_whole(tmp_path):
    rows = simulate(cohort(6, sessions=(1, 2)))
    new = analysed(tmp_path, rows, "group").tables
    old = analysed(
        tmp_path, rows.drop(columns=["se_noise", "se_prior", "n_flagged"]), "group"
    ).tables
    assert old["differences"]["p"].equals(new["differences"]["p"])
    assert old["summary"]["mean"].equals(new["summary"]["mean"])
    assert old["summary"][["se_noise", "n_flagged", "flagged_percent"]].isna().all(axis=None)
    assert old["agreement"][["se_bias", "within_errors"]].isna().all(axis=None)


def test_m0_is_described_and_never_compared(tmp_path):
    rows = simulate(cohort(6), levels={"m0": (900, 1), "mwf": (11, 0.8)})
    made = analysed(tmp_path, rows, "group").tables
    assert set(made["summary"]["parameter"]) - set(made["differences"]["parameter"]) == {"m0"}
