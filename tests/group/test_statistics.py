import numpy as np
import pandas as pd
import pytest
from scipy import stats
from statsmodels.formula.api import ols
from statsmodels.stats.anova import anova_lm
from statsmodels.stats.multitest import multipletests

from mcbts_bidsapp.group import statistics as group

RNG = np.random.default_rng(0)


def repeatability(repeats):
    moments = [(len(own), own.mean(), own.var(ddof=1)) for own in repeats]
    return group.repeatability(*np.transpose(moments))


def test_false_discovery_rates_leave_out_missing_tests():
    p = np.append(RNG.uniform(size=30) ** 3, np.nan)
    np.testing.assert_allclose(
        group.false_discovery_rates(p), [*multipletests(p[:-1], method="fdr_bh")[1], np.nan]
    )


def test_the_icc_is_that_of_shrout_and_fleiss():
    ratings = np.array(
        [[9, 2, 5, 8], [6, 1, 3, 2], [8, 4, 6, 8], [7, 1, 2, 6], [10, 5, 6, 9], [6, 2, 4, 7]]
    )
    assert repeatability(list(ratings)).icc == pytest.approx(0.17, abs=0.005)


def test_unequal_repeats_follow_the_analysis_of_variance():
    repeats = [
        RNG.normal(level, 0.4, count) for level, count in ((9, 2), (10, 3), (12, 2), (11, 5))
    ]
    table = pd.DataFrame(
        [(str(n), value) for n, own in enumerate(repeats) for value in own], columns=["who", "y"]
    )
    between, within = anova_lm(ols("y ~ who", table).fit())["mean_sq"]
    subject_variance = (between - within) / ((12 - 42 / 12) / 3)
    found = repeatability(repeats)
    assert found.icc == pytest.approx(subject_variance / (subject_variance + within))
    assert found.cov == pytest.approx(
        100 * np.sqrt(np.mean([stats.variation(own, ddof=1) ** 2 for own in repeats]))
    )


def test_agreement():
    found = group.agreement(np.array([2.0, 4, 9]), np.array([1.0, 2, 6]))
    assert found == pytest.approx(
        (3, 2, 2 - 1.96, 2 + 1.96, stats.pearsonr([2, 4, 9], [1, 2, 6])[0])
    )


def test_outliers_need_five_values_and_a_difference_that_matters():
    values = np.array([1.0, 1.001, 1.002, 1.0, 1.02, 3.0, np.nan])
    assert group.outliers(values, 0.1).nonzero()[0].tolist() == [5]
    assert not group.outliers(values[2:], 0.1).any()


def test_an_outlier_lies_beyond_three_and_a_half_robust_sds():
    values = np.array([*stats.norm.ppf(np.linspace(0.001, 0.999, 999)), -3.4, 3.6])
    assert group.outliers(values, 0).nonzero()[0].tolist() == [1000]
