"""The checks that need every voxel. They precede any fit, and the dry run makes them too."""

import zlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ..errors import DataError
from ..formats.images import load_volumes
from ..imaging.mask import foreground_mask
from ..imaging.sampling import onto
from ..imaging.volume import Grid, Volume, transformed
from ..lists import grouped
from ..parallel import thread_map
from .problems import Problems
from .scans import BtsScan, Echo, ScanSet
from .signals import load_magnitudes, phase_scale
from .supplied.values import check_labels, load_b1_map, load_labels, load_mask

_FEWEST_CLIPPED = 10  # voxels at the highest value: fewer may be chance
# Interpolation and filters leave a magnitude a little negative. Phase or a real part reaches this
# share of its highest value below 0, in this share of its voxels.
_NEGATIVE_REACH, _NEGATIVE_SHARE = 0.5, 0.1


@dataclass(frozen=True)
class _Summary:
    """Of one volume."""

    path: Path
    lowest: float
    highest: float
    at_highest: int
    negative_share: float  # of the voxels that are not 0
    checksum: int


_Summaries = dict[Path, list[_Summary]]


def verified(scan_set: ScanSet, threads: int = 1) -> ScanSet:
    """The scan set with the warnings that its voxels give. Raises DataError if they are bad."""
    problems, warnings = Problems(), Problems()
    bts, spin_echo = scan_set.bts, scan_set.spin_echo
    trains = [files.echoes for files in (*bts.series, *bts.opposites)] if bts else []
    trains += [spin_echo.echoes] if spin_echo else []

    def summarise(path: Path) -> list[_Summary] | DataError:
        try:
            return [_summary(path, data.T) for data in load_volumes(path).data.T]
        except DataError as error:
            return error

    paths = list(dict.fromkeys(path for train in trains for echo in train for path in echo.paths))
    summaries: _Summaries = {}
    for path, outcome in zip(paths, thread_map(summarise, paths, threads), strict=True):
        if isinstance(outcome, DataError):
            problems.add(None, str(outcome))
        else:
            summaries[path] = outcome
    problems.raise_if_any()

    for train in trains:
        _check_magnitudes(_of_part(train, "magnitude", summaries), problems)
    if spin_echo:
        _warn_of_copies(_of_part(spin_echo.echoes, "magnitude", summaries), warnings)
    if bts:
        with problems.collecting():
            _check_gradient_echoes(bts, summaries, warnings)
    problems.raise_if_any()
    _check_supplied(scan_set, trains[0][0], problems, warnings)
    problems.raise_if_any()
    return replace(scan_set, warnings=scan_set.warnings + warnings.messages)


def _summary(path: Path, data: np.ndarray) -> _Summary:
    values = data.ravel("K")
    lowest, highest = values.min(), values.max()
    if not np.isfinite([lowest, highest]).all():
        values = np.nan_to_num(values, posinf=0, neginf=0)
        lowest, highest = values.min(), values.max()
    negative = np.count_nonzero(values < 0) / np.count_nonzero(values) if lowest < 0 else 0.0
    at_highest = int(np.count_nonzero(values == highest))
    return _Summary(
        path, float(lowest), float(highest), at_highest, float(negative), zlib.crc32(values.data)
    )


def _of_part(echoes: Sequence[Echo], part: str, summaries: _Summaries) -> list[_Summary]:
    having = (echo for echo in echoes if getattr(echo, part))
    return [summaries[getattr(echo, part)][dict(echo.volumes).get(part, 0)] for echo in having]


def _check_magnitudes(train: list[_Summary], problems: Problems) -> None:
    brightest = max((each.highest for each in train), default=0)
    for index, image in enumerate(train):
        if image.lowest < -_NEGATIVE_REACH * brightest and image.negative_share > _NEGATIVE_SHARE:
            problems.add(
                image.path,
                f"{image.negative_share:.0%} of its values are negative, down to "
                f"{image.lowest:g}, so it is no magnitude image. Is it phase, or a real part?",
                "negative",
            )
        # The end of a train may have decayed to nothing.
        elif image.highest <= 0 and (not index or any(each.highest > 0 for each in train[index:])):
            problems.add(image.path, "holds no signal. Convert it again.")


