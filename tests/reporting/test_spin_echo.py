import pandas as pd
import pytest

from mcbts_bidsapp.reporting.subject.spin_echo import by_region

COLUMNS = ["region", "parameter", "mean", "se_noise", "se_prior"]
TABLE = pd.DataFrame(
    [
        ("genu", "mwf", 14.0, 0.6, 0.8),
        ("genu", "mwf_nnls", 11.0, 0.75, None),
        ("caudate", "mwf", 8.0, 0.6, 0.8),
        ("caudate", "mwf_nnls", 5.0, 0.75, 1.0),
        ("thalamus", "mwf", 8.0, 0.6, 0.8),
        ("thalamus", "mwf_nnls", None, None, None),
    ],
    columns=COLUMNS,
)


def test_a_difference_is_judged_by_the_errors_of_both_methods():
    differences = {region: row[2] for region, row in by_region(TABLE).items()}
    assert list(differences) == ["Genu", "Caudate"]
    assert differences["Genu"].error == pytest.approx(1.25)
    assert [each.is_clearly_not_zero for each in differences.values()] == [True, False]


def test_results_without_errors_are_not_judged():
    difference = by_region(TABLE[COLUMNS[:3]])["Genu"][2]
    assert str(difference) == "3.0"
    assert not difference.is_clearly_not_zero
