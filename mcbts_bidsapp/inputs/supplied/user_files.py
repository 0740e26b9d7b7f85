"""Masks, segmentations and B1+ maps that the user supplies, matched to a scan set."""

import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

from ...errors import DataError
from ...formats.images import read_grid, reoriented, verify_content
from ...formats.text import MISSING, as_number, read_table
from ...imaging.volume import Grid
from ..bids.layout import SUFFIXES, SubjectLayout, is_nifti, labels_of, stem_of
from ..scans import Segmentation
from .matching import OWN_SPACES, Recipient, best_match, has_name, named_files, words_of

_LABELLED = ("mask", "dseg", "roi")
_NOT_SCANS = re.compile(r"mask|dseg|roi|probseg|.*map|" + "|".join(sum(SUFFIXES.values(), ())))
_FREESURFER_SCANS = ("orig", "nu", "T1")


@dataclass(frozen=True)
class Found:
    path: Path
    index: SubjectLayout


def _suffix(path: Path) -> str:
    return labels_of(path)["suffix"]


def _is_freesurfers(path: Path) -> bool:
    return path.parent.name == "mri" and path.suffix == ".mgz"


def _marks_lesions(path: Path, index: SubjectLayout) -> bool:
    labels = labels_of(path)
    named = " ".join(labels.get(key, "") for key in ("label", "desc", "seg")).lower()
    return _suffix(path) in _LABELLED and (
        labels.get("label") == "L"  # BIDS's abbreviation
        or bool(re.search("(?<!non)(?<!no)lesion|wmh", named))
        or str(index.metadata(path).get("Type")).lower() == "lesion"
    )


def _is_fit_mask(path: Path, index: SubjectLayout) -> bool:
    return _suffix(path) == "mask" and not (
        _marks_lesions(path, index)
        or any(word.endswith(("-face", "-deface")) for word in words_of(path))
        or str(index.metadata(path).get("Type")).lower() == "face"
    )


def _is_segmentation(path: Path, index: SubjectLayout) -> bool:
    if _is_freesurfers(path):
        return path.name == "aseg.mgz"
    own_status = labels_of(path).get("desc", "").lower().endswith("status")
    return _suffix(path) == "dseg" and not (own_status or _marks_lesions(path, index))


