"""The accuracy of whole runs on phantoms: with and without pooling, with motion, and in lesions."""

import json
import subprocess
import sys
import tempfile
from pathlib import Path

import nibabel as nib
import numpy as np

from mcbts_bidsapp.imaging.volume import Grid
from mcbts_bidsapp.studies.phantom.brain import LESIONS
from mcbts_bidsapp.studies.phantom.dataset import PhantomSettings, draw_subject, write_phantom

from .scoring import GREY, WHITE, Score, read

SHARED = Path(__file__).parents[2] / "shared" / "data"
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
        score = fit(dataset, dataset / "derivatives/truth", scratch / f"{name}-out", *options)
        tell(f"Brain phantom, {name}, white/grey matter", score)
        moves = json.loads((dataset / "sourcedata/sub-01_motion.json").read_text())
        worst = max(score.motion_errors(moves).values())
        print(
            f"  NNLS bias {score.nnls_bias():+.1f} points, Dice {score.dice():.3f}, worst "
            f"transform {worst:.2f} mm"
        )


def knee(scratch: Path) -> None:
    write_phantom(dataset := scratch / "knee", PhantomSettings(anatomy="knee"))
    tell(
        "Knee phantom, patella/trochlea/tibia",
        fit(dataset, dataset / "derivatives/truth", scratch / "knee-out"),
        (2, 3, 4),
    )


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
    print(f"Contrast kept in lesions, 2 mm voxels, mean ± SD of {len(_LESION_SEEDS)} seeds")
    for (name, pooling, diameter), values in sorted(kept.items()):
        print(
            f"  {name:13} pooling {pooling:9}{diameter:3.0f} mm {np.mean(values):5.0%} ± "
            f"{np.std(values, ddof=1):.0%}"
        )


def independent(scratch: Path) -> None:
    for pooling in ("off", "adaptive"):
        score = fit(
            SHARED / "head-simulated",
            SHARED / "head-simulated-truth",
            scratch / pooling,
            "--pooling",
            pooling,
        )
        tell(f"Independently simulated head, pooling {pooling}, white/grey matter", score)
        print(
            f"  NNLS bias {score.nnls_bias():+.1f} points, lesions' MWF contrast kept "
            f"{score.contrast_kept('mwf'):.0%}"
        )
    mask = nib.load(SHARED / "cord-measured-reference/mask.nii.gz").get_fdata() > 0
    for method in ("chi2", "gcv"):
        fit(SHARED / "cord-measured", SHARED, scratch / method, "--regularization", method)
        ours = read(scratch / method, "desc-nnls_MWFmap", "cord")[mask]
        theirs = nib.load(SHARED / f"cord-measured-reference/mwf-{method}.nii.gz").get_fdata()[mask]
        print(
            f"Measured cord, {method}: mean {ours.mean():.2f} against {theirs.mean():.2f}, RMS "
            f"difference {np.sqrt(np.mean((ours - theirs) ** 2)):.2f}"
        )


if __name__ == "__main__":
    for study in (brains, knee, lesions, *([independent] if SHARED.is_dir() else [])):
        with tempfile.TemporaryDirectory() as folder:
            study(Path(folder))
