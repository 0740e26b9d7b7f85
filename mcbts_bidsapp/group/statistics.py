"""Statistics across subjects. What too few values cannot determine is NaN.

Estimates and their errors are statsmodels'. Their values have a subject a row, a measure a column.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy  # which loads scipy.stats only when it is used

SIGNIFICANT = 0.05
OUTLIER_SCORE = 3.5  # in robust SDs, as Iglewicz and Hoaglin advise
_FEWEST_FOR_OUTLIERS = 5
ALONE = "there is no test, since a group has only one subject"
TOO_FEW = "there is no test, since the subjects are too few for the covariates"
_TOLERANCE = 1e-6  # of a standardised column's part that the others do not explain
_MOST_INFLATION = 10  # of a variance by the covariates


class Agreement(NamedTuple):
    """Of two methods, in the unit of their values."""

    n: int
    bias: float
    lower_limit: float
    upper_limit: float
    correlation: float


class Repeatability(NamedTuple):
    """The number of subjects, their CoV in percent, and the intraclass correlation."""

    n: int
    cov: float
    icc: float


def agreement(first: np.ndarray, second: np.ndarray) -> Agreement:
    """Bland and Altman's bias (first - second) and 95 % limits, and Pearson's r."""
    difference = np.subtract(first, second, dtype=float)
    bias, spread = difference.mean(), 1.96 * sd(difference[:, None]).item()
    varied = len(difference) > 2 and np.ptp(first) > 0 and np.ptp(second) > 0
    correlation = np.corrcoef(first, second)[0, 1] if varied else math.nan
    return Agreement(len(difference), bias, bias - spread, bias + spread, correlation)


def false_discovery_rates(p: np.ndarray) -> np.ndarray:
    """Benjamini and Hochberg's adjusted p values, over those that are not NaN."""
    adjusted, known = np.full(len(p), np.nan), np.isfinite(p)
    if known.any():
        adjusted[known] = scipy.stats.false_discovery_control(p[known])
    return adjusted


def repeatability(counts: np.ndarray, means: np.ndarray, variances: np.ndarray) -> Repeatability:
    """From each subject's repeats: the RMS within-subject CoV in percent, and ICC(1,1)."""
    with np.errstate(all="ignore"):
        cov = 100 * np.sqrt(np.mean(variances / means**2)) if (means > 0).all() else math.nan
        within = np.average(variances, weights=counts - 1)
        deviations = means - np.average(means, weights=counts)
        between = (counts * deviations**2).sum() / (len(counts) - 1)
        typical_count = (counts.sum() - (counts**2).sum() / counts.sum()) / (len(counts) - 1)
        icc = (between - within) / (between + (typical_count - 1) * within)
    return Repeatability(len(counts), cov, icc if len(counts) > 1 else math.nan)


def outliers(values: np.ndarray, least_scale: float) -> np.ndarray:
    """Far from the median, in robust SDs of at least `least_scale` so that trifles pass."""
    if np.isfinite(values).sum() < _FEWEST_FOR_OUTLIERS:
        return np.zeros(len(values), bool)
    distance = np.abs(values - np.nanmedian(values))
    return np.asarray(distance > OUTLIER_SCORE * max(1.4826 * np.nanmedian(distance), least_scale))


class Contrast(NamedTuple):
    """Each number is one per measure, or the same for all. What cannot be found is NaN."""

    estimate: Any
    error: Any = np.nan
    freedom: Any = np.nan
    note: str = ""


def welch(first: np.ndarray, second: np.ndarray) -> Contrast:
    """The mean of `second` less that of `first`."""
    from statsmodels.stats.weightstats import CompareMeans

    difference = second.mean(axis=0) - first.mean(axis=0)
    if min(len(first), len(second)) < 2:
        return Contrast(difference, note=ALONE)
    means = CompareMeans.from_data(second, first)
    return Contrast(difference, means.std_meandiff_separatevar, means.dof_satt())