class UserFiles:
    """A subject's files in the `--derivatives` folders, of which the earlier wins."""

    def __init__(self, folders: Sequence[Path], raw: SubjectLayout) -> None:
        self._raw, self._selection = raw, raw.selection
        subject = raw.folder.name
        # FreeSurfer's folders are named as sub-01 or sub-01_ses-1.
        self.layouts = [
            SubjectLayout(folder, own.name.removeprefix("sub-"), replace(raw.selection, filters={}))
            for folder in folders
            for own in (*sorted(folder.glob(f"{subject}_ses-*")), folder / subject)
            if own.is_dir()
        ]

    def mask(self, target: Recipient) -> Found | None:
        choice = ("--mask", self._selection.mask)
        return self._required(self._find(target, _is_fit_mask, *choice), *choice)

    def lesions(self, target: Recipient) -> Found | None:
        """Not finding the named one is no fault: a control has none."""
        return self._find(target, _marks_lesions, "--lesion-mask", self._selection.lesion_mask)

    def labels(self, target: Recipient) -> Found | None:
        choice = ("--segmentation", self._selection.segmentation)
        return self._required(self._find(target, _is_segmentation, *choice), *choice)

    def b1_map(self, target: Recipient, raw_maps: Sequence[Path]) -> Found | None:
        remedy = "Keep one in that folder, or name its scan by run or by IntendedFor."
        offers = [(index, index.images(["TB1map"])) for index in self.layouts]
        for index, paths in (*offers, (self._raw, raw_maps)):
            if path := best_match([p for p in paths if _is_anatomical(p)], index, target, remedy):
                return Found(path, index)
        return None

    def segmentation(self, found: Found, scans: Sequence[Grid]) -> Segmentation:
        """`scans` are the scan set's own grids: labels on one of them need no registration."""
        tables = found.index.inherited(found.path, ".tsv")
        names = read_label_names(tables[-1]) if tables else None
        return Segmentation(found.path, names, self.drawn_on(found, scans))

    def drawn_on(self, found: Found, scans: Sequence[Grid]) -> Path | None:
        """The image that its sidecar names, or else one on its grid: beside it, or a raw one."""
        grid = read_grid(found.path)
        near = [path for path in found.index.all_images if path.parent == found.path.parent]
        if _is_freesurfers(found.path):
            images = [path for name in _FREESURFER_SCANS for path in near if stem_of(path) == name]
            return next(filter(_is_sound, images), None)
        images = [
            path
            for path in near + self._raw.all_images
            if is_nifti(path) and _is_anatomical(path) and not _NOT_SCANS.fullmatch(_suffix(path))
        ]
        metadata = found.index.metadata(found.path)
        sources = named_files(metadata, "SpatialReference", "Sources", "RawSources")
        named = [path for stem in sources for path in images if stem_of(path) == stem]
        if not named and any(reoriented(grid, own).matches(own) for own in scans):
            return None
        session = found.index.session_of(found.path)
        likely = [path for path in images if session in (None, labels_of(path).get("ses"))]
        alike = (path for path in likely if _is_sound(path, grid))
        return next(filter(_is_sound, named), None) or next(alike, None)

    def t1w(self, target: Recipient) -> Path | None:
        """A raw one of the same session, without contrast agent, of the same run if there is."""
        plain = [
            path
            for path in self._raw.images(["T1w"])
            if self._raw.session_of(path) == target.entities.session
            and "ce" not in labels_of(path)
            and labels_of(path).get("part", "mag") == "mag"
        ]
        plain.sort(
            key=lambda path: (labels_of(path).get("run") != target.entities.run, len(path.name))
        )
        return next(filter(_is_sound, plain), None)

    def _required(self, found: Found | None, option: str, name: str | None) -> Found | None:
        if found or not name:
            return found
        offered = {"_".join(words_of(path)) for each in self.layouts for path in _nameable(each)}
        raise DataError(
            f"{option} {name}: --derivatives holds no such image for this scan. For its subject "
            f"it has {', '.join(sorted(offered)) or 'none'}."
        )

    def _find(
        self,
        target: Recipient,
        usual: Callable[[Path, SubjectLayout], bool],
        option: str,
        name: str | None,
    ) -> Found | None:
        for index in self.layouts:
            paths = [
                path
                for path in _nameable(index)
                if (has_name(path, name) if name else usual(path, index))
            ]
            example = "_".join(words_of(paths[0])) if paths else ""
            remedy = f"Choose one by name, as in {option} {example}, or give each its run."
            if path := best_match(paths, index, target, remedy, by_name=bool(name)):
                return Found(path, index)
        return None


def _is_anatomical(path: Path) -> bool:
    folder = path.parent.name
    return folder in ("anat", "fmap") or folder.startswith(("sub-", "ses-"))


def _nameable(index: SubjectLayout) -> list[Path]:
    return [
        *(
            path
            for path in index.images(_LABELLED)
            if _is_anatomical(path) and labels_of(path).get("space") in OWN_SPACES
        ),
        *filter(_is_freesurfers, index.all_images),
    ]


def _is_sound(path: Path, on: Grid | None = None) -> bool:
    """For images that only help, and so are passed over when damaged."""
    with suppress(DataError):
        grid = read_grid(path)
        if on is None or reoriented(grid, on).matches(on):
            verify_content(path)
            return True
    return False


def read_label_names(path: Path) -> dict[int, str]:
    names: dict[int, str] = {}
    for row in read_table(path, ("index", "name")):
        try:
            index = as_number(row["index"])
        except ValueError as error:
            raise DataError(f"{path}: index {error}") from error
        if index < 0 or not index.is_integer():
            raise DataError(f"{path}: index is {row['index']}. Give a whole number, 0 or more.")
        name = f"label-{index:.0f}" if row["name"] == MISSING else row["name"]
        if names.setdefault(int(index), name) != name:
            raise DataError(f"{path}: index {index:.0f} has two names. Keep one.")
    return names
