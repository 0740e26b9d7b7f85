"""The import of a simulated brain-fast scan of 32 channels, beside BART. Linux only.

The raw data take about 10 GB. BART is given them prewhitened, compressed and without oversampling,
free of charge, and the head does not breathe, since BART has no navigator.
"""

import argparse
import os
import shutil
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from functools import cached_property
from pathlib import Path

import nibabel as nib
import numpy as np
from scipy import fft, ndimage
from threadpoolctl import threadpool_limits

from mcbts_bidsapp import Protocol
from mcbts_bidsapp.acquisition.raw.images import Reconstructor
from mcbts_bidsapp.acquisition.raw.matching import match_files
from mcbts_bidsapp.acquisition.raw.pulseq import PlayedSequence, read_sequences
from mcbts_bidsapp.acquisition.sequence.encoding import ENCODINGS
from mcbts_bidsapp.acquisition.sequence.folder import write_sequence
from mcbts_bidsapp.parallel import thread_map
from tests.acquisition.raw import scanner

CHANNELS, NOISE, THREADS = 32, 0.08, 2
ITERATIONS = (3, 4, 5, 7, 10, 15, 20)
SAME_ERROR = 1.05


class FoldedHead(scanner.Head):
    """With the contrast and the scale of cortical folds. A smooth head hardly needs unfolding."""

    @cached_property
    def density(self) -> np.ndarray:
        folds = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=self.matrix), 1.5) > 0
        return super().density * np.where(folds, 1, 0.7)


def simulate(folder: Path, extension: str) -> None:
    encoding = ENCODINGS["brain-fast"]
    write_sequence(folder / "sequence", Protocol.preset("brain-fast"), encoding)
    (folder / "raw").mkdir()
    maps, head = scanner.coil_maps(encoding.matrix, CHANNELS), FoldedHead(encoding.matrix)

    def play(sequence: PlayedSequence) -> None:
        seed, path = int(sequence.md5, 16), folder / "raw" / (sequence.path.stem + extension)
        lines, labels = scanner.scan(sequence.path, head.images(sequence), maps, NOISE, seed=seed)
        if extension == ".dat":
            scanner.write_twix(path, lines, labels, sequence.md5)
        else:
            scanner.write_ismrmrd(path, lines, labels)

    with threadpool_limits(1):
        thread_map(play, read_sequences(folder / "sequence"), THREADS)


def timed(*command: object) -> tuple[np.ndarray, float]:
    """Seconds on the clock and of the processors, and the peak of memory in GB."""
    environment = os.environ | {"OMP_NUM_THREADS": str(THREADS), "OMP_WAIT_POLICY": "passive"}
    started = time.perf_counter()
    process = subprocess.Popen(list(map(str, command)), env=environment, stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise SystemExit(f"{command} failed")
    seconds = (time.perf_counter() - started, usage.ru_utime + usage.ru_stime)
    return np.array(seconds), usage.ru_maxrss * 1024 / 1e9


def shown(seconds: np.ndarray) -> str:
    return f"{seconds[0]:.1f} s ({seconds[1]:.1f} s of CPU)"


def ours(folder: Path) -> None:
    shutil.rmtree(folder / "bids", ignore_errors=True)
    seconds, memory = timed(
        *(Path(sys.executable).with_name("mcbts-tools"), "import", folder / "raw", folder / "bids"),
        *("--participant-label", "01", "--sequence", folder / "sequence", "--nprocs", THREADS),
    )
    size = sum(path.stat().st_size for path in (folder / "raw").iterdir()) / 1e9
    duration = sum(each.duration for each in read_sequences(folder / "sequence"))
    print(
        f"mcbts: {shown(seconds)} and {memory:.1f} GB, "
        f"for {size:.1f} GB scanned in {duration:.0f} s"
    )


def bart(folder: Path) -> None:
    """ESPIRiT once, and conjugate gradients on the first echo until its error is as low as ours.

    The kernel has 4 points a side, since the default of 6 takes minutes for 16 coils.
    """
    scan = match_files(folder / "raw", read_sequences(folder / "sequence")).series
    with threadpool_limits(1):
        reconstructor, sequence = Reconstructor(scan, threads=THREADS), scan[0].sequence
    matrix = sequence.matrix
    profiles = reconstructor.read(scan[0], sequence.echoes[:, :1])[:, :, 0]
    k = np.zeros((*matrix, profiles.shape[2]), np.complex64)
    lines = fft.fftshift(fft.ifft(fft.ifftshift(profiles, 0), axis=0, norm="ortho"), 0)
    k[:, *(sequence.lines + np.array(matrix[1:]) // 2).T] = lines.conj()  # BART's sign of k
    k.T.copy().tofile(folder / "k.cfl")
    (folder / "k.hdr").write_text(f"# Dimensions\n{' '.join(map(str, k.shape))}\n")

    head, maps = FoldedHead(matrix), scanner.coil_maps(matrix, CHANNELS)
    received = np.linalg.norm(np.tensordot(reconstructor.mixing, maps, 1), axis=0)
    truth = np.abs(head.images(sequence)[0]) * received
    inside = ndimage.binary_erosion(head.density > 0, iterations=2)

    def errors(image: np.ndarray) -> np.ndarray:
        """The magnitudes' RMS error at their best scale, in percent: of voxels, and of local means.

        Stopping early trades noise for bias. The fit averages the noise away, but not the bias.
        """
        values = np.abs(image).astype(float)
        error = (
            values * (values[inside] @ truth[inside]) / (values[inside] @ values[inside]) - truth
        )
        both = (error, ndimage.uniform_filter(error, 5))
        return (
            100
            * np.linalg.norm([each[inside] for each in both], axis=1)
            / np.linalg.norm(truth[inside])
        )

    first = folder / "bids/sub-01/anat/sub-01_acq-bts_echo-1_flip-1_mt-off_part-mag_MPM.nii.gz"
    wanted = errors(nib.load(first).get_fdata())
    print(f"mcbts: errors {wanted.round(2)} %")
    images = sum(each.sequence.echoes.shape[1] for each in scan)
    k_space, sensitivities, image = (folder / name for name in ("k", "maps", "image"))
    calibration, _ = timed("bart", "ecalib", "-m1", "-k4", k_space, sensitivities)
    for count in ITERATIONS:
        seconds, _ = timed(
            "bart", "pics", "-l2", "-r0.0001", f"-i{count}", k_space, sensitivities, image
        )
        found = errors(np.fromfile(folder / "image.cfl", np.complex64).reshape(matrix[::-1]).T)
        print(
            f"BART, {count} iterations: errors {found.round(2)} %; "
            f"{shown(calibration)} for the maps and "
            f"{shown(seconds)} an image, "
            f"so {shown(calibration + images * seconds)} for all {images}",
            flush=True,
        )
        if (found <= SAME_ERROR * wanted).all():
            break


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--folder", type=Path, help="keeps the data between runs")
    parser.add_argument("--format", choices=(".dat", ".h5"), default=".dat")
    parser.add_argument("--steps", nargs="*", choices=("ours", "bart"), default=("ours", "bart"))
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        folder = arguments.folder or Path(scratch)
        if not (folder / "raw").exists():
            with ProcessPoolExecutor(1) as apart:  # a child would inherit our peak of memory
                apart.submit(simulate, folder, arguments.format).result()
        if "ours" in arguments.steps:
            ours(folder)
        if "bart" in arguments.steps and shutil.which("bart"):
            bart(folder)
        elif "bart" in arguments.steps:
            print("BART is not installed (Debian's package is bart)")


if __name__ == "__main__":
    main()
