"""The names of the files that are not maps, and the columns of the regional tables."""

# Each follows a scan set's prefix.
RECORD = "report.json"
FIT_MASK = "desc-fit_mask"
STATUS = "desc-status_dseg"
REFERENCE = "desc-reference_T1w"
SPIN_ECHO_MASK = "desc-nnls_mask"
SPIN_ECHO_STATUS = "desc-nnlsStatus_dseg"
SPIN_ECHO_REFERENCE = "desc-nnlsReference_T2w"
SPECTRUM = "desc-nnlsSpectrum_fractionmap"
MOTION_TABLE = "desc-motion_stats"
CURVES_TABLE = "desc-curves_stats"
SPECTRA_TABLE = "desc-spectra_stats"
DEPTH_TABLE = "desc-depth_stats"
OWN_SPACE = "space-mcbts"
MAIN_SEGMENTATION = "regions"

STATISTICS_COLUMNS = {
    "region": "The region's name",
    "parameter": "The map's name",
    "unit": "Of the mean, SD and median",
    "n": "The number of voxels with a value and no flag",
    "mean": "Over those voxels",
    "sd": "Over those voxels: tissue variation and noise, not the error of the mean",
    "median": "Over those voxels",
    "data_share": (
        "The median of 1 - posterior variance / prior variance; under 0.5 is mostly prior"
    ),
    "se_noise": "The mean's standard error from noise: how a repeated scan would scatter",
    "se_prior": "The mean's standard error from the assumed parameters; it does not average away",
    "n_flagged": "The number of voxels left out because they are flagged or failed",
}
