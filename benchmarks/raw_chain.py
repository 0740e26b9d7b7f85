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

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from mcbts_bidsapp import Protocol
from mcbts_bidsapp.acquisition.sequence.encoding import ENCODINGS, Encoding
from mcbts_bidsapp.acquisition.sequence.folder import write_sequence
from mcbts_bidsapp.acquisition.sequence.scanner import Scanner
from mcbts_bidsapp.acquisition.sequence.schedule import schedule
from mcbts_bidsapp.cli import main as mcbts
from mcbts_bidsapp.cli import tools
from mcbts_bidsapp.cli.runtime import available_cpus
from mcbts_bidsapp.estimation.qmt.status import Status
from mcbts_bidsapp.studies.phantom.raw.scan import write_raw_phantom
from mcbts_bidsapp.studies.phantom.settings import EFFECTS, PhantomSettings

from .scoring import WHITE, Score, read

HEAD = PhantomSettings(effects=frozenset(EFFECTS), iron=1.0, two_slow_pools=True, coils=32)
BREATHING = 0.4  # Hz in mid-brain
SCORED = ("mwf", "f_restricted", "t1_slow", "b1")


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
    """Scans of one head with one sequence. What the folder holds already is used again."""

    folder: Path
    protocol: Protocol
    encoding: Encoding
    settings: PhantomSettings

    def scan(self, name: str, **changes: object) -> Path:
        """The folder of raw data, with these changes to the settings."""
        sequence, raw = self.folder / "sequence", self.folder / f"{name}-raw"
        if not sequence.exists():
            write_sequence(sequence, self.protocol, self.encoding)
        if not (raw / "truth" / "motion.json").exists():
            shutil.rmtree(raw, ignore_errors=True)
            with threadpool_limits(1):
                write_raw_phantom(
                    raw, sequence, replace(self.settings, **changes), available_cpus()
                )
        return raw

    def maps(self, name: str, *navigator: str, **changes: object) -> dict[str, Score]:
        """A scan's maps for each `navigator`, "on" or "off". Its large raw files are deleted."""
        raw, found = self.scan(name, **changes), {}
        for state in navigator:
            dataset = self.folder / f"{name}-{state}"
            output = self.folder / f"{name}-{state}-maps"
            if any(raw.glob("*.h5")):
                options = "--sequence", self.folder / "sequence", "--navigator", state
                _run(tools.main, "import", raw, dataset, "--participant-label", "01", *options)
            _run(mcbts.main, dataset, output, "participant")
            found[f"{name}, navigator {state}"] = Score(output, raw / "truth")
        for path in raw.glob("*.h5"):
            path.unlink()
        return found


def errors(score: Score, still: Score | None = None) -> dict[str, float]:
    """With `still`, also how far the maps lie from those of that scan, which had the same noise."""
    white = score.voxels(WHITE)
    found = {name: score.median_error(name) for name in SCORED}
    found["flagged"] = 100 * np.mean(read(score.output, "desc-status_dseg")[white] != Status.GOOD)
    if still:
        against = Score(score.output, still.output)
        for name in SCORED:
            moved, kept = against.pair(name, white & still.voxels(WHITE))
            found[f"{name} change"] = 100 * np.nanmedian(np.abs(moved / kept - 1))
    return found


def _run(command: Callable[[list[str]], int], *arguments: object) -> None:
    with contextlib.redirect_stdout(io.StringIO()):
        if command([str(each) for each in arguments]):
            raise RuntimeError(f"{arguments} failed")


# Each study's navigator settings, acceleration, and changes to the head. Breathing is in Hz.
STUDIES = {
    "still": (("on",), None, {}),
    "breathing": (("on", "off"), None, {"breathing": BREATHING}),
    "deep": (("on", "off"), None, {"breathing": 1.0}),
    "restless": (("on",), None, {"breathing": BREATHING, "fidgeting": 0.4, "motion": 2.0}),
    "breathing-2x1": (("on", "off"), (2, 1), {"breathing": BREATHING}),
    "breathing-1x1": (("on", "off"), (1, 1), {"breathing": BREATHING}),
}


def main() -> None:
    full = ENCODINGS["brain-fast"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--studies", nargs="+", choices=STUDIES, default=list(STUDIES))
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
        rows, still = {}, None
        for study in arguments.studies:
            navigator, acceleration, changes = STUDIES[study]
            own = chain
            if acceleration:
                slower = replace(encoding, acceleration=acceleration)
                own = replace(chain, folder=folder / study, encoding=slower)
            for label, score in own.maps(study, *navigator, **changes).items():
                rows[label] = errors(score, None if acceleration else still)
                still = score if study == "still" else still
        print(pd.DataFrame(rows).T.round(2).to_string(na_rep=""))


if __name__ == "__main__":
    main()
