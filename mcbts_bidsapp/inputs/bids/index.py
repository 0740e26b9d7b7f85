"""Listing one subject's images, and finding the sidecars that they inherit."""

import os
import re
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import Any

from bids_validator import BIDSValidator

from ...errors import MissingInputError, NothingSelectedError
from ...formats.text import read_json, unreadable
from .filters import entities_of, passes

SUFFIXES = {"mcbts": ("MPM", "MTS"), "mese": ("MESE",), "b1": ("TB1map",)}
NIFTI = (".nii", ".nii.gz")
_IMAGES = (*NIFTI, ".mgz", ".mgh", ".img", ".nrrd", ".mnc", ".mha", ".nii.zip", ".nii.bz2")


@dataclass(frozen=True)
class Selection:
    sessions: tuple[str, ...] = ()
    filters: dict[str, dict[str, Any]] = field(default_factory=dict)
    validate_names: bool = True
    # Parts of a file's name, which choose among the images in --derivatives.
    mask: str | None = None
    segmentation: str | None = None
    lesion_mask: str | None = None


def labels_of(path: Path) -> dict[str, str]:
    """A file name's entities by short key, and its "suffix".

    pybids matches entities against the whole path, where a folder like study_run-2 misleads it.
    """
    *pairs, suffix = path.name.split(".")[0].split("_")
    return dict(pair.split("-", 1) for pair in pairs if "-" in pair) | {"suffix": suffix}


def list_labels(folder: Path, key: str) -> list[str]:
    """The labels of the sub-* or ses-* folders, without looking inside them."""
    names = (
        re.fullmatch(rf"{key}-([A-Za-z0-9+]+)", path.name) for path in folder.glob(f"{key}-*/")
    )
    return sorted(name[1] for name in names if name)


def select_subjects(bids_dir: Path, wanted: Sequence[str]) -> list[str]:
    if not bids_dir.is_dir():
        raise MissingInputError(
            f"{bids_dir}: BIDS_DIR is not a folder. In a container, check that it is mounted."
        )
    unknown = [label for label in wanted if not (bids_dir / f"sub-{label}").is_dir()]
    if wanted and not unknown:
        return list(dict.fromkeys(wanted))
    known = list_labels(bids_dir, "sub")
    if not known:
        raise NothingSelectedError(
            f"{bids_dir}: holds no sub-* folder. Give the root folder of a BIDS dataset."
        )
    if unknown:
        raise NothingSelectedError(
            f"{bids_dir}: --participant-label names no such subject: {', '.join(unknown)}. "
            f"The subjects are {', '.join(known)}."
        )
    return known


class SubjectIndex:
    """One subject's images. No other subject is listed, so none can slow or stop it."""

    def __init__(self, root: Path, subject: str) -> None:
        self.root, self.folder = root, root / f"sub-{subject}"
        self.read_json: Callable[[Path], dict[str, Any]] = cache(read_json)
        self._listing: Callable[[Path, str], list[Path]] = cache(
            lambda folder, pattern: sorted(folder.glob(pattern))
        )
        self.all_images = sorted(_images_below(self.folder, frozenset()))
        # Name by name, since pybids' index matches entities in the folders above the dataset too.
        self._suffixes = {
            path: entities_of(f"/{path.name}").get("suffix")
            for path in self.all_images
            if path.name.endswith(NIFTI)
        }

    def images(self, suffixes: Collection[str]) -> list[Path]:
        return [path for path, suffix in self._suffixes.items() if suffix in suffixes]

    def name_of(self, path: Path) -> str:
        """As pybids and the validator want it: /sub-01/anat/..."""
        return f"/{path.relative_to(self.root).as_posix()}"

    def in_sessions(self, paths: Sequence[Path], selection: Selection) -> list[Path]:
        wanted = selection.sessions
        return [path for path in paths if not wanted or self.session_of(path) in wanted]

    def select(self, kind: str, selection: Selection) -> tuple[list[Path], list[Path]]:
        """The selected "mcbts", "mese" or "b1" images, and those left out for their names."""
        accepted: list[Path] = []
        rejected: list[Path] = []
        for path in self.in_sessions(self.images(SUFFIXES[kind]), selection):
            if passes(name := self.name_of(path), selection.filters.get(kind, {})):
                valid = not selection.validate_names or _is_valid(name)
                (accepted if valid else rejected).append(path)
        return accepted, rejected

    def session_of(self, path: Path) -> str | None:
        top = path.relative_to(self.folder).parts[0]
        in_own_name = self.folder.name.partition("_ses-")[2] or None  # as FreeSurfer has it
        return top.removeprefix("ses-") if top.startswith("ses-") else in_own_name

    def metadata(self, image: Path) -> dict[str, Any]:
        sidecars = map(self.read_json, self.inherited(image, ".json"))
        return {name: value for sidecar in sidecars for name, value in sidecar.items()}

    def inherited(self, image: Path, extension: str) -> list[Path]:
        """The files that BIDS inheritance applies to an image, the most general first."""
        labels = labels_of(image)
        folders = [self.root / parent for parent in image.relative_to(self.root).parents]
        return [
            path
            for folder in reversed(folders)
            for path in sorted(
                self._listing(folder, f"*{labels['suffix']}{extension}"),
                key=lambda path: path.name.count("_"),
            )
            if not path.name.startswith(".") and _applies(labels_of(path), labels)
        ]


def _is_valid(name: str) -> bool:
    if "_echo-" not in name:  # BIDS has no name for all spin echoes in one file
        name = re.sub(r"(_part-[a-z]+)?_MESE\.", r"_echo-1\g<0>", name, count=1)
    return bool(BIDSValidator().is_bids(name))


def _images_below(folder: Path, ancestors: frozenset[Path]) -> Iterator[Path]:
    """Through links to folders, but not round a loop of them."""
    if (real := folder.resolve()) in ancestors or not folder.is_dir():
        return
    try:
        entries = [entry for entry in os.scandir(folder) if not entry.name.startswith(".")]
    except OSError as error:
        raise MissingInputError(f"{folder}: {unreadable(folder, error)}") from error
    for entry in entries:
        if entry.name.lower().endswith(_IMAGES):
            yield folder / entry.name
        elif entry.is_dir(follow_symlinks=False) or (entry.is_symlink() and Path(entry).is_dir()):
            yield from _images_below(folder / entry.name, ancestors | {real})


def _applies(sidecar: dict[str, str], image: dict[str, str]) -> bool:
    return sidecar.items() <= image.items()
