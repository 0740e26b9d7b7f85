"""The group's tables, and what their columns mean."""

from ..outputs.derivatives.names import STATISTICS_COLUMNS
from . import quality
from .confounds import ASSUMPTIONS
from .tables import KEYS

# fmt: off
EFFECT_COLUMNS = [
    *KEYS, "data_share", "session_id", "session_1", "session_2", "group", "group_1", "group_2",
    "n", "n_1", "n_2", "difference", "slope", "change", "ci_low", "ci_high", "p", "p_fdr",
    "mean", "mean_1", "sd_1", "mean_2", "sd_2", "adjusted_mean_1", "adjusted_mean_2",
    "percent", "effect_size", "mostly_prior", "covariates", "confounds", "p_with_confounds", "note",
]
# fmt: on

_SHARED = {
    "participant_id": "The subject",
    "session_id": "The session",
    "session_1": "The session that the change starts from",
    "session_2": "The session where it ends",
    "acq": "The acq label, where one separates two scan sets",
    "run": "The run",
    "fit": "The protocol group: rows with different letters differ in priors, settings or protocol",
    "fit_nnls": "The same, for the spin-echo arm",
    "segmentation": "The seg label: regions, or an atlas",
    "region": "The region's name",
    "parameter": "The map's name",
    "unit": "Of the parameter",
    "n": "The number of subjects",
    "mean": "Across subjects, of each subject's regional mean (runs averaged, then sessions)",
    "data_share": STATISTICS_COLUMNS["data_share"],
    "table": "The table whose comparison this row follows",
    "group": "A value of {by}, or all subjects",
    "group_1": "A value of {by}",
    "group_2": "Another",
    "ci_low": "The lower end of the 95 % confidence interval",
    "ci_high": "The upper end",
    "p": "Two-sided, by a t test",
    "p_fdr": "Adjusted by Benjamini and Hochberg over this table's rows that are not mostly prior",
    "mostly_prior": "Whether the data cannot determine the map; such rows have no p_fdr",
    "covariates": "Those that were adjusted for",
    "confounds": "Those that show this effect at p < 0.05, and any unequal handling of the data",
    "p_with_confounds": "Where p < 0.05: p with those confounds as further covariates",
    "note": "Why there is no test, or what weakens it",
}
_SUMMARY = {
    "sd": "Across subjects",
    "median": "Across subjects",
    "published_mean": "From Tables 2 and 3 and the text of Jang et al., arXiv:2510.06022",
    "published_sd": "Likewise",
    "se_noise": "The error from noise of one scan's regional mean: the RMS over subjects",
    "se_prior": "The error from the assumed parameters: the mean over subjects, who all share it",
    "n_flagged": "The voxels left out because they are flagged or failed, in all scans together",
    "flagged_percent": "Their share of the region's voxels",
}
_DIFFERENCES = {
    "n_1": "The subjects of group 1",
    "n_2": "The subjects of group 2",
    "difference": "The mean of group 2 less that of group 1, adjusted for any covariates",
    "p": "Two-sided, by Welch's t test, or with covariates by ordinary least squares",
    "mean_1": "Of group 1, not adjusted",
    "sd_1": "Likewise",
    "mean_2": "Of group 2, not adjusted",
    "sd_2": "Likewise",
    "adjusted_mean_1": "Of group 1, at the covariates' means",
    "adjusted_mean_2": "Of group 2, at the covariates' means",
    "percent": "The difference, in percent of mean_1",
    "effect_size": "Hedges' g: the difference over the pooled SD of the unadjusted values",
}
_SLOPES = {
    "slope": "Per unit of {by}, adjusted for any covariates",
    "p": "Two-sided, by ordinary least squares",
    "percent": "The slope, in percent of the mean",
    "effect_size": "Pearson's r, or with covariates the partial r",
}
# Each table that the group level may write, with the columns that are its own.
TABLES = {
    "regions": STATISTICS_COLUMNS,
    "depth": STATISTICS_COLUMNS | {"depth": "From 0 at the bone to 1 at the joint surface"},
    "quality": quality.DESCRIPTIONS,
    "summary": _SUMMARY,
    "session_summary": _SUMMARY,
    "differences": _DIFFERENCES,
    "session_differences": _DIFFERENCES,
    "change_differences": _DIFFERENCES
    | {
        "difference": "Group 2's mean change less group 1's, adjusted for any covariates",
        "mean_1": "The mean change of group 1, not adjusted",
        "mean_2": "The mean change of group 2, not adjusted",
        "percent": "The difference, in percent of group 2's mean at session_1",
    },
    "slopes": _SLOPES,
    "session_slopes": _SLOPES,
    "change_slopes": _SLOPES
    | {"mean": "The mean change", "percent": "The slope, in percent of the mean at session_1"},
    "changes": {
        "n": "The subjects who have both sessions",
        "change": "The mean of their value at session_2 less that at session_1",
        "p": "Two-sided, by the paired t test",
        "mean_1": "Their mean at session_1",
        "mean_2": "Their mean at session_2",
        "percent": "The change, in percent of mean_1",
        "effect_size": "Cohen's dz: the change over the SD of the subjects' changes",
    },
    "confounds": {
        "parameter": "motion or ghosts (of the whole scan), b1, f_csf, or size",
        "estimate": "Its difference, slope or change, by the same model as in that table",
    },
    "assumptions": {"percent": "The effect on MWF, in percent, as in that table"}
    | {
        name: f"{title}: the change in percent that alone would mimic it; n/a beyond tenfold"
        for name, title in ASSUMPTIONS.items()
    },
    "left_out": {
        "name": "The subject, session or scan set",
        "lacks": "What it lacks; it is left out of the comparisons that need this",
        "reason": "Why",
    },
    "agreement": {
        "n": "The number of values: one per subject and region",
        "bias": "The mean of MC BTS less NNLS MWF, in percentage points",
        "lower_limit": "The bias less 1.96 SD of the differences",
        "upper_limit": "The bias plus 1.96 SD of the differences",
        "correlation": "Pearson's r",
        "sd_noise": "The SD of the differences that both methods' se_noise predicts",
        "se_bias": "The bias's error: from the scatter of subjects, and both methods' se_prior",
        "within_errors": "The percentage of differences within 1.96 of both methods' joint errors",
        "mostly_prior": "Whether the data cannot determine one of the two",
    },
    "repeatability": {
        "n": "The subjects with repeats; where those are runs, each of their sessions counts",
        "cov": "The root mean square over subjects of SD / mean across their repeats, in percent",
        "icc": "The one-way intraclass correlation, ICC(1,1)",
        "repeats": "Which scans were taken to be repeats",
    },
}


def descriptions(table: str, group_by: str | None) -> dict[str, str]:
    """What each column of one of the TABLES means."""
    column = group_by or "the --group-by column"
    return {name: text.format(by=column) for name, text in (_SHARED | TABLES[table]).items()}
