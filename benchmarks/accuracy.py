"""The accuracy of whole runs on independently simulated heads, measured scans and phantoms."""

import json
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd

from mcbts_bidsapp.imaging.volume import Grid
from mcbts_bidsapp.studies.phantom.brain import LESIONS
from mcbts_bidsapp.studies.phantom.dataset import PhantomSettings, draw_subject, write_phantom
from tests.helpers import measured_head

from . import living
from .measured import head_medians, qmt_slice
from .scoring import GREY, WHITE, Score, with_the_pairs_phase_only

SHARED = Path(__file__).parents[2] / "shared" / "data"
_PAPER = ("--model", "paper")
_LESION_SEEDS = range(4)


def fit(dataset: Path, truth: Path, output: Path, *options: str) -> Score:
    command = [sys.executable, "-m", "mcbts_bidsapp", dataset, output, "participant", *options]
    subprocess.run(command, check=True, stderr=subprocess.DEVNULL)
    return Score(output, truth)


def tell(title: str, score: Score, labels: tuple[int, ...] = (WHITE, GREY)) -> None:
    names = ("b1", "f_restricted", "t1_slow", "mwf")
    errors = (
        f"{name} " + "/".join(f"{score.median_error(name, label):.1f}" for label in labels)
        for name in names
    )
    covered = (f"{name} {score.coverage(name, *labels):.1%}" for name in names[1:])
    print(
        f"{title}\n  median error (%): {', '.join(errors)}\n  covered: {', '.join(covered)}",
        flush=True,
    )


def brains(scratch: Path) -> None:
    for name, motion, options in (
        ("voxelwise", 0, ["--pooling", "off"]),
        ("pooled", 0, []),
        ("moved", 3, []),
    ):
        write_phantom(dataset := scratch / name, PhantomSettings(motion=motion))
        score = fit(
            dataset, dataset / "derivatives/truth", scratch / f"{name}-out", *_PAPER, *options
        )
        tell(f"Ideal brain phantom, {name}, white/grey matter", score)
        moves = json.loads((dataset / "sourcedata/sub-01_motion.json").read_text())
        worst = max(score.motion_errors(moves).values())
        print(f"  Dice {score.dice():.3f}, worst transform {worst:.2f} mm")


def lesions(scratch: Path) -> None:
    """In the voxels within each lesion's radius, against a truth that has their partial volume."""
    kept: dict[tuple[str, str, float], list[float]] = {}
    for seed in _LESION_SEEDS:
        settings = PhantomSettings(resolution=(2.0,), lesions=True, spin_echo=False, seed=seed)
        write_phantom(dataset := scratch / f"lesions-{seed}", settings)
        image = nib.load(next(dataset.glob("sub-01/anat/*.nii.gz")))
        places = draw_subject(settings, 1).to_anatomy(Grid(image.shape, image.affine).points())
        for pooling in ("off", "adaptive"):
            score = fit(
                dataset,
                dataset / "derivatives/truth",
                scratch / f"{pooling}-{seed}",
                *_PAPER,
                "--pooling",
                pooling,
            )
            for centre, diameter in LESIONS:
                inside = (np.linalg.norm(places - centre, axis=1) < diameter / 2).reshape(
                    image.shape
                )
                for name in ("mwf", "f_restricted"):
                    kept.setdefault((name, pooling, diameter), []).append(
                        score.contrast_kept(name, inside)
                    )
    print(f"The paper's model in lesions, 2 mm voxels, mean ± SD of {len(_LESION_SEEDS)} seeds")
    for (name, pooling, diameter), values in sorted(kept.items()):
        print(
            f"  {name:13} pooling {pooling:9}{diameter:3.0f} mm {np.mean(values):5.0%} ± "
            f"{np.std(values, ddof=1):.0%}"
        )


def ideal_head(scratch: Path) -> None:
    for index, options in enumerate(((*_PAPER, "--pooling", "off"), _PAPER, ())):
        truth = SHARED / "head-simulated-truth"
        score = fit(SHARED / "head-simulated", truth, scratch / str(index), *options)
        tell(f"Independent ideal head, {' '.join(options) or 'defaults'}, white/grey", score)
        print(f"  lesions' MWF contrast kept {score.contrast_kept('mwf'):.0%}")


def scanner_head(scratch: Path) -> None:
    dataset, truth = SHARED / "head-scanner", SHARED / "head-scanner-truth"
    cases = {
        "paper": (dataset, _PAPER),
        "pair's phase": (with_the_pairs_phase_only(dataset, scratch / "in"), ()),
        "defaults": (dataset, ()),
    }
    figures = {
        name: fit(source, truth, scratch / name, *options).scanner_figures()
        for name, (source, options) in cases.items()
    }
    print("Independent head with a scanner's effects", pd.DataFrame(figures).round(1), sep="\n")


def living_head(scratch: Path) -> None:
    """The breathing head as it is, and with noise added up to the usual level."""
    noisy = shutil.copytree(SHARED / "head-living", scratch / "in", copy_function=shutil.copyfile)
    rng, per_radian = np.random.default_rng(1), 4096 / np.pi
    for path in sorted(noisy.rglob("*part-mag*.nii.gz")):
        paths = path, path.with_name(path.name.replace("part-mag", "part-phase"))
        magnitude, phase = map(nib.load, paths)
        both = magnitude.get_fdata() * np.exp(1j * phase.get_fdata() / per_radian)
        both += 6.8 * (rng.normal(size=both.shape) + 1j * rng.normal(size=both.shape))
        parts = np.abs(both), np.clip(np.angle(both) * per_radian, -4096, 4095)
        for each, part in zip(paths, parts, strict=True):
            nib.save(nib.Nifti1Image(np.rint(part).astype("i2"), magnitude.affine), each)
    for name, dataset in {"as it is": SHARED / "head-living", "usual noise": noisy}.items():
        score = fit(dataset, SHARED / "head-living-truth", scratch / name)
        found = pd.Series(living.figures(score) | score.scanner_figures(), dtype=float)
        print(f"Independent head that breathes, {name}", found.round(1), sep="\n")


def measured(scratch: Path) -> None:
    fit(measured_head(SHARED, scratch / "in").root, SHARED, scratch / "out")
    for tissue, (fraction, t1) in head_medians(scratch / "out").items():
        print(f"Measured head, {tissue}: two-pool fraction {fraction:.1f} %, T1 {t1:.2f} s")
    for tissue, (fraction, residual) in qmt_slice(SHARED / "qmt-measured").items():
        print(f"Measured qMT slice, {tissue}: fraction {fraction:.1%}, residuals to {residual:.3f}")


if __name__ == "__main__":
    independent = (scanner_head, living_head, ideal_head, measured) if SHARED.is_dir() else ()
    for study in (*independent, brains, lesions):
        with tempfile.TemporaryDirectory() as folder:
            study(Path(folder))
