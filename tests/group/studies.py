"""Simulated studies, made of regional tables and not of fits."""

import numpy as np
import pandas as pd
from scipy import stats

from mcbts_bidsapp.formats.tables import write_table
from mcbts_bidsapp.group.analysis import analyse
from mcbts_bidsapp.inputs.participants import read_traits
from mcbts_bidsapp.outputs.derivatives.maps import TABULATED
from mcbts_bidsapp.outputs.derivatives.names import STATISTICS_COLUMNS
from tests.helpers import copy_subject
from tests.outputs.tools import reseal

# Each parameter's level and data share.
LEVELS = {
    "mwf": (11.0, 0.8),
    "f_restricted": (12.0, 0.95),
    "t1_slow": (1.2, 0.7),
    "t1_fast": (0.28, 0.1),
    "b1": (100.0, np.nan),
    "mwf_nnls": (10.0, np.nan),
}
IDENTIFIERS = ["participant_id", "session_id", "acq", "run"]
_QUALITY = ["motion", "ghosts", "signals", "slice_profile"]
_REGIONAL_TABLE = "seg-regions_stats.tsv"


def cohort(count, sessions=(None,), runs=(None,), seed=0):
    """A row per scan set. Every second subject is a patient."""
    random = np.random.default_rng(seed)
    subjects = pd.DataFrame(
        {
            "participant_id": [f"sub-{number + 1:02d}" for number in range(count)],
            "group": np.resize(["control", "patient"], count),
            "age": random.uniform(20, 80, count).round(1),
            "sex": random.permutation(np.resize(["F", "M"], count)),
        }
    )
    scans = [(session and f"ses-{session}", None, run) for session in sessions for run in runs]
    people = subjects.merge(pd.DataFrame(scans, columns=IDENTIFIERS[1:]), "cross")
    return people.assign(motion=random.uniform(0.1, 0.5, len(people)))


def simulate(people, regions=("genu", "cortex"), levels=LEVELS, seed=0):
    """Subjects differ by 3 %, and their scans by 1 %. The people's columns come along."""
    random = np.random.default_rng([seed, 1])
    measures = pd.DataFrame(
        [
            ("A", "regions", region, name, TABULATED[name].unit, *levels[name])
            for region in regions
            for name in levels
        ],
        columns=["fit", "segmentation", "region", "parameter", "unit", "level", "data_share"],
    )
    rows = people.merge(measures, "cross")
    own = rows.groupby(["participant_id", "region", "parameter"]).ngroup()
    scatter = random.normal(0, 0.03, own.max() + 1)[own] + random.normal(0, 0.01, len(rows))
    mean, size = rows["level"] * (1 + scatter), random.integers(490, 510, len(rows))
    rows = rows.assign(n=size, mean=mean, sd=mean / 10, median=mean, n_flagged=5)
    return rows.assign(se_noise=0.01 * rows["level"], se_prior=0.1 * rows["level"])


def plant(rows, where, factor):
    """Scale the means that a query selects."""
    rows.loc[rows.eval(where), "mean"] *= factor
    return rows


def write_people(folder, rows, of_subjects=("group", "age", "sex"), of_sessions=()):
    folder.mkdir(exist_ok=True)
    options = {"sep": "\t", "index": False, "na_rep": "n/a"}
    subjects = rows.drop_duplicates("participant_id")[["participant_id", *of_subjects]]
    subjects.to_csv(folder / "participants.tsv", **options)
    for subject, own in rows.groupby("participant_id") if of_sessions else ():
        (folder / subject).mkdir(exist_ok=True)
        sessions = own.drop_duplicates("session_id")[["session_id", *of_sessions]]
        sessions.to_csv(folder / subject / f"{subject}_sessions.tsv", **options)


def analysed(folder, rows, group_by=None, covariates=(), of_sessions=(), sensitivity=None, **more):
    """As the group level would, with participants.tsv and sessions.tsv in `folder`."""
    named = [name for name in (group_by, *covariates) if name and name not in of_sessions]
    write_people(folder, rows, named, of_sessions)
    scans = rows.drop_duplicates(IDENTIFIERS)
    visits = scans[IDENTIFIERS[:2]].fillna("").drop_duplicates().itertuples(index=False, name=None)
    traits = read_traits(folder, list(visits), group_by, covariates)
    regions = rows.filter([*IDENTIFIERS, "fit", "segmentation", *STATISTICS_COLUMNS])
    return analyse(
        regions, scans.filter([*IDENTIFIERS, *_QUALITY]), traits, sensitivity or {}, **more
    )


def write_results(output, rows, **copying):
    """Give every subject the results of sub-01 in `output`, but with these regional tables."""
    labels = rows["participant_id"].str.removeprefix("sub-").unique()
    for label in labels[1:]:
        copy_subject(output, label, **copying)
    for visit, own in rows.fillna({"session_id": ""}).groupby(IDENTIFIERS[:2]):
        path = output.joinpath(*visit, "anat", "_".join(filter(None, (*visit, _REGIONAL_TABLE))))
        write_table(path, own.filter(list(STATISTICS_COLUMNS)), STATISTICS_COLUMNS)
    for label in labels:
        reseal(output, label)


def row(table, /, region="genu", parameter="f_restricted", **labels):
    wanted = {"region": region, "parameter": parameter} | labels
    wanted = {name: value for name, value in wanted.items() if name in table}
    (found,) = table[(table[list(wanted)] == pd.Series(wanted)).all(axis=1)].to_dict("records")
    return found


def of_one_measure(rows, region="genu", parameter="f_restricted"):
    return rows[(rows["region"] == region) & (rows["parameter"] == parameter)]


def inference(found, estimate):
    return found[estimate], found["ci_low"], found["ci_high"], found["p"]


def least_squares(values, term, *others):
    """By the normal equations: the term's coefficient, its 95 % interval and its p value."""
    design = np.column_stack([term, np.ones(len(values)), *others]).astype(float)
    inverse, freedom = np.linalg.inv(design.T @ design), len(design) - design.shape[1]
    coefficients = inverse @ design.T @ np.asarray(values)
    error = np.sqrt(((values - design @ coefficients) ** 2).sum() / freedom * inverse[0, 0])
    found, reach = coefficients[0], stats.t.isf(0.025, freedom) * error
    return found, found - reach, found + reach, 2 * stats.t.sf(abs(found) / error, freedom)
