"""Whole runs on phantoms with every scanner effect: accuracy, and whether the errors are honest."""

import argparse
import logging
import tempfile
from dataclasses import dataclass, replace
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd

from mcbts_bidsapp.cli.main import main as mcbts
from mcbts_bidsapp.estimation.qmt.status import Status
from mcbts_bidsapp.imaging.volume import Grid
from mcbts_bidsapp.outputs.derivatives.maps import TABULATED
from mcbts_bidsapp.studies.phantom.brain import LESIONS
from mcbts_bidsapp.studies.phantom.dataset import PhantomSettings, draw_subject, write_phantom
from mcbts_bidsapp.studies.phantom.settings import EFFECTS

from .scoring import GREY, WHITE, Score, read

SCANNER = PhantomSettings(effects=frozenset(EFFECTS), spin_echo=False)
SCORED = ("mwf", "f_restricted", "t1_slow")
# Tissue as other laboratories find it.
OTHER_TISSUES = {
    "short-fast-t2star": {"tissue_values": {"t2star_fast": 0.008}},
    "long-fast-t2star": {"tissue_values": {"t2star_fast": 0.016}},
    "slow-water-exchange": {"tissue_factors": {"k_slow_fast": 0.25}},
    "short-fast-t1": {"tissue_values": {"t1_fast": 0.15}},
    "long-fast-t1": {"tissue_values": {"t1_fast": 0.45}},
    "short-restricted-t1": {"tissue_values": {"t1_restricted": 0.35}},
    "slow-mt-exchange": {"tissue_factors": {"k_fast_restricted": 0.6, "k_slow_restricted": 0.6}},
}
_REPEATS = 24


@dataclass(frozen=True)
class Trial:
    """Phantoms of one voxel size and seed. Those that the folder holds already are used again."""

    folder: Path
    settings: PhantomSettings

    def fit(self, name: str, model: str = "extended", **changes: object) -> Score:
        dataset, output = self.folder / name, self.folder / f"{name}-{model}"
        if not (dataset / "participants.tsv").exists():
            write_phantom(dataset, replace(self.settings, **changes))
        command = [dataset, output, "participant", "--model", model, "--overwrite"]
        if (labels := dataset / "derivatives" / "cartilage").exists():
            command += ["--derivatives", labels]
        if mcbts([str(part) for part in command]):
            raise RuntimeError(f"{dataset} could not be fitted")
        return Score(output, dataset / "derivatives" / "truth")


def regional(score: Score) -> pd.DataFrame:
    """The regional table, with the mean of the truth over each region's unflagged voxels."""
    stem = score.output / "sub-01" / "anat" / "sub-01_seg-regions"
    index = pd.read_table(f"{stem}_dseg.tsv", index_col="name")["index"]
    rows = pd.read_table(f"{stem}_stats.tsv")
    rows = rows[rows["parameter"].isin(SCORED) & rows["region"].isin(index.index) & (rows["n"] > 9)]
    good = read(score.output, "desc-status_dseg") == Status.GOOD
    labels = read(score.output, "seg-regions_dseg") * good
    true = {name: read(score.truth, TABULATED[name].stem) for name in SCORED}
    means = [true[row.parameter][labels == index[row.region]].mean() for row in rows.itertuples()]
    return rows.assign(truth=means).set_index(["parameter", "region"])


def median_errors(score: Score, labels: dict[str, int], *names: str) -> dict[str, float]:
    return {
        f"{tissue} {name}": score.median_error(name, label)
        for name in names
        for tissue, label in labels.items()
    }


def lesion_contrast(score: Score, settings: PhantomSettings) -> dict[str, float]:
    """The percentage of f_R's kept, within the radius of each lesion that spans two voxels."""
    image = nib.load(next(score.truth.rglob("*_dseg.nii.gz")))
    grid = Grid(image.shape, image.affine)
    places = draw_subject(settings, 1).to_anatomy(grid.points()).reshape(*grid.shape, 3)
    return {
        f"f_restricted contrast kept, {diameter:g} mm lesion": 100
        * score.contrast_kept(
            "f_restricted", np.linalg.norm(places - centre, axis=3) < diameter / 2
        )
        for centre, diameter in LESIONS
        if diameter > 2 * grid.voxel_size.max()
    }


def still(trial: Trial, name: str = "still", **changes: object) -> pd.DataFrame:
    """Both models on a head that lies still."""
    scores = {
        model: trial.fit(name, model, lesions=True, **changes) for model in ("paper", "extended")
    }
    return pd.DataFrame(
        {
            model: score.scanner_figures()
            | median_errors(score, {"white": WHITE}, "b1")
            | median_errors(score, {"grey": GREY}, "t1_slow")
            | lesion_contrast(score, trial.settings)
            for model, score in scores.items()
        }
    )


def moved(trial: Trial) -> pd.DataFrame:
    """Both models with motion of 2 mm and 2°, and phase errors of 0.01 rad."""
    return still(trial, "moved", motion=2.0, phase_error=0.01)


def repeats(trial: Trial, count: int = _REPEATS) -> pd.DataFrame:
    """`se_noise` over the SD of a regional mean in scans that differ by their noise."""
    tables = [regional(trial.fit(f"repeat-{seed}", noise_seed=seed)) for seed in range(count)]
    by_region = pd.concat(tables).groupby(["parameter", "region"], sort=False)
    ratios = (by_region["se_noise"].mean() / by_region["mean"].std()).unstack("parameter")
    ratios.loc["all regions"] = (ratios**-2).mean() ** -0.5
    return ratios


def tissues(trial: Trial, names: tuple[str, ...] = tuple(OTHER_TISSUES)) -> pd.DataFrame:
    """The worst region's distance from the truth in combined errors, and the largest error (%)."""
    found = {}
    for name in names:
        rows = regional(trial.fit(name, **OTHER_TISSUES[name]))
        error = np.hypot(rows["se_noise"], rows["se_prior"])
        both = {
            "distance": (rows["mean"] - rows["truth"]).abs() / error,
            "error": 100 * error / rows["mean"],
        }
        found[name] = pd.DataFrame(both).groupby("parameter").max().unstack()
    return pd.DataFrame(found).T


def knee(trial: Trial) -> pd.DataFrame:
    """Both models on a knee, with pixels of a third of the head's voxels in 3 mm slices."""
    pixel = trial.settings.resolution[0] / 3
    changes = {"anatomy": "knee", "resolution": (pixel, pixel, 3.0)}
    plates = {"patella": 2, "trochlea": 3, "tibia": 4}
    return pd.DataFrame(
        {
            model: median_errors(trial.fit("knee", model, **changes), plates, *SCORED, "b1")
            for model in ("paper", "extended")
        }
    )


def main() -> None:
    studies = {study.__name__: study for study in (still, moved, repeats, tissues, knee)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--studies", nargs="+", choices=studies, default=list(studies))
    parser.add_argument("--resolution", type=float, default=3.0, help="in mm")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--keep", type=Path, help="a folder for the phantoms and their maps")
    arguments = parser.parse_args()
    settings = replace(SCANNER, resolution=(arguments.resolution,), seed=arguments.seed)
    logging.disable(logging.WARNING)
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(arguments.keep or scratch, f"{arguments.resolution:g}mm-{arguments.seed}")
        for name in arguments.studies:
            table = studies[name](Trial(folder, settings))
            print(f"{studies[name].__doc__}\n{table.round(2).to_string()}\n", flush=True)


if __name__ == "__main__":
    main()
