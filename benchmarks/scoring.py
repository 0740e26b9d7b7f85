"""A subject's maps against their known truth."""

import json
import shutil
from dataclasses import dataclass
from pathlib import Path

import nibabel as nib
import numpy as np

from mcbts_bidsapp.imaging.registration.motion import Motion
from mcbts_bidsapp.imaging.volume import Volume
from mcbts_bidsapp.outputs.derivatives.maps import TABULATED

GREY, WHITE, LESION = 2, 3, 4


def read(folder: Path, stem: str, subject: str = "01") -> np.ndarray:
    (path,) = folder.rglob(f"sub-{subject}_{stem}.nii.gz")
    return nib.load(path).get_fdata()


def with_the_pairs_phase_only(dataset: Path, copy: Path) -> Path:
    """For a dataset whose offset pair is the second flip angle."""

    def others(_: str, names: list[str]) -> list[str]:
        return [name for name in names if "part-phase" in name and "flip-2_mt-on" not in name]

    return shutil.copytree(dataset, copy, ignore=others)


@dataclass(frozen=True)
class Score:
    output: Path
    truth: Path

    def voxels(self, *labels: int) -> np.ndarray:
        """The fitted voxels of these pure tissues."""
        fitted = read(self.output, "desc-fit_mask") > 0
        return fitted & np.isin(read(self.truth, "desc-tissue_dseg"), labels)

    def pair(self, name: str, where: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        stem = TABULATED[name].stem
        return read(self.output, stem)[where], read(self.truth, stem)[where]

    def median_error(self, name: str, label: int = WHITE) -> float:
        """In percent of the truth. A voxel that failed counts as infinitely wrong."""
        found, true = self.pair(name, self.voxels(label))
        return 100 * float(np.median(np.nan_to_num(np.abs(found / true - 1), nan=np.inf)))

    def bias(self, name: str, where: np.ndarray) -> float:
        """The median, in percent of the truth."""
        found, true = self.pair(name, where & (read(self.output, "desc-fit_mask") > 0))
        return 100 * float(np.nanmedian(found / true - 1))

    def scanner_figures(self) -> dict[str, float]:
        """For truth with a scanner's effects. Percent of the truth, unless the name says."""
        white = self.voxels(WHITE)
        shift, fluid, gradient = (
            read(self.truth, stem)
            for stem in ("desc-fast_shiftmap", "desc-csf_fractionmap", "desc-gradient_fieldmap")
        )
        flat, steep = white & (gradient < 2), white & (gradient > 4)
        found, true = self.pair("mwf", steep)
        is_flagged = read(self.output, "desc-status_dseg") != 1
        figures = {
            "white MWF": self.median_error("mwf"),
            "white slow T1": self.median_error("t1_slow"),
            "white f_R": self.median_error("f_restricted"),
            "grey MWF": self.median_error("mwf", GREY),
            "grey f_R": self.median_error("f_restricted", GREY),
            "MWF across B0 less along it": self.bias("mwf", flat & (shift > 11))
            - self.bias("mwf", flat & (shift < 5)),
            "f_R bias beside CSF": self.bias("f_restricted", (fluid >= 10) & (fluid <= 40)),
            "steep white flagged or within 30 %": 100
            * float(np.mean(is_flagged[steep] | (np.abs(found / true - 1) <= 0.3))),
            "flat white flagged": 100 * float(is_flagged[flat].mean()),
        }
        if any(self.output.rglob("*_shiftmap.nii.gz")):
            errors = np.abs(np.subtract(*self.pair("fast_shift", white)))
            figures["white shift, Hz"] = float(np.median(np.nan_to_num(errors, nan=np.inf)))
            b0 = [
                read(folder, "desc-mcbts_fieldmap")[white] for folder in (self.output, self.truth)
            ]
            figures["white B0, Hz"] = float(np.nanmedian(np.abs(np.subtract(*b0))))
        return figures

    def coverage(self, name: str, *labels: int) -> float:
        where = self.voxels(*labels or (GREY, WHITE))
        found, true = self.pair(name, where)
        return float(
            np.mean(
                np.abs(found - true) <= 1.96 * read(self.output, TABULATED[name].sd.stem)[where]
            )
        )

    def contrast_kept(self, name: str, lesion: np.ndarray | None = None) -> float:
        white = self.pair(name, self.voxels(WHITE))
        inside = self.pair(name, self.voxels(LESION) if lesion is None else lesion)
        return float((white[0].mean() - inside[0].mean()) / (white[1].mean() - inside[1].mean()))

    def nnls_bias(self, label: int = WHITE) -> float:
        """In percentage points."""
        where = (read(self.output, "desc-nnls_mask") > 0) & (
            read(self.truth, "desc-nnls_dseg") == label
        )
        found, true = self.pair("mwf_nnls", where)
        return float(np.mean(found - true))

    def dice(self) -> float:
        found, true = (
            read(self.output, "desc-fit_mask") > 0,
            read(self.truth, "desc-target_mask") > 0,
        )
        return float(2 * (found & true).sum() / (found.sum() + true.sum()))

    def motion_errors(self, true_moves: dict[str, list[list[float]]]) -> dict[str, float]:
        """The mean distance over the mask between each series' true and estimated place, in mm."""
        stem = self.output / "sub-01" / "anat" / "sub-01"
        image = nib.load(f"{stem}_desc-fit_mask.nii.gz")
        mask = Volume(image.get_fdata() > 0, image.affine)
        rows = Path(f"{stem}_desc-motion_stats.tsv").read_text().splitlines()[1:]
        matrices = json.loads(Path(f"{stem}_desc-motion_stats.json").read_text())["Matrices"]
        return {
            label: Motion.of(
                np.linalg.solve(true_moves.get(label, np.eye(4)), matrix), mask
            ).mean_displacement
            for label, matrix in zip((row.split("\t")[0] for row in rows), matrices, strict=True)
        }
