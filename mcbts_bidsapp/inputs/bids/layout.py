"""One subject's files, through pybids: its images, their sidecars, and the user's selection."""

import json
import os
import re
import warnings
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import Any

from ...errors import DataError, MissingInputError, NothingSelectedError
from ...formats.text import quoted, read_json, unknown_keys, unreadable

SUFFIXES = {"mcbts": ("MPM", "MTS"), "mese": ("MESE",), "b1": ("TB1map",)}
FILTER_KEYS = ("mcbts", "mese")
_NIFTI = (".nii", ".nii.gz")
_IMAGES = (*_NIFTI, ".mgz", ".mgh", ".img", ".nrrd", ".mnc", ".mha", ".nii.zip", ".nii.bz2")
_NUMBERED = ("run", "echo", "flip", "inv")  # entities in which 1 and 01 are the same
# Not worth indexing: what lies deeper than any BIDS file (as a loop of links does), FreeSurfer's
# surfaces, fMRIPrep's figures, and names that are not Unicode, which pybids cannot store.
_IGNORED = r"(/[^/]+){6}|/(surf|label|stats|touch|scripts|figures|log)$|[\udc80-\udcff]"


@dataclass(frozen=True)
class Selection:
    """Which of a subject's files the user asked for."""

    sessions: tuple[str, ...] = ()
    filters: dict[str, dict[str, Any]] = field(default_factory=dict)
    validate_names: bool = True
    # Parts of a file's name, which choose among the images in --derivatives.
    mask: str | None = None
    segmentation: str | None = None
    lesion_mask: str | None = None


def stem_of(path: Path) -> str:
    """A BIDS file's name without its extensions."""
    return path.name.split(".")[0]


def is_nifti(path: Path) -> bool:
    """Whether the name ends in .nii or .nii.gz, in either case."""
    return path.name.lower().endswith(_NIFTI)


def labels_of(path: Path) -> dict[str, str]:
    """A file name's labels by short key, also those that BIDS does not know, and its "suffix"."""
    *pairs, suffix = stem_of(path).split("_")
    return dict(pair.split("-", 1) for pair in pairs if "-" in pair) | {"suffix": suffix}


def list_labels(folder: Path, key: str) -> list[str]:
    """The labels of the sub-* or ses-* folders, without looking inside them."""
    names = (
        re.fullmatch(rf"{key}-([A-Za-z0-9+]+)", path.name) for path in folder.glob(f"{key}-*/")
    )
    return sorted(name[1] for name in names if name)


def select_subjects(bids_dir: Path, wanted: Sequence[str]) -> list[str]:
    """The labels of the subjects to process: those wanted, which must exist, or else all."""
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