def hedges_g(difference: np.ndarray, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """A difference, adjusted or not, in units of the two groups' own pooled SD."""
    from statsmodels.stats.meta_analysis import effectsize_smd

    found = effectsize_smd(difference, sd(second), len(second), 0, sd(first), len(first))
    return np.asarray(found[0])


def sd(values: np.ndarray) -> np.ndarray:
    """The sample standard deviation of each measure."""
    return values.std(axis=0, ddof=1) if len(values) > 1 else np.full(values.shape[1], np.nan)


class LinearModel:
    """Least squares on the `terms` of interest and the covariates, for each measure.

    The terms are estimated at the covariates' means, or where they are zero if not `centred`.
    """

    def __init__(
        self, values: np.ndarray, terms: np.ndarray, covariates: pd.DataFrame, centred: bool = True
    ) -> None:
        from statsmodels.regression.linear_model import OLS

        self._terms = terms.astype(float)
        self._adjusted: dict[str, np.ndarray] = {}
        self._notes = []
        for name, own in covariates.items():
            columns, others = _columns(own, centred), list(self._adjusted.values())
            if not columns.any():
                self._notes.append(f"{name} is constant, and is not adjusted for")
            elif _rank(*others, columns) == _rank(*others):
                self._notes.append(f"{name} is collinear with {self.covariates}, and adds nothing")
            else:
                self._adjusted[str(name)] = columns

        design = self._terms
        for columns in self._adjusted.values():
            for column in columns.T:
                if _rank(design, column[:, None]) > design.shape[1]:
                    design = np.column_stack([design, column])
        self._freedom = len(design) - design.shape[1]
        fit, count = OLS(values, design, hasconst=True).fit(), terms.shape[1]
        self._coefficients = fit.params.reshape(design.shape[1], -1)[:count].T
        self._covariance = fit.normalized_cov_params[:count, :count]
        self.residuals = fit.resid.reshape(values.shape)
        self._scales = (self.residuals**2).sum(axis=0) / (self._freedom or np.nan)

    @property
    def covariates(self) -> str:
        """Those in use."""
        return ", ".join(self._adjusted)

    def estimate(self, weights: np.ndarray) -> Contrast:
        """Of a weighted sum of the terms' coefficients."""
        if not self._is_determined(weights, *self._adjusted.values()):
            alone = [
                name
                for name, columns in self._adjusted.items()
                if not self._is_determined(weights, columns)
            ]
            names = ", ".join(alone) or self.covariates
            note = f"there is no estimate, since the effect is collinear with {names}"
            few = not self._freedom and not alone
            return Contrast(np.full(len(self._scales), np.nan), note=TOO_FEW if few else note)
        variance, notes = weights @ self._covariance @ weights, list(self._notes)
        unadjusted = weights @ np.linalg.solve(self._terms.T @ self._terms, weights)
        if not self._freedom:
            notes.append(TOO_FEW if self._adjusted else ALONE)
        elif variance > _MOST_INFLATION * unadjusted:
            notes.append(f"the effect is nearly collinear with {self.covariates}, and so imprecise")
        error = np.sqrt(variance * self._scales)
        return Contrast(self._coefficients @ weights, error, self._freedom, "; ".join(notes))

    def _is_determined(self, weights: np.ndarray, *covariates: np.ndarray) -> bool:
        design = np.hstack([self._terms, *covariates])
        padded = np.pad(weights, (0, design.shape[1] - len(weights)))
        return _rank(np.vstack([design, padded])) == _rank(design)


def _columns(covariate: pd.Series, centred: bool) -> np.ndarray:
    """Scaled to about 1, and zero if constant. Text gives a column per category but the first."""
    if pd.api.types.is_numeric_dtype(covariate):
        columns = covariate.to_numpy(float)[:, None]
    else:
        columns = pd.get_dummies(covariate, drop_first=True).to_numpy(float)
    spread = columns - columns.mean(axis=0) if centred else columns
    largest = np.abs(spread).max(initial=0)
    return spread / largest if largest > 1e-9 * np.abs(columns).max(initial=0) else 0 * spread


def _rank(*columns: np.ndarray) -> int:
    return int(np.linalg.matrix_rank(np.hstack(columns), _TOLERANCE)) if columns else 0
