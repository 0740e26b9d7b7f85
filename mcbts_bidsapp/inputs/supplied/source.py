"""Which image a supplied one was drawn on. It then follows that image's registration."""

import re
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from ...errors import DataError
from ...formats.images import lies_on, read_grid, verify_content
from ...imaging.volume import Grid
from ..bids.layout import SUFFIXES, SubjectLayout, is_nifti, labels_of, stem_of
from ..problems import Problems
from ..scans import ScanSet
from .freesurfer import SCANS, is_freesurfers

# Values of the space entity that mean the scan itself, and those that mean another of this head.
_SCAN_SPACES = (None, "orig", "mcbts", "native", "scanner", "individual")
_OTHER_SPACES = ("anat", "T1w", "T2w", "FLAIR", "fsnative", "ACPC")
_TEMPLATE = re.compile(r"templateflow|tpl-|mni\d*|icbm", re.IGNORECASE)
_OUR_SUFFIXES = SUFFIXES["mcbts"] + SUFFIXES["mese"]
# Such images show too little anatomy to be registered by.
_NO_ANATOMY = re.compile(
    r"(mask|seg|roi|map|_phase(diff|\d)?)$|part-(phase|real|imag)|^(?!.*acq-anat).*_[TR]B1\w+$"
)
_REMEDY = "Name the image that it was drawn on in its sidecar's SpatialReference."


class Sources:
    """A subject's images on which something may have been drawn."""

    def __init__(self, raw: SubjectLayout, derivatives: Sequence[SubjectLayout]) -> None:
        self._raw = raw
        self._images = [path for each in (raw, *derivatives) for path in each.all_images]

    def is_own_space(self, space: str | None, metadata: dict[str, Any]) -> bool:
        """Whether an image lies on this head, by its space entity and SpatialReference."""
        if space in (*_SCAN_SPACES, *_OTHER_SPACES) or self._with_suffix(space):
            return not any(map(_TEMPLATE.match, named_files(metadata, "SpatialReference")))
        named = named_files(metadata, "SpatialReference")
        is_template = _TEMPLATE.match(space or "") or any("_space-" in stem for stem in named)
        return bool(self._with_stems(named)) and not is_template

    def drawn_on(
        self, path: Path, layout: SubjectLayout, scan_set: ScanSet | None, warnings: Problems
    ) -> Path | None:
        """The image to register for the sake of a supplied one; None if its header places it."""
        beside = [each for each in layout.all_images if each.parent == path.parent]
        if is_freesurfers(path):
            own = (each for stem in SCANS for each in beside if each.name == f"{stem}.mgz")
            if not (source := next(filter(is_sound, own), None)):
                warnings.add(path, "is placed by its header, as no orig.mgz is beside it. Add it.")
            return source

        grid, metadata, labels = read_grid(path), layout.metadata(path), labels_of(path)
        is_b1, space = labels["suffix"] == "TB1map", labels.get("space")
        raw, beside = self._candidates(path, beside, layout, scan_set)
        references = [stem for stem in named_files(metadata, "SpatialReference") if stem != "orig"]
        named = self._with_stems(references)
        inputs = self._with_stems(named_files(metadata, "Sources", "RawSources"))
        inputs = [each for each in inputs if not _NO_ANATOMY.search(stem_of(each))]
        of_space = [each for each in beside + raw if labels_of(each)["suffix"] == space]
        scans = [scan for scan in (scan_set.bts, scan_set.spin_echo) if scan] if scan_set else []
        is_on = [lies_on(grid, each) for each in (scan_set.grids if scan_set else [])]

        # The strongest evidence first: some images, and whether they must have its grid.
        evidence = [(named, grid), (named, None), (of_space, grid), (of_space, None)]
        if not any(is_on[:1]):  # if it is, it was brought there, whatever it was made from
            evidence += [(inputs, grid), (beside, grid)]
            evidence += [] if is_b1 else [(inputs, None)]  # hMRI has registered its B1+ maps
            evidence += [([scan.paths[0] for scan in scans[1:]], grid), (raw, grid)]
        fitting = ([each for each in images if is_sound(each, on)] for images, on in evidence)
        source, *others = next(filter(None, fitting), [None])

        if references and not named:
            outcome = f"follows {source.name}" if source else "is placed by its header"
            warnings.add(path, f"{outcome}, as its SpatialReference is not found. Add that image.")
        elif source and source in raw and source not in inputs:
            if rivals := [each for each in others if each and _is_rival(each, source, path)]:
                told = f"follows {source.name}, but {rivals[0].name} fits as well."
                warnings.add(path, f"{told} {_REMEDY}")
        elif not (source or any(is_on)) and (space not in _SCAN_SPACES or (raw and not is_b1)):
            told = "lies on the grid of no image, so it is placed by its header alone."
            warnings.add(path, f"{told} If the subject moved, it is misplaced. {_REMEDY}")
        return None if scans and source in scans[0].paths else source

    def _candidates(
        self, path: Path, beside: list[Path], layout: SubjectLayout, scan_set: ScanSet | None
    ) -> tuple[list[Path], list[Path]]:
        """The anatomical images of its session, raw and beside it, with the likeliest first."""
        session, space = layout.session_of(path), labels_of(path).get("space")
        scanned_in = scan_set.entities.session if scan_set else None

        def likelihood(image: Path) -> tuple[int, ...]:
            labels = labels_of(image)
            return *_hints(image, path), labels.get("ses") == scanned_in, labels["suffix"] == "T1w"

        raw = _anatomical(self._raw.all_images, self._raw)
        raw = [each for each in raw if session in (None, self._raw.session_of(each))]
        near = [
            each
            for each in _anatomical(beside, layout)
            if each not in raw and labels_of(each).get("space") in (space, None)
        ]
        return sorted(raw, key=likelihood, reverse=True), sorted(near, key=likelihood, reverse=True)

    def _with_stems(self, stems: Sequence[str]) -> list[Path]:
        return [path for stem in stems for path in self._images if stem_of(path) == stem]

    def _with_suffix(self, suffix: str | None) -> list[Path]:
        return [path for path in self._images if labels_of(path)["suffix"] == suffix]


