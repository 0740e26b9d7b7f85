"""`brain-fast` beside the paper's protocol, through the whole chain on one breathing head.

Both are scanned on one grid, with their own sampling. Each has the noise that its real scan would
leave in a 2 mm voxel. Errors are medians in pure tissue, in percent of the truth.
"""

import argparse
import logging
import math
import tempfile
from dataclasses import replace
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd

from mcbts_bidsapp import Protocol
from mcbts_bidsapp.acquisition.sequence.encoding import ENCODINGS
from mcbts_bidsapp.acquisition.sequence.scanner import Scanner
from mcbts_bidsapp.acquisition.sequence.schedule import schedule
from mcbts_bidsapp.acquisition.sequence.timing import with_published_spoiler

from .raw_chain import BREATHING, HEAD, Chain, usual_noise
from .scoring import GREY, WHITE, read

FAST = ENCODINGS["brain-fast"]


def figures(name: str, folder: Path, arguments: argparse.Namespace) -> dict[str, float]:
    """One preset's column of the table."""
    protocol, own = with_published_spoiler(Protocol.preset(name), name), ENCODINGS[name]
    played = schedule(protocol, own, Scanner())
    fast = schedule(Protocol.preset("brain-fast"), FAST, Scanner())
    # In a voxel of a given size, noise falls with the root of the time that the ADC is open.
    opening = math.prod(own.matrix[1:]) / math.prod(FAST.matrix[1:])
    noise = usual_noise() * math.sqrt(played.readout.bandwidth / fast.readout.bandwidth / opening)
    encoding = replace(own, matrix=tuple(arguments.matrix), fov=FAST.fov)
    settings = replace(HEAD, noise=noise, coils=arguments.coils, seed=arguments.seed)
    chain = Chain(folder, protocol, encoding, settings)
    (score,) = chain.maps("head", "on", breathing=BREATHING).values()
    g_factor = nib.load(min((folder / "head-on").rglob("*gfactor*.nii.gz"))).get_fdata()
    g_factor = g_factor[read(score.output, "desc-fit_mask") > 0]
    found = {
        "minutes": played.scan_time / 60,
        "noise without acceleration, 0.001 M0": 1e3 * noise,
        "g-factor, median": np.median(g_factor),
        "g-factor, 95th percentile": np.percentile(g_factor, 95),
        "noise by acceleration": np.median(g_factor) * math.sqrt(math.prod(own.acceleration)),
    }
    for parameter in ("mwf", "f_restricted", "t1_slow", "b1"):
        estimate, truth = score.pair(parameter, score.voxels(WHITE))
        found[f"white {parameter}"] = score.median_error(parameter)
        found[f"white {parameter}, of the mean"] = 100 * (np.nanmean(estimate) / truth.mean() - 1)
        found[f"grey {parameter}"] = score.median_error(parameter, GREY)
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--protocols", nargs="+", default=["brain", "brain-fast"])
    parser.add_argument("--matrix", nargs=3, type=int, default=(80, 72, 56))
    parser.add_argument("--coils", type=int, default=HEAD.coils)
    parser.add_argument("--seed", type=int, default=2)
    parser.add_argument("--keep", type=Path, help="a folder for the images and their maps")
    arguments = parser.parse_args()
    logging.disable(logging.WARNING)
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(arguments.keep or scratch)
        table = {name: figures(name, folder / name, arguments) for name in arguments.protocols}
    print(pd.DataFrame(table).round(2).to_string())


if __name__ == "__main__":
    main()