class SubjectLayout:
    """A BIDSLayout of one subject and the dataset's top-level sidecars.

    No other subject's folder is opened, so none can slow or stop it. pybids finds the files. Their
    text is read by `formats.text`, which takes other encodings and says where a file is damaged.
    """

    def __init__(
        self,
        root: Path,
        subject: str,
        selection: Selection | None = None,
        is_derivative: bool = False,
    ) -> None:
        self.root, self.folder = root, root / f"sub-{subject}"
        self.selection = selection or Selection()
        self.read_json: Callable[[Path], dict[str, Any]] = cache(read_json)
        self._nearest: dict[tuple[Path, str, str], list[tuple[Path, set[Any]]]] = {}
        for folder in (self.folder, *self.folder.glob("[!.]*/"), *self.folder.glob("ses-*/[!.]*/")):
            if folder.is_dir() and not os.access(folder, os.R_OK | os.X_OK):  # pybids skips it
                raise MissingInputError(f"{folder}: {unreadable(folder, OSError('no permission'))}")
        filtered = {entity for query in self.selection.filters.values() for entity in query}
        # Beside sub-01, FreeSurfer has folders such as sub-01_ses-2.long.sub-01.
        own = re.escape(self.folder.name) + ("([._][^/]*)?" if is_derivative else "")
        self._layout = _index(root, own, filtered)
        images = [path for path in self._get() if path.name.lower().endswith(_IMAGES)]
        loops = set(filter(self._is_loop, {path.parent for path in images}))
        self.all_images = sorted(path for path in images if path.parent not in loops)
        self.select: Callable[[str], tuple[list[Path], list[Path]]] = cache(self._select)

    def _get(self, **query: Any) -> list[Path]:
        return self._as_given(self._layout.get(return_type="filename", **query))

    def _as_given(self, names: Iterable[str]) -> list[Path]:
        """pybids' absolute names, below the root as the user spelt it."""
        start = len(self._layout.root)
        return [self.root / name[start:].lstrip("/") for name in names]

    def _is_loop(self, folder: Path) -> bool:
        steps = [each for each in (folder, *folder.parents) if each.is_relative_to(self.root)]
        return len({each.resolve() for each in steps}) < len(steps)

    def images(self, suffixes: Collection[str]) -> list[Path]:
        """The NIfTI images with these suffixes, of every session."""
        niftis = filter(is_nifti, self.all_images)
        return [path for path in niftis if labels_of(path)["suffix"] in suffixes]

    def in_sessions(self, paths: Iterable[Path]) -> list[Path]:
        """Those of the selected sessions."""
        wanted = self.selection.sessions
        return [path for path in paths if not wanted or self.session_of(path) in wanted]

    def _select(self, kind: str) -> tuple[list[Path], list[Path]]:
        """The selected "mcbts", "mese" or "b1" images, and those left out for their names."""
        from bids.layout import Query

        paths = self.in_sessions(self.images(SUFFIXES[kind]))
        special = {None: Query.NONE, "*": Query.ANY}
        for entity, wanted in self.selection.filters.get(kind, {}).items():
            labels = (special.get(each) or str(each).strip() for each in _listed(wanted))
            passing = {path for label in labels for path in self._get(**{entity: label})}
            paths = [path for path in paths if path in passing]
        checked = paths if self.selection.validate_names else []
        rejected = [path for path in checked if not _is_valid(path.relative_to(self.root))]
        return [path for path in paths if path not in rejected], rejected

    def empty_filters(self) -> list[str]:
        """For each filter that leaves none of the images, a message with the labels they have."""
        messages = []
        for kind, query in self.selection.filters.items():
            paths = self.in_sessions(self.images(SUFFIXES[kind]))
            if paths and not any(self.select(kind)):
                names = (f"{self._layout.root}/{path.relative_to(self.root)}" for path in paths)
                found = [self._layout.get_file(name).entities for name in names]
                have = "; ".join(f"{entity} {_labels_among(found, entity)}" for entity in query)
                messages.append(
                    f"--bids-filter-file selects no {kind} image: it asks for "
                    f"{json.dumps(query)[:300]}, and the images have {have}."
                )
        return messages

    def session_of(self, path: Path) -> str | None:
        """A file's session: by its ses-* folder, or else by its top folder's name or its own."""
        *folders, name = path.relative_to(self.root).parts
        if folders[1:] and folders[1].startswith("ses-"):
            return folders[1].removeprefix("ses-")
        named = re.search(r"_ses-([A-Za-z0-9+]+)[_./]", "/".join([*folders[:1], name]))
        return named[1] if named else None

    def metadata(self, image: Path) -> dict[str, Any]:
        """An image's sidecar fields, with those that it inherits."""
        sidecars = map(self.read_json, self.inherited(image, ".json"))
        return {name: value for sidecar in sidecars for name, value in sidecar.items()}

    def inherited(self, image: Path, extension: str) -> list[Path]:
        """The files that BIDS inheritance applies to an image, the most general first."""
        # pybids walks up the folders once for all images of a kind: a query each takes seconds.
        key = (image.parent, labels_of(image)["suffix"], extension)
        if key not in self._nearest:
            found = self._layout.get_nearest(
                f"{self._layout.root}/{image.relative_to(self.root)}",
                strict=False,
                all_=True,
                suffix=key[1] or "none",
                extension=[extension, extension.upper()],
            )
            paths = sorted(self._as_given(found), key=lambda p: (len(p.parts), p.name.count("_")))
            self._nearest[key] = [(path, _entities(path)) for path in paths]
        own = _entities(image)
        applying = [path for path, entities in self._nearest[key] if entities <= own]
        # Of run-1 and run-01 side by side, each has its own.
        return sorted(applying, key=lambda path: stem_of(path) == stem_of(image))


