"""Whole runs on simulated heads that breathe and hold iron, and whether their errors are honest.

The fit's constants were chosen on other heads than these.
"""

import argparse
import json
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from mcbts_bidsapp.cli.main import main as mcbts
from mcbts_bidsapp.cli.tools import main as tools

from .scoring import GREY, WHITE, Score, read

PUTAMEN, PALLIDUM = 5, 6
HEADS = {
    "a": "--resolution 3.1 --seed 22 --warp 5 --tilt 8 --ventricles 3 --atrophy 0.5 --skull 7",
    "b": "--resolution 3 3 4.4 --seed 33 --warp 4 --tilt 12 --skull 4 --lesions",
}
SCANS = {
    "still": "",
    "still-low": "--noise 0.0003",
    "living": "--breathing 0.5 --fidgeting",
    "living-low": "--breathing 0.5 --fidgeting --noise 0.0005",
}
_REPEATED = "--resolution 3.8 --seed 44 --warp 4 --tilt 8 --breathing 0.5"


def fitted(dataset: Path, output: Path, options: str) -> Path:
    """Simulate a head, unless the folder holds it, and fit it."""
    phantom = f"--effects all --no-spin-echo --iron --two-slow-pools {options}".split()
    if not dataset.exists() and tools(["phantom", str(dataset), *phantom]):
        raise RuntimeError(f"{dataset} could not be simulated")
    if mcbts([str(dataset), str(output), "participant", "--overwrite"]):
        raise RuntimeError(f"{dataset} could not be fitted")
    return output


def figures(score: Score) -> dict[str, float]:
    """Median errors in percent of the truth, and what the record says of ghosts."""
    record = json.loads(next(score.output.rglob("*_report.json")).read_text())
    found, true = score.pair("mwf", read(score.truth, "desc-iron_R2starmap") > 9)
    flagged = read(score.output, "desc-status_dseg")[score.voxels(WHITE)] != 1
    return {
        **{name: score.median_error(name) for name in ("mwf", "f_restricted", "t1_slow", "b1")},
        **{f"grey {name}": score.median_error(name, GREY) for name in ("mwf", "f_restricted")},
        "iron mwf": 100 * np.nanmedian(np.abs(found / true - 1)),
        **{
            f"{name} mwf": score.median_error("mwf", label)
            for name, label in (("putamen", PUTAMEN), ("pallidum", PALLIDUM))
            if score.voxels(label).any()
        },
        "flagged": 100 * flagged.mean(),
        "ghosts": 100 * record["MCBTS"]["Quality"]["GhostLevel"],
        "warned of ghosts": any("Ghosts" in warning for warning in record["Warnings"]),
        "line centre": record["MCBTS"]["Quality"]["LineCentre"],
    }


def heads(folder: Path, scratch: Path) -> pd.DataFrame:
    """Two heads, still and breathing, at the usual noise and at less."""
    found = {}
    for name in (f"{head}-{scan}" for head in HEADS for scan in SCANS):
        output = fitted(folder / name, scratch / name, f"{HEADS[name[0]]} {SCANS[name[2:]]}")
        found[name] = figures(Score(output, folder / name / "derivatives" / "truth"))
    return pd.DataFrame(found, dtype=float)


def repeats(folder: Path, scratch: Path, count: int = 24) -> pd.DataFrame:
    """`se_noise` over the SD of a regional mean, in scans with new noise and new breathing."""
    output = fitted(folder / "repeats", scratch / "repeats", f"{_REPEATED} --sessions {count}")
    rows = pd.concat(map(pd.read_table, output.rglob("*_seg-regions_stats.tsv")))
    rows = rows[rows["parameter"].isin(["mwf", "f_restricted", "t1_slow", "b1"]) & (rows["n"] > 9)]
    regions = rows.groupby(["parameter", "region"], sort=False)
    return (regions["se_noise"].mean() / regions["mean"].std()).unstack("parameter")


def main() -> None:
    studies = {study.__name__: study for study in (heads, repeats)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--studies", nargs="+", choices=studies, default=list(studies))
    parser.add_argument("--keep", type=Path, help="a folder for the phantoms")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        for name in arguments.studies:
            table = studies[name](arguments.keep or Path(scratch, "in"), Path(scratch, "out"))
            print(f"{studies[name].__doc__}\n{table.round(2).to_string()}\n", flush=True)


if __name__ == "__main__":
    main()
