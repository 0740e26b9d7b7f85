"""The whole chain on a simulated head: sequence, raw data, reconstruction and maps.

Figures are median errors in pure white matter, in percent of the truth.
"""

import argparse
import contextlib
import io
import logging
import math
import shutil
import tempfile
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

import pandas as pd

from mcbts_bidsapp import Protocol
from mcbts_bidsapp.acquisition.sequence.encoding import ENCODINGS, Encoding
from mcbts_bidsapp.acquisition.sequence.folder import write_sequence
from mcbts_bidsapp.acquisition.sequence.scanner import Scanner
from mcbts_bidsapp.acquisition.sequence.schedule import schedule
from mcbts_bidsapp.cli import main as mcbts
from mcbts_bidsapp.cli import tools
from mcbts_bidsapp.estimation.qmt.status import Status
from mcbts_bidsapp.studies.phantom.raw.scan import write_raw_phantom
from mcbts_bidsapp.studies.phantom.settings import EFFECTS, PhantomSettings

from .scoring import WHITE, Score, read

HEAD = PhantomSettings(effects=frozenset(EFFECTS), iron=1.0, two_slow_pools=True, coils=32)
BREATHING = 0.4  # Hz in mid-brain


def usual_noise() -> float:
    """That of `brain-fast` before acceleration, if the paper's brain scan has 0.0018 M0.

    Noise falls with the voxel's volume, and with the root of the time for which the ADC is open.
    """

    def sensitivity(name: str, lines: int) -> float:
        readout = schedule(Protocol.preset(name), ENCODINGS[name], Scanner()).readout
        return math.prod(ENCODINGS[name].voxel) * math.sqrt(lines / readout.bandwidth)

    paper = sensitivity("brain", len(ENCODINGS["brain"].lines))
    return 0.0018 * paper / sensitivity("brain-fast", math.prod(ENCODINGS["brain-fast"].matrix[1:]))


@dataclass(frozen=True)
class Chain:
    """Scans of one head with one sequence. Those that the folder has imported are used again."""

    folder: Path
    protocol: Protocol
    encoding: Encoding
    settings: PhantomSettings

    def images(self, name: str, *navigator: str, **changes: object) -> list[Path]:
        """A BIDS dataset for each `navigator`, "on" or "off". The raw data are then deleted."""
        sequence, raw = self.folder / "sequence", self.folder / f"{name}-raw"
        datasets = [self.folder / f"{name}-{state}" for state in navigator]
        if not (self.folder / f"{name}-truth").exists():
            if not sequence.exists():
                write_sequence(sequence, self.protocol, self.encoding)
            shutil.rmtree(raw, ignore_errors=True)
            write_raw_phantom(raw, sequence, replace(self.settings, **changes))
            for dataset, state in zip(datasets, navigator, strict=True):
                options = "--participant-label", "01", "--sequence", sequence, "--navigator", state
                _run(tools.main, "import", raw, dataset, *options)
            (raw / "truth").rename(self.folder / f"{name}-truth")
            shutil.rmtree(raw)
        return datasets

    def errors(self, name: str, *navigator: str, **changes: object) -> dict[str, dict[str, float]]:
        """The figures of one scan, for each `navigator`."""
        found = {}
        for dataset, state in zip(self.images(name, *navigator, **changes), navigator, strict=True):
            score = Score(dataset.with_name(f"{dataset.name}-maps"), self.folder / f"{name}-truth")
            _run(mcbts.main, dataset, score.output, "participant")
            flagged = read(score.output, "desc-status_dseg")[score.voxels(WHITE)] != Status.GOOD
            found[f"{name}, navigator {state}"] = {
                each: score.median_error(each) for each in ("mwf", "f_restricted", "t1_slow", "b1")
            } | {"flagged": 100 * flagged.mean()}
        return found


def _run(command: Callable[[list[str]], int], *arguments: object) -> None:
    with contextlib.redirect_stdout(io.StringIO()):
        if command([str(each) for each in arguments]):
            raise RuntimeError(f"{arguments} failed")


def still(chain: Chain) -> dict:
    return chain.errors("still", "on")


def breathing(chain: Chain) -> dict:
    return chain.errors("breathing", "on", "off", breathing=BREATHING)


def restless(chain: Chain) -> dict:
    return chain.errors("restless", "on", breathing=BREATHING, fidgeting=0.4, motion=2.0)


def accelerations(chain: Chain) -> dict:
    found = {}
    for y, z in ((1, 1), (2, 1)):
        encoding = replace(chain.encoding, acceleration=(y, z))
        slower = replace(chain, folder=chain.folder / f"{y}x{z}", encoding=encoding)
        found |= slower.errors(f"breathing-{y}x{z}", "on", breathing=BREATHING)
    return found


def main() -> None:
    studies = {study.__name__: study for study in (still, breathing, restless, accelerations)}
    full = ENCODINGS["brain-fast"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--studies", nargs="+", choices=studies, default=list(studies))
    parser.add_argument(
        "--matrix", nargs=3, type=int, default=full.matrix, help="a smaller one keeps its noise"
    )
    parser.add_argument("--coils", type=int, default=HEAD.coils)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--keep", type=Path, help="a folder for the images and their maps")
    arguments = parser.parse_args()
    encoding = replace(full, matrix=tuple(arguments.matrix))
    settings = replace(HEAD, noise=usual_noise(), coils=arguments.coils, seed=arguments.seed)
    print(f"brain-fast at {encoding.matrix}, {settings.coils} coils, noise {settings.noise:.5f}")
    logging.disable(logging.WARNING)
    with tempfile.TemporaryDirectory() as scratch:
        name = "-".join(map(str, (*encoding.matrix, settings.coils, settings.seed)))
        folder = Path(arguments.keep or scratch, name)
        chain = Chain(folder, Protocol.preset("brain-fast"), encoding, settings)
        for study in arguments.studies:
            print(pd.DataFrame(studies[study](chain)).T.round(2).to_string(), flush=True)


if __name__ == "__main__":
    main()