def _check_gradient_echoes(scan: BtsScan, summaries: _Summaries, warnings: Problems) -> None:
    echoes = [echo for files in scan.series for echo in files.echoes]
    magnitudes = _of_part(echoes, "magnitude", summaries)
    _warn_of_copies(magnitudes, warnings)
    piled_up = (each for each in magnitudes if each.at_highest >= _FEWEST_CLIPPED)
    for ceiling, images in grouped(piled_up, lambda each: each.highest).items():
        at_a_limit = any(0 < 2**bits - ceiling <= 2 for bits in (12, 15, 16))
        # Noiseless integers also tie, but only in a part of their range.
        shared = len(images) > 1 and ceiling == max(each.highest for each in magnitudes)
        for image in images if at_a_limit or shared else ():
            warnings.add(
                image.path,
                f"is clipped: {image.at_highest} voxels hold its highest value, {ceiling:g}, and "
                "their maps are wrong. Reconstruct it again with a lower image scale.",
                "clipped",
            )
    sides = (scan.pair.fitted, scan.pair.opposite) if scan.pair else ()
    phases = [_of_part(files.echoes, "phase", summaries) for files in sides]
    _warn_of_copies([each for train in phases for each in train], warnings)
    for files, train in zip(sides, phases, strict=True):
        if train:
            lowest, highest = min(e.lowest for e in train), max(e.highest for e in train)
            units = next(echo.phase_units for echo in files.echoes if echo.phase)
            phase_scale(lowest, highest, units, train[0].path)


def _warn_of_copies(images: list[_Summary], warnings: Problems) -> None:
    varied = (each for each in images if each.highest > each.lowest)
    for first, *copies in grouped(varied, lambda each: (each.checksum, each.highest)).values():
        for copy in copies:
            told = f"holds the very same values as {first.path.name}. Was one copied by mistake?"
            warnings.add(copy.path, told, "copy")


def _check_supplied(scan_set: ScanSet, first: Echo, problems: Problems, warnings: Problems) -> None:
    """Their values, and whether they reach the scan. A registration may yet bring one there."""
    grid, name = scan_set.grids[0], first.paths[0].name
    remedy = "Give it in this subject's scanner coordinates, with the affine set."
    if scan_set.bts and (image := scan_set.bts.b1_map):
        with problems.collecting():
            if not (image.drawn_on or _reaches(load_b1_map(image), grid)):
                problems.add(image.path, f"lies outside the field of view of {name}. {remedy}")
    if image := scan_set.mask:
        with problems.collecting():
            mask, echo = load_mask(image, False, warnings), load_magnitudes([first], grid)
            tissue = foreground_mask(echo.with_data(np.nan_to_num(echo.data[..., 0]))).data
            if not mask.data.any():
                problems.add(
                    image.path, "covers no tissue: no voxel is above 0.5. Check its values."
                )
            elif not (image.drawn_on or (onto(mask, grid).data[tissue] > 0).any()):
                problems.add(image.path, f"covers no tissue of {name}. {remedy}")
    if image := scan_set.lesions:
        with problems.collecting():
            lesions = load_mask(image, True, warnings)
            if lesions.data.any() and not (image.drawn_on or _reaches(lesions, grid)):
                told = f"marks nothing within the field of view of {name}. {remedy}"
                warnings.add(image.path, told)
    if image := scan_set.segmentation:
        with problems.collecting():
            labels = load_labels(image.path)
            if not (image.drawn_on or _reaches(labels, grid)):
                told = f"has no label within the field of view of {name}. {remedy}"
                warnings.add(image.path, told)
            check_labels(labels, image, warnings)


def _reaches(image: Volume, grid: Grid) -> bool:
    """Whether any of its positive voxels touches the grid."""
    places = transformed(np.linalg.inv(grid.affine) @ image.affine, np.argwhere(image.data > 0))
    margin = (1 + image.grid.voxel_size.max() / grid.voxel_size) / 2
    return bool(((places > -margin) & (places < np.array(grid.shape) - 1 + margin)).all(1).any())
