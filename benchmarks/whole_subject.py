"""Time and peak memory of each stage, for a simulated subject of the paper's size. Linux only."""

import logging
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path


def simulate(folder: Path) -> None:
    import numpy as np

    from mcbts_bidsapp.studies.phantom.brain import brain_anatomy
    from mcbts_bidsapp.studies.phantom.dataset import PhantomSettings, centred_grid, write_phantom

    grase = centred_grid(
        brain_anatomy(), np.diag([-1, 1, 1]), np.array([1.8, 1.8, 2.2]), np.array([112, 128, 70])
    )
    write_phantom(
        folder,
        PhantomSettings(
            resolution=(1.1, 2.2, 2.2), matrix=(208, 106, 80), spin_echo_grid=grase, motion=2.0
        ),
    )


class StagePrinter(logging.Handler):
    peak = 0.0

    def emit(self, record: logging.LogRecord) -> None:
        if hasattr(record, "stage"):
            status = Path("/proc/self/status").read_text()
            megabytes = int(re.findall(r"VmHWM:\s*(\d+)", status)[0]) * 1.024e-3
            Path("/proc/self/clear_refs").write_text("5")  # starts the peak afresh
            self.peak = max(self.peak, megabytes)
            size = re.findall(r"[\d,]+ voxels", record.getMessage())
            print(
                f"  {record.stage:42}{record.seconds:6.1f} s {megabytes:6.0f} MB  {''.join(size)}"
            )


def measure(dataset: Path, output: Path) -> None:
    from mcbts_bidsapp.cli.main import main

    printer, started = StagePrinter(), time.perf_counter()
    logging.getLogger("mcbts_bidsapp").addHandler(printer)
    assert main([str(dataset), str(output), "participant", "--nprocs", "2"]) == 0
    total = time.perf_counter() - started

    import nibabel as nib

    started = time.perf_counter()
    for path in dataset.glob("sub-*/anat/*.nii.gz"):
        nib.load(path).get_fdata(dtype="float32")
    reading = time.perf_counter() - started
    print(f"  {'All, with imports':42}{total:6.1f} s {printer.peak:6.0f} MB")
    print(f"  That is {total / reading:.0f} times the {reading:.1f} s of reading the input once")


if __name__ == "__main__":
    if len(sys.argv) == 3:
        measure(Path(sys.argv[1]), Path(sys.argv[2]))
    else:
        print(
            "A whole subject with two series moved: defaults, report included, two cores",
            flush=True,
        )
        with tempfile.TemporaryDirectory() as scratch:
            simulate(Path(scratch) / "in")
            # In a process of its own, whose memory the simulation has not touched.
            command = [
                sys.executable,
                "-m",
                "benchmarks.whole_subject",
                f"{scratch}/in",
                f"{scratch}/out",
            ]
            subprocess.run(command, check=True, stderr=subprocess.DEVNULL)
