import pandas as pd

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
    assert by_region(TABLE) == [
        ("Genu", "14.0 ± 1.0", "11.0 ± 0.8", "3.0 ± 1.2", "yes"),
        ("Caudate", "8.0 ± 1.0", "5.0 ± 1.2", "3.0 ± 1.6", "no"),
    ]


def test_results_without_errors_are_not_judged():
    assert by_region(TABLE[COLUMNS[:3]])[0][3:] == ("3.0", "–")