def _entities(path: Path) -> set[tuple[str, str]]:
    labels = labels_of(path).items()
    return {(key, label.lstrip("0") if key in _NUMBERED else label) for key, label in labels}


@cache
def _pybids_entities() -> dict[str, dict[str, Any]]:
    from bids.config import get_option

    entities = read_json(Path(get_option("config_paths")["bids"]))["entities"]
    return {
        each["name"]: each | ({"dtype": "int"} if each["name"] in _NUMBERED else {})
        for each in entities
    }


def _index(root: Path, own: str, filtered: Collection[str]) -> Any:
    """The BIDSLayout of the top-level entries that match `own`, and of the top-level sidecars."""
    from bids.layout import BIDSLayout, BIDSLayoutIndexer

    # pybids seeks entities in the whole path, where a folder like pilot_run-2 would mislead it.
    # Each entity costs time, so it is given only those that will be asked for.
    real = str(root.resolve())
    entities = [
        each | {"pattern": f"^{re.escape(real)}.*?(?:{each['pattern']})"}
        for name, each in _pybids_entities().items()
        if name in ("suffix", "extension", *filtered)
    ]
    others = rf"^/(?!{own}(/|$)|[^/]*\.(?i:json|tsv)$)"
    indexer = BIDSLayoutIndexer(
        ignore=[re.compile(others), re.compile(_IGNORED)], index_metadata=False
    )
    config = {"name": "mcbts", "entities": entities}
    try:
        with warnings.catch_warnings(action="ignore"):  # of old forms of dataset_description.json
            return BIDSLayout(real, validate=False, config=[config], indexer=indexer)
    except (AttributeError, TypeError, OSError, UnicodeError) as error:
        raise DataError(
            f"{root}: pybids cannot index it ({error}). Check that dataset_description.json is as "
            "BIDS describes it, and that the folder's path is valid Unicode."
        ) from error


def _is_valid(relative: Path) -> bool:
    name = f"/{relative.parent.as_posix()}/{stem_of(relative)}{''.join(relative.suffixes).lower()}"
    if "_echo-" not in name:  # BIDS has no name for all spin echoes in one file
        name = re.sub(r"(_part-[a-z]+)?_MESE\.", r"_echo-1\g<0>", name, count=1)
    return _is_bids(name)


@cache
def _is_bids(name: str) -> bool:
    from bids import BIDSValidator

    return bool(BIDSValidator().is_bids(name))


def read_filters(path: Path) -> dict[str, dict[str, Any]]:
    """`--bids-filter-file`, as fMRIPrep's: null asks that an entity be absent, and "*" present."""
    content = read_json(path)
    problems = unknown_keys(path, content, FILTER_KEYS)
    for key, query in content.items():
        if not isinstance(query, dict):
            problems.append(f'{path}: {key} must be an object, as in {{"acquisition": "bts"}}.')
            continue
        problems += unknown_keys(path, query, sorted(_pybids_entities()))
        problems += [
            f'{path}: {entity} is {quoted(value)}. Give a label, null, "*", or a list of them.'
            for entity, value in query.items()
            if not all(_is_label(entity, each) for each in _listed(value))
        ]
    if problems:
        raise DataError(*problems)
    return content


def _listed(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]


def _is_label(entity: str, value: Any) -> bool:
    if entity in _NUMBERED and value not in (None, "*"):
        return str(value).strip().isdecimal()
    return value is None or type(value) in (str, int)


def _labels_among(found: Iterable[dict[str, Any]], entity: str) -> str:
    known = {json.dumps(str(each[entity])) if entity in each else "null" for each in found}
    return ", ".join(sorted(known, key=lambda label: (len(label), label)))