def _hints(image: Path, drawn: Path) -> tuple[int, int]:
    """Whether a supplied image's name has this one's suffix, and how many of its labels."""
    labels, own = labels_of(image), labels_of(drawn)
    shared = sum(labels.get(key) == own[key] for key in ("acq", "run", "rec", "ce") if key in own)
    return labels["suffix"] in re.split("[-_]", stem_of(drawn)), shared


def _is_rival(image: Path, chosen: Path, drawn: Path) -> bool:
    """Whether an image is as likely a source, and was acquired at another time."""
    one, other = labels_of(image), labels_of(chosen)
    differs = any(one.get(key) != other.get(key) for key in ("ses", "acq", "run", "ce"))
    differs |= one["suffix"].rstrip("12") != other["suffix"].rstrip("12")  # as in magnitude1
    return differs and _hints(image, drawn) == _hints(chosen, drawn)


def _anatomical(paths: Sequence[Path], layout: SubjectLayout) -> list[Path]:
    return [
        path
        for path in paths
        if is_nifti(path)
        and is_anatomical(path, layout)
        and labels_of(path)["suffix"] not in _OUR_SUFFIXES
        and not _NO_ANATOMY.search(stem_of(path))
    ]


def is_anatomical(path: Path, layout: SubjectLayout) -> bool:
    """Whether a file lies in anat/ or fmap/, or in no folder of a data type at all."""
    folder = path.parent.name
    return (
        folder in ("anat", "fmap") or folder[:4] in ("sub-", "ses-") or path.parent == layout.root
    )


def named_files(metadata: dict[str, Any], *fields: str) -> list[str]:
    """The files that sidecar fields refer to, by path or by BIDS URI, less their extensions."""
    given = (metadata.get(name) or [] for name in fields)
    listed = (each for value in given for each in (value if isinstance(value, list) else [value]))
    return [stem_of(Path(str(each).replace("\\", "/").split(":")[-1])) for each in listed]


def is_sound(path: Path, on: Grid | None = None) -> bool:
    """Whether an image is one undamaged volume, and lies on a grid if one is given."""
    with suppress(DataError):
        grid = read_grid(path)
        if on is None or lies_on(grid, on):
            verify_content(path)
            return True
    return False
