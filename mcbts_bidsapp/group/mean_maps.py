"""Mean and SD maps across subjects, with one subject's image in memory at a time."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import DataError
from ..estimation.qmt.uncertainty import MOSTLY_PRIOR
from ..formats.atomic import write_json, write_volume
from ..imaging.volume import Volume
from ..inputs.participants import Visit
from ..lists import grouped
from ..outputs.derivatives.maps import NNLS_MAPS, THREE_POOL_MAPS, Map
from ..outputs.derivatives.names import FIT_MASK
from ..outputs.derivatives.results import Results
from ..parallel import thread_map
from .study import Study, arm_of, visit_of

_AVERAGED = [
    entry for entry in (*THREE_POOL_MAPS.values(), NNLS_MAPS["mwf_nnls"]) if entry.name != "m0"
]


@dataclass(frozen=True)
class GroupMap:
    """One map in one template, over the scan sets of a protocol group and a visit."""

    entry: Map
    space: str
    fit: str | None  # only where the study has several
    visit: str | None
    scan_sets: Sequence[Results]

    def name(self, statistic: str) -> str:
        """The file's name for "Mean" or "SD", without an extension."""
        start = "_".join(filter(None, (self.visit, self.space, self.fit and f"fit-{self.fit}")))
        return f"{start}_desc-{self.entry.desc}Group{statistic}_{self.entry.suffix}"

    @property
    def caption(self) -> str:
        """The template, protocol group and visit, for a figure."""
        parts = (self.space.removeprefix("space-"), self.fit and f"fit {self.fit}", self.visit)
        return ", ".join(filter(None, parts))

    @property
    def mostly_prior(self) -> bool:
        """Whether the data cannot determine the map in the median scan."""
        arms: list[Any] = [dict(each.record)[arm_of(self.entry.name)] for each in self.scan_sets]
        shares = [arm["DataShare"].get(self.entry.name, 1) for arm in arms]
        return bool(np.median(shares) < MOSTLY_PRIOR)


def write_mean_maps(
    study: Study, visits: Mapping[Visit, str], folder: Path, threads: int
) -> list[GroupMap]:
    """Over all of a subject's scans, and for each of the `visits` apart."""
    by_visit = grouped(study.scan_sets, lambda each: visits.get(visit_of(each)))
    planned = []
    for space in sorted({space for each in study.scan_sets for space in each.record["Spaces"]}):
        for visit, scan_sets in (by_visit | {None: study.scan_sets}).items():
            for entry in _AVERAGED:
                several = len(study.groups[arm_of(entry.name)].choices) > 1
                placed = (each for each in scan_sets if _has_map(each, entry, space))
                fits = grouped(placed, partial(study.letter, parameter=entry.name))
                planned += [
                    GroupMap(entry, space, letter if several else None, visit, alike)
                    for letter, alike in fits.items()
                ]
    thread_map(lambda each: _write(each, folder), planned, threads)
    return planned


def _has_map(results: Results, entry: Map, space: str) -> bool:
    """Not every arm and model gives every map."""
    return space in results.record["Spaces"] and results.map_path(entry, space).exists()


def _write(planned: GroupMap, folder: Path) -> None:
    """Welford's running mean and variance, voxel by voxel over the subjects that cover it."""
    subjects = grouped(planned.scan_sets, lambda each: each.entities.subject)
    model = planned.scan_sets[0].map(planned.entry, planned.space)
    count, mean, squares = np.zeros((3, *model.grid.shape))
    for repeats in subjects.values():
        sessions = grouped(repeats, visit_of).values()
        own = _mean([_mean([_covered(run, planned, model) for run in runs]) for runs in sessions])
        value = own[seen := np.isfinite(own)]
        count[seen] += 1
        step = value - mean[seen]
        mean[seen] += step / count[seen]
        squares[seen] += step * (value - mean[seen])

    enough = count >= len(subjects) / 2
    sd = np.sqrt(np.divide(squares, count - 1, out=np.full_like(mean, np.nan), where=count > 1))
    for statistic, values in (("Mean", mean), ("SD", sd)):
        path = folder / f"{planned.name(statistic)}.nii.gz"
        write_volume(path, model.with_data(np.where(enough, values, 0).astype(np.float32)))
        write_json(
            folder / f"{planned.name(statistic)}.json",
            {
                "Description": (
                    f"{planned.entry.title}: {statistic} across subjects, where at least half "
                    "have a value"
                ),
                "Units": planned.entry.unit,
                "MostlyPrior": planned.mostly_prior,
                "Participants": [f"sub-{label}" for label in subjects],
            },
        )


def _mean(images: list[np.ndarray]) -> np.ndarray:
    if len(images) == 1:
        return images[0]
    with np.errstate(invalid="ignore"):
        return np.asarray(np.nansum(images, axis=0) / np.isfinite(images).sum(axis=0))


def _covered(results: Results, planned: GroupMap, model: Volume) -> np.ndarray:
    """The map, with NaN outside the mask."""
    volume = results.map(planned.entry, planned.space)
    if not volume.grid.matches(model.grid):
        raise DataError(
            f"{results.map_path(planned.entry, planned.space)}: its grid differs from the other "
            "subjects'. Run it again with --overwrite and the same TEMPLATEFLOW_HOME."
        )
    mask = results.image(f"{planned.space}_{FIT_MASK}").data > 0
    return np.where(mask, volume.data, np.nan)
