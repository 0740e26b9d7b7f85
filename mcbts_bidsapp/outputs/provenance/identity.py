"""Whether a dataset is the one that an output folder was made from.

A path proves nothing, since containers show every study at the same one, and a name little, since
converters fill in a default. So the images decide.
"""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import numpy as np

from ...errors import McbtsError, UsageError
from ...formats.images import load_volume, read_grid, reoriented
from ...formats.text import read_text
from ...imaging.volume import Grid
from ...inputs.bids.layout import list_labels
from ...lists import grouped
from ..derivatives.folder import dataset_name, described_source
from ..derivatives.names import REFERENCE, SPIN_ECHO_REFERENCE
from ..derivatives.results import Results
from .digests import Digests
from .manifest import UNKNOWN, Manifest, path_of

_SAME = 1.001  # the spread of two images' ratio: more than rounding gives, and less than noise


def check_same_dataset(output_dir: Path, bids_dir: Path) -> None:
    """Refuse an output folder of another dataset. As a rule it reads one image, and no more."""
    place, old_name = described_source(output_dir)
    if sign := _sign_of_another(output_dir, bids_dir, place, old_name):
        raise UsageError(
            f"{output_dir}: holds the results of another dataset ({place or 'place unknown'}) "
            f"than {bids_dir}: {sign}. Give each dataset its own OUTPUT_DIR or, if they are the "
            "same, pass --same-dataset."
        )


def _sign_of_another(
    output_dir: Path, bids_dir: Path, place: str | None, old_name: str | None
) -> str | None:
    name, unmoved = dataset_name(bids_dir), place == bids_dir.resolve().as_uri()
    namesakes = _namesakes(output_dir, bids_dir)
    if None not in (old_name, name) and old_name != name:
        whole = [all(_identical(digests, images)) for _, digests, images in namesakes]
        return None if whole and all(whole) else f"it is called {old_name!r}, and this {name!r}"

    other = None
    for results, digests, images in namesakes:
        if any(_identical(digests, images)):
            return None
        if (unmoved or UNKNOWN in images.values()) and _gave_the_reference(results, list(images)):
            return None
        other = other or f"{results.entities.prefix} was fitted from other images"
    fitted = [path.parent.name for path in output_dir.glob("sub-*/.mcbts.json")]
    if other or unmoved or not fitted:
        return other

    # A task may be given a copy of the dataset that holds its own subject alone.
    table = bids_dir / "participants.tsv"
    listed = not table.is_file() or any(subject in read_text(table) for subject in fitted)
    return None if listed and old_name in (name, None) else "they have no subject in common"


def _namesakes(
    output_dir: Path, bids_dir: Path
) -> Iterator[tuple[Results, Digests, dict[Path, str]]]:
    """Each result with the images here that are named like its own, and the digests of its own."""
    for subject in list_labels(output_dir, "sub"):
        if (bids_dir / f"sub-{subject}").is_dir():
            manifest = Manifest(output_dir, subject)
            for key, entry in manifest.entries.items():
                if images := {
                    path: digest
                    for name, digest in entry.origin.images.items()
                    if (path := path_of(name, bids_dir, subject)).is_file()
                }:
                    yield manifest.results(key), manifest.digests, images


def _identical(digests: Digests, images: dict[Path, str]) -> Iterator[bool]:
    return (digest != UNKNOWN and digests.of(path) == digest for path, digest in images.items())


def _gave_the_reference(results: Results, paths: list[Path]) -> bool:
    """A reference image is a mean over echoes. Up to a scale, only its own acquisition gives it."""
    series = grouped(paths, lambda path: tuple(p for p in path.name.split("_") if "echo-" not in p))
    for stem, count in ((SPIN_ECHO_REFERENCE, 4), (REFERENCE, None)):
        for echoes in series.values():
            with suppress(McbtsError), np.errstate(all="ignore"):
                reference = results.image(stem)
                if reoriented(read_grid(echoes[0]), reference.grid).matches(reference.grid):
                    mean = np.mean([_magnitude(p, reference.grid) for p in echoes[:count]], axis=0)
                    ratios = (mean / reference.data)[reference.data > 0]
                    low, high = np.nanpercentile(ratios, [10, 90])
                    if low > 0 and high / low < _SAME:
                        return True
    return False


def _magnitude(path: Path, grid: Grid) -> np.ndarray:
    parts = {path, path.with_name(path.name.replace("part-real", "part-imag"))}
    return np.asarray(np.linalg.norm([load_volume(part, grid).data for part in parts], axis=0))
