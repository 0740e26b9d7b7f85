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
from pathlib import Path

import nibabel as nib
import numpy as np
from scipy import fft

from mcbts_bidsapp import Protocol
from mcbts_bidsapp.acquisition.raw.images import Reconstructor
from mcbts_bidsapp.acquisition.raw.matching import match_files
from mcbts_bidsapp.acquisition.raw.pulseq import PlayedSequence, read_sequences
from mcbts_bidsapp.acquisition.sequence.encoding import ENCODINGS
from mcbts_bidsapp.acquisition.sequence.folder import write_sequence
from tests.acquisition.raw import scanner

CHANNELS, NOISE, THREADS = 32, 0.08, 2
ITERATIONS = (5, 10, 15, 20, 30)
SAME_ERROR = 1.02


def simulate(folder: Path, extension: str) -> None:
    encoding = ENCODINGS["brain-fast"]
    write_sequence(folder / "sequence", Protocol.preset("brain-fast"), encoding)
    (folder / "raw").mkdir()
    maps, head = scanner.coil_maps(encoding.matrix, CHANNELS), scanner.Head(encoding.matrix)

    def play(sequence: PlayedSequence) -> None:
        seed, path = int(sequence.md5, 16), folder / "raw" / (sequence.path.stem + extension)
        lines, labels = scanner.scan(sequence.path, head.images(sequence), maps, NOISE, seed=seed)
        if extension == ".dat":
            scanner.write_twix(path, lines, labels, sequence.md5)
        else:
            scanner.write_ismrmrd(path, lines, labels)

    for sequence in read_sequences(folder / "sequence"):
        play(sequence)


def timed(*command: object) -> tuple[float, float]:
    """Seconds, and the peak of memory in GB."""
    started, environment = time.perf_counter(), os.environ | {"OMP_NUM_THREADS": str(THREADS)}
    process = subprocess.Popen(list(map(str, command)), env=environment, stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise SystemExit(f"{command} failed")
    return time.perf_counter() - started, usage.ru_maxrss / 1e6


def ours(folder: Path) -> None:
    shutil.rmtree(folder / "bids", ignore_errors=True)
    seconds, memory = timed(
        *(Path(sys.executable).with_name("mcbts-tools"), "import", folder / "raw", folder / "bids"),
        *("--participant-label", "01", "--sequence", folder / "sequence", "--nprocs", THREADS),
    )
    size = sum(path.stat().st_size for path in (folder / "raw").iterdir()) / 1e9
    duration = sum(each.duration for each in read_sequences(folder / "sequence"))
    print(
        f"mcbts: {seconds:.0f} s and {memory:.1f} GB, for {size:.1f} GB scanned in {duration:.0f} s"
    )


def bart(folder: Path) -> None:
    """ESPIRiT once, and conjugate gradients on the first echo until its error is as low as ours."""
    scan = match_files(folder / "raw", read_sequences(folder / "sequence")).series
    reconstructor, sequence = Reconstructor(scan, threads=THREADS), scan[0].sequence
    matrix = sequence.matrix
    profiles = reconstructor.read(scan[0], sequence.echoes[:, :1])[:, :, 0]
    k = np.zeros((*matrix, profiles.shape[2]), np.complex64)
    lines = fft.fftshift(fft.ifft(fft.ifftshift(profiles, 0), axis=0, norm="ortho"), 0)
    k[:, *(sequence.lines + np.array(matrix[1:]) // 2).T] = lines.conj()  # BART's sign of k
    k.T.copy().tofile(folder / "k.cfl")
    (folder / "k.hdr").write_text(f"# Dimensions\n{' '.join(map(str, k.shape))}\n")

    head, maps = scanner.Head(matrix), scanner.coil_maps(matrix, CHANNELS)
    received = np.linalg.norm(np.tensordot(reconstructor.mixing, maps, 1), axis=0)
    truth = (np.abs(head.images(sequence)[0]) * received)[head.density > 0]

    def error(image: np.ndarray) -> float:
        """The magnitudes' RMS error in the head, relative and at their best scale."""
        values = np.abs(image)[head.density > 0].astype(float)
        return float(
            np.linalg.norm(values * (values @ truth) / (values @ values) - truth)
            / np.linalg.norm(truth)
        )

    first = folder / "bids/sub-01/anat/sub-01_acq-bts_echo-1_flip-1_mt-off_part-mag_MPM.nii.gz"
    wanted = error(nib.load(first).get_fdata())
    print(f"mcbts: error {wanted:.2%}")
    images = sum(each.sequence.echoes.shape[1] for each in scan)
    k_space, sensitivities, image = (folder / name for name in ("k", "maps", "image"))
    calibration, _ = timed("bart", "ecalib", "-m1", k_space, sensitivities)
    for count in ITERATIONS:
        seconds, _ = timed(
            "bart", "pics", "-l2", "-r0.0001", f"-i{count}", k_space, sensitivities, image
        )
        found = error(np.fromfile(folder / "image.cfl", np.complex64).reshape(matrix[::-1]).T)
        print(
            f"BART, {count} iterations: error {found:.2%}; {calibration:.0f} s for the maps and "
            f"{seconds:.1f} s an image, so {calibration + images * seconds:.0f} s for all {images}",
            flush=True,
        )
        if found <= SAME_ERROR * wanted:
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
