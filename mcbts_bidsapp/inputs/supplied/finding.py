"""Which of the user's masks, lesions, labels and B1+ maps belongs to a scan set.

All four go one way: `Role` says what a file is meant as, `_closeness` whether it is this scan's,
and `source.py` which image it was drawn on. What is left over is named in a warning.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

from ...errors import DataError
from ...formats.images import lies_on, read_header
from ..bids.layout import SubjectLayout, is_nifti, labels_of, stem_of
from ..problems import Problems
from ..scans import ScanSet, SuppliedImage
from .freesurfer import is_freesurfers
from .source import Sources, is_anatomical, is_sound, named_files
from .values import label_names, read_b1_scale


@dataclass(frozen=True)
class Role:
    """What a supplied image can serve as."""

    name: str  # its field of Selection
    noun: str
    suffixes: tuple[str, ...]  # an image with another is used only if it is chosen by name
    resembles: str  # a pattern in the names of files that were probably meant so
    option: str | None = None


LESIONS = Role(
    "lesion_mask",
    "lesion mask",
    ("mask", "roi", "dseg", "probseg"),
    # L is BIDS's abbreviation.
    r"(?<!non)(?<!no)lesion(?!s?(fill|free|masked|excl))|wmh|(^|_)label-(?-i:L)_",
    "--lesion-mask",
)
MASK = Role("mask", "mask", ("mask",), r"mask$|_?roi$", "--mask")
SEGMENTATION = Role(
    "segmentation", "segmentation", ("dseg",), r"(?<!prob)seg$|labels?$|parc$", "--segmentation"
)
B1_MAP = Role("b1_map", "B1+ map", ("TB1map",), r"(?<!r)b1.?map$|(^|_)b1$")
_ROLES = (LESIONS, MASK, SEGMENTATION, B1_MAP)
# Masks and labels by their suffix, but of nothing to fit or tabulate.
_SOMETHING_ELSE = re.compile(r"(-face|deface|-ribbon|status)_?(mask|dseg)$", re.IGNORECASE)


@dataclass(frozen=True)
class _Offer:
    """An image in one of the `--derivatives` folders, or in the raw data."""

    path: Path
    layout: SubjectLayout

    @cached_property
    def labels(self) -> dict[str, str]:
        """FreeSurfer has them in the name of its folder, as in sub-01_ses-2.long.sub-01."""
        top = self.path.relative_to(self.layout.root).parts[0].partition(".")[0]
        return labels_of(Path(f"{top}_")) | labels_of(self.path)

    @cached_property
    def words(self) -> list[str]:
        """As in ["desc-brain", "mask"]. Subject and session are left out."""
        return _words(self.path.name)

    @cached_property
    def metadata(self) -> dict[str, Any]:
        return self.layout.metadata(self.path)

    @property
    def session(self) -> str | None:
        return self.layout.session_of(self.path)

    @cached_property
    def role(self) -> Role | None:
        """What it was probably meant as."""
        name = "_".join(self.words)
        if is_freesurfers(self.path):
            return SEGMENTATION if name == "aseg" else None
        role = next((role for role in _ROLES if re.search(role.resembles, name, re.I)), None)
        if role is None or role is B1_MAP:
            return role
        kind = str(self.metadata.get("Type")).lower()
        if kind == "face" or _SOMETHING_ELSE.search(name):
            return None
        chosen = self.layout.selection.lesion_mask
        is_chosen = chosen and self._matches(chosen) and "aseg" not in name  # which serves as both
        return LESIONS if kind == "lesion" or is_chosen else role

    def has_name(self, name: str) -> bool:
        """Whether an option chooses it: "desc-aseg" and "aseg" both name *_desc-aseg_dseg."""
        suffix = labels_of(self.path)["suffix"]
        is_drawn = self.role or suffix in ("mask", "dseg", "probseg") or is_freesurfers(self.path)
        return bool(is_drawn) and self._matches(name)

    def _matches(self, name: str) -> bool:
        return set(_words(name)) <= {*self.words, *(word.partition("-")[2] for word in self.words)}


def _words(name: str) -> list[str]:
    stem = re.sub(r"\.(nii(\.\w+)?|mg[zh]|img|nrrd|mnc|mha)$", "", name, flags=re.IGNORECASE)
    return [word for word in stem.split("_") if not word.startswith(("sub-", "ses-"))]


class UserFiles:
    """A subject's images in the `--derivatives` folders, of which the earlier wins."""

    def __init__(self, folders: Sequence[Path], raw: SubjectLayout) -> None:
        subject, selection = raw.folder.name.removeprefix("sub-"), raw.selection
        self._raw = raw
        self.layouts = [
            SubjectLayout(folder, subject, replace(selection, filters={}), is_derivative=True)
            for folder in folders
            if folder.is_dir()
        ]
        self._sources = Sources(raw, self.layouts)
        offers = {
            path.absolute(): _Offer(path, layout)
            for layout in reversed((*self.layouts, raw))
            for path in layout.all_images
        }
        self._offers = sorted(offers.values(), key=lambda offer: offer.path)

    def completed(self, scan_set: ScanSet, no_b1: str | None, problems: Problems) -> ScanSet:
        """With its supplied images and its T1w. `no_b1` says why it needs a B1+ map, if it does."""
        warnings, found = Problems(), dict[Role, SuppliedImage | None]()
        for role in _ROLES if no_b1 else (LESIONS, MASK, SEGMENTATION):
            with problems.collecting():
                found[role] = self._find(role, scan_set, warnings)
        # A raw TB1map may well be there for another purpose.
        for offer in self._offers if scan_set.bts and not (no_b1 or problems) else ():
            if offer.layout is not self._raw and offer.role is B1_MAP:
                warnings.add(offer.path, "is not used, since B1+ comes from the offset pair.")
        for layout in self.layouts:
            if not (layout.all_images or any(layout.root.glob("sub-*"))):
                told = "is not used, since it holds no sub-*. Give the folder that holds those."
                warnings.add(layout.root, told)
        if no_b1 and B1_MAP in found and not found[B1_MAP]:
            problems.add(None, f"{no_b1}, or give a measured TB1map in fmap/.")
        if problems:  # what could not be used may be the very cause
            problems.extend(warnings)
        bts = scan_set.bts
        if bts and (b1_map := found.get(B1_MAP)):
            bts = replace(bts, b1_map=b1_map)
            if bts.opposites:
                told = f"B1+ comes from {b1_map.path.name}, since the offset pair lacks phase."
                warnings.add(None, told)
        return replace(
            scan_set,
            bts=bts,
            mask=found.get(MASK),
            lesions=found.get(LESIONS),
            segmentation=found.get(SEGMENTATION),
            t1w=self._t1w(scan_set),
            warnings=scan_set.warnings + warnings.messages,
        )

    def _find(self, role: Role, scan_set: ScanSet, warnings: Problems) -> SuppliedImage | None:
        """The image that serves a scan set in one role. Others that were meant to are warned of."""
        name = getattr(self._raw.selection, role.name, None)
        obstacles = {
            each: self._obstacle(each, role, scan_set, name)
            for each in self._offers
            if each.role is role or (name and each.has_name(name))
        }
        usable = [each for each, obstacle in obstacles.items() if not obstacle]
        if best := self._best(usable, role, scan_set, bool(name)):
            # No word is needed of another scan's image, a template's, or FreeSurfer's other runs.
            place = self._closeness(best, scan_set)[:3]
            choice = f" {role.option} chooses." if role.option else ""
            for rival in () if name else usable:
                is_same = rival is best or (
                    is_freesurfers(rival.path) and is_freesurfers(best.path)
                )
                if not is_same and self._closeness(rival, scan_set)[:3] >= place:
                    warnings.add(rival.path, f"is not used, since {best.path.name} is.{choice}")
            return self._described(best, role, scan_set, warnings)

        for offer, obstacle in obstacles.items():
            warnings.add(offer.path, f"is not used as the {role.noun}, since {obstacle}")
        if name and role is not LESIONS:  # a control has none
            offered = (each for each in self._offers if each.has_name(each.path.name))
            names = sorted({"_".join(each.words) for each in offered})
            raise DataError(
                f"{role.option} {name}: --derivatives holds no such image for this scan. For its "
                f"subject it has {', '.join(names) or 'none'}."
            )
        return None

    def _obstacle(
        self, offer: _Offer, role: Role, scan_set: ScanSet, name: str | None
    ) -> str | None:
        """Why an image cannot serve this scan set, in words that follow "since"."""
        path, labels, entities = offer.path, offer.labels, scan_set.entities
        if name and not offer.has_name(name):
            return f"{role.option} asks for {name}."
        if offer.layout is self._raw and role is not B1_MAP:
            return "it lies in the raw data. To use it, give BIDS_DIR to --derivatives as well."
        if not (is_nifti(path) or path.suffix.lower() in (".mgz", ".mgh")):
            return "it is not NIfTI or MGZ. Convert it."
        if not (name or labels["suffix"] in role.suffixes or is_freesurfers(path)):
            return f"its name does not end in _{role.suffixes[0]}. Rename it if it is one."
        if offer.layout is self._raw and path not in self._raw.select("b1")[0]:
            return "its name is not valid BIDS, or its session is not selected."
        if not (is_anatomical(path, offer.layout) or is_freesurfers(path)):
            return f"it lies in {path.parent.name}/. Move it to anat/ or fmap/."
        if not self._sources.is_own_space(labels.get("space"), offer.metadata):
            return "it lies in a template's space. Give it in the space of one of the scans."
        if _is_intended(offer, scan_set):
            return None
        if offer.session not in (None, entities.session):
            return f"it belongs to ses-{offer.session}. IntendedFor can give it to this scan too."
        if not (_same_run(labels.get("run"), entities.run) or self._has_run_of_source(offer)):
            return f"it belongs to run-{labels['run']}. IntendedFor can give it to this scan too."
        return None

    def _has_run_of_source(self, offer: _Offer) -> bool:
        """fMRIPrep and FreeSurfer keep the T1w's run label, which says nothing of our runs."""
        if is_freesurfers(offer.path):
            return True
        source = self._sources.drawn_on(offer.path, offer.layout, None, Problems())
        return source is not None and labels_of(source).get("run") == offer.labels["run"]

    def _closeness(self, offer: _Offer, scan_set: ScanSet) -> tuple[int, ...]:
        labels, entities = offer.labels, scan_set.entities
        return (
            {True: 2, None: 1, False: 0}[_is_intended(offer, scan_set)],
            offer.session == entities.session,
            ("run" in labels) == bool(entities.run) and _same_run(labels.get("run"), entities.run),
            labels.get("acq") == entities.acquisition,
            ".long." in offer.path.parent.parent.name,  # FreeSurfer's more precise stream
        )

    def _best(
        self, offers: list[_Offer], role: Role, scan_set: ScanSet, is_named: bool
    ) -> _Offer | None:
        """Of the first folder that has any, the closest. A tie is refused, never guessed."""
        order = [*self.layouts, self._raw]
        scores = {
            each: (
                -order.index(each.layout),
                *self._closeness(each, scan_set),
                -len(each.words) if is_named else 0,
                each.labels["suffix"] != "probseg",
                each.labels.get("desc") == "brain",
                each.labels.get("label") == "brain",
            )
            for each in offers
        }
        best = [each for each, score in scores.items() if score == max(scores.values())]
        if len(best) > 1:
            example = "_".join(best[0].words)
            by_name = role.option and len({tuple(each.words) for each in best}) > 1
            remedy = f"Choose one by name, as in {role.option} {example}" if by_name else "Keep one"
            rivals = (str(each.path.relative_to(each.layout.root)) for each in best[1:])
            raise DataError(
                f"{best[0].path}: it and {', '.join(rivals)} could each serve "
                f"{scan_set.entities.prefix}. {remedy}, or name each one's scan in IntendedFor."
            )
        return best[0] if best else None

    def _described(
        self, offer: _Offer, role: Role, scan_set: ScanSet, warnings: Problems
    ) -> SuppliedImage:
        """With the image that it was drawn on, and what its values mean."""
        path, header, prefix = offer.path, read_header(offer.path), scan_set.entities.prefix
        source = self._sources.drawn_on(path, offer.layout, scan_set, warnings)
        is_on_scan = any(lies_on(header.grid, grid) for grid in scan_set.grids)
        if not (header.is_placed or is_on_scan or not scan_set.grids):
            raise DataError(
                f"{path}: its sform and qform codes are both 0, so its header does not say where "
                "it lies. Copy the geometry of the image that it was made on (fslcpgeom does that)."
            )
        for message in header.contradictions:
            warnings.add(path, message)
        if _is_intended(offer, scan_set) is False:
            warnings.add(
                path,
                f"its IntendedFor names no image of {prefix}, but nothing fits better and it is "
                "used. Check that it belongs to this scan.",
            )
        sessions = {self._raw.session_of(each) for each in self._raw.all_images} - {None}
        is_template = (path.parent.parent / "base-tps").exists()  # FreeSurfer's, of all sessions
        if (
            len(sessions) > 1
            and not offer.session
            and (not source or role is LESIONS or is_template)
        ):
            risk = "the anatomy may have changed" if source else "the subject lay differently"
            told = f"names no session, and serves each, though {risk}. Give one for each session."
            warnings.add(path, told)
        if role is B1_MAP:
            return SuppliedImage(
                path, source, b1_scale=read_b1_scale(path, offer.metadata, warnings)
            )
        return SuppliedImage(path, source, label_names(path, offer.layout))

    def _t1w(self, scan_set: ScanSet) -> Path | None:
        """A raw one of the same session, without contrast agent, of the same run if there is."""
        entities = scan_set.entities
        plain = [
            path
            for path in self._raw.images(["T1w"])
            if self._raw.session_of(path) == entities.session
            and "ce" not in labels_of(path)
            and labels_of(path).get("part", "mag") == "mag"
        ]
        plain.sort(key=lambda path: (labels_of(path).get("run") != entities.run, len(path.name)))
        return next(filter(is_sound, plain), None)


def _same_run(run: str | None, other: str | None) -> bool:
    return run is None or other is None or run.lstrip("0") == other.lstrip("0")


def _is_intended(offer: _Offer, scan_set: ScanSet) -> bool | None:
    """Whether its IntendedFor names an image of the scan set; None if it names nothing."""
    named = set(named_files(offer.metadata, "IntendedFor"))
    return bool(named & set(map(stem_of, scan_set.paths))) if named else None
