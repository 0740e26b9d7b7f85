"""The names of the arms and of the files that are not maps, and the regional tables' columns."""

from pathlib import Path

from ...inputs.scans import Entities

# The two arms, by their keys in report.json and the manifest.
BTS, SPIN_ECHO = "MCBTS", "SpinEcho"
ARMS = {BTS: "MC BTS", SPIN_ECHO: "spin-echo"}

# Each follows a scan set's prefix.
RECORD = "report.json"
FIT_MASK = "desc-fit_mask"
SIGNALS = "desc-fit_signals"
STATUS = "desc-status_dseg"
REFERENCE = "desc-reference_T1w"
SPIN_ECHO_MASK = "desc-nnls_mask"
SPIN_ECHO_STATUS = "desc-nnlsStatus_dseg"
SPIN_ECHO_REFERENCE = "desc-nnlsReference_T2w"
SPECTRUM = "desc-nnlsSpectrum_fractionmap"
MOTION_TABLE = "desc-motion_stats"
CURVES_TABLE = "desc-curves_stats"
SPECTRA_TABLE = "desc-spectra_stats"
BREATHING_TABLE = "desc-breathing_stats"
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


def result_path(root: Path, entities: Entities, name: str, datatype: str = "anat") -> Path:
    """Where a scan set's file lies below the output folder `root`."""
    return root / entities.folder / datatype / f"{entities.prefix}_{name}"


def entities_of(name: str, subject: str | None = None) -> Entities:
    """The scan set that a prefix or a file's name belongs to, with `subject` for its own label."""
    pairs = name.rpartition("/")[2].partition(".")[0].split("_")
    labels = dict(pair.split("-", 1) for pair in pairs if "-" in pair)
    return Entities(subject or labels["sub"], *map(labels.get, ("ses", "acq", "run")))
