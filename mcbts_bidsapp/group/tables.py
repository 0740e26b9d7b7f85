"""The tables that describe the study. Runs are averaged, then sessions, and then subjects."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from ..estimation.qmt.uncertainty import MOSTLY_PRIOR
from ..imaging.brain.regions import REMAINDERS, separate
from ..inputs.participants import SESSION, SUBJECT
from ..outputs.derivatives.maps import published
from ..outputs.derivatives.names import MAIN_SEGMENTATION
from . import statistics

SCAN = [SUBJECT, SESSION, "acq", "run"]
PLACE = ["fit", "segmentation", "region"]
KEYS = [*PLACE, "parameter", "unit"]
ALL_REGIONS = "all regions"


def by_subject(rows: pd.DataFrame, keys: list[str], columns: list[str]) -> pd.DataFrame:
    """The mean over sessions of the mean over runs, so that a repeated scan adds no weight."""
    sessions = rows.groupby(list(dict.fromkeys([*keys, SUBJECT, SESSION])), sort=False)
    return sessions[columns].mean().groupby([*keys, SUBJECT], sort=False).mean()


def summary(regions: pd.DataFrame, within: Sequence[str] = ()) -> pd.DataFrame:
    """Across subjects, of each one's mean over their scans."""
    keys = [*within, *KEYS]
    regions = regions.assign(variance=regions["se_noise"] ** 2)
    subjects = by_subject(regions, keys, ["mean", "data_share", "variance", "se_prior"])
    scans = regions.groupby([*keys, SUBJECT], sort=False)
    subjects = subjects.join(scans[["n", "n_flagged"]].sum(min_count=1))
    subjects["judged"] = subjects["n"] + subjects["n_flagged"]  # unknown in format 1
    across = subjects.groupby(keys, sort=False)
    table = across.agg(
        n=("mean", "count"),
        mean=("mean", "mean"),
        sd=("mean", "std"),
        median=("mean", "median"),
        data_share=("data_share", "median"),
    )
    paper = [published(*row) for row in table.reset_index()[["region", "parameter"]].to_numpy()]
    flagged = across["n_flagged"].sum(min_count=1)
    table = table.assign(
        published_mean=[row[0] for row in paper],
        published_sd=[row[1] for row in paper],
        se_noise=across["variance"].mean() ** 0.5,
        se_prior=across["se_prior"].mean(),
        n_flagged=flagged,
        flagged_percent=100 * flagged / across["judged"].sum(),
    )
    return table[table["n"] > 0].reset_index()


def paired_mwf(regions: pd.DataFrame) -> pd.DataFrame:
    """Both methods' MWF and errors, per subject and region, from the scan sets that have both."""
    rows = regions[regions["parameter"].isin(["mwf", "mwf_nnls"])].dropna(subset="mean")
    rows = rows[(rows["segmentation"] == MAIN_SEGMENTATION) & ~rows["region"].isin(REMAINDERS)]
    own, nnls = (rows[rows["parameter"] == name] for name in ("mwf", "mwf_nnls"))
    both = own.merge(nnls, on=[*SCAN, "region"], suffixes=("", "_nnls"))
    both["noise"] = both["se_noise"] ** 2 + both["se_noise_nnls"] ** 2
    both["prior"] = both["se_prior"] ** 2 + both["se_prior_nnls"].fillna(0) ** 2
    keys = ["fit", "fit_nnls", "region"]
    # The variance of a mean of means.
    runs = both.groupby([*keys, SUBJECT, SESSION])[SESSION].transform("size")
    both["noise"] /= runs * both.groupby([*keys, SUBJECT])[SESSION].transform("nunique")
    columns = ["mean", "mean_nnls", "data_share", "data_share_nnls", "noise", "prior"]
    return by_subject(both, keys, columns).reset_index()


def separate_regions(table: pd.DataFrame) -> pd.DataFrame:
    """The rows in which no voxel counts twice."""
    return table[table["region"].isin(separate(table["region"].unique()))]


def agreement(pairs: pd.DataFrame) -> pd.DataFrame:
    """Bland and Altman's figures for the rows of `paired_mwf`, pooled and by region."""
    pooled = pd.concat([separate_regions(pairs).assign(region=ALL_REGIONS), pairs])
    keys, rows = ["fit", "fit_nnls", "region"], []
    for key, own in pooled.groupby(keys, sort=False):
        found = statistics.agreement(own["mean"].to_numpy(), own["mean_nnls"].to_numpy())
        difference, variance = own["mean"] - own["mean_nnls"], own["noise"] + own["prior"]
        # A subject's regions are not independent, and the priors' error is shared by everyone.
        subjects = difference.groupby(own[SUBJECT].to_numpy()).mean()
        sampling = subjects.sem() if len(subjects) > 1 else own["noise"].mean() ** 0.5
        within = (difference.abs() <= 1.96 * variance**0.5)[variance.notna()]
        rows.append(
            dict(zip(keys, key, strict=True))
            | found._asdict()
            | {
                "sd_noise": own["noise"].mean() ** 0.5,
                "se_bias": np.hypot(sampling, (own["prior"] ** 0.5).mean()),
                "within_errors": 100 * within.astype(float).mean(),
                "mostly_prior": any(
                    own[name].dropna().median() < MOSTLY_PRIOR
                    for name in ("data_share", "data_share_nnls")
                ),
            }
        )
    return pd.DataFrame(rows)


def comparable(regions: pd.DataFrame) -> pd.DataFrame:
    """M0 is in each scan's own units, and the remainders only repeat the whole tissues."""
    return regions[(regions["unit"] != "arbitrary") & ~regions["region"].isin(REMAINDERS)]


def repeatability(scans: pd.DataFrame, across_sessions: bool) -> pd.DataFrame:
    """By `measure`, a column of `scans`: between the runs of a session, or between sessions.

    Of each session only the first scan then counts, since its runs agree better than sessions do.
    """
    if across_sessions:
        scans = scans.groupby([SUBJECT, SESSION]).first()
    alike = scans.groupby([SUBJECT] if across_sessions else [SUBJECT, SESSION])
    counts, means, variances = (
        each.to_numpy() for each in (alike.count(), alike.mean(), alike.var())
    )
    rows = [
        {"measure": measure}
        | statistics.repeatability(counts[sets, at], means[sets, at], variances[sets, at])._asdict()
        | {"repeats": "sessions" if across_sessions else "runs"}
        for at, measure in enumerate(scans.columns)
        if (sets := counts[:, at] > 1).any()
    ]
    return pd.DataFrame(rows)
