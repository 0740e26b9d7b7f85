"""TemplateFlow's templates and atlases: found, fetched if need be, and checked before any fit."""

import logging
import os
import re
import warnings
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from fcntl import LOCK_EX, flock
from pathlib import Path
from typing import Any

import numpy as np

from ..caches import cache_root, is_writable, user_cache_home
from ..errors import DataError, MissingInputError, UsageError
from ..formats.images import verify_content
from .bids.layout import labels_of
from .supplied.values import load_labels, read_label_names

log = logging.getLogger(__name__)

ATLAS_TEMPLATES = ("MNI152NLin2009cAsym", "MNI152NLin6Asym")
USUAL_SPACES, USUAL_ATLASES = ATLAS_TEMPLATES, ("HOSPA",)
_NOTHING = "background|unknown|unlabel|none|clear|outside|label-0"
_IMAGES = [".nii", ".nii.gz"]


@dataclass(frozen=True)
class Template:
    """A TemplateFlow template's T1-weighted image and brain mask."""

    name: str
    space: str  # as in space-MNI152NLin6Asym_res-2
    t1: Path
    mask: Path | None


@dataclass(frozen=True)
class Atlas:
    """A TemplateFlow atlas: its labels, their names if known, and the template they lie in."""

    label: str  # of its seg- entity
    template: Template
    image: Path
    names: dict[int, str] | None


@dataclass(frozen=True)
class Targets:
    """The templates and atlases that a run is asked for."""

    spaces: tuple[Template, ...] = ()
    atlases: tuple[Atlas, ...] = ()

    @property
    def paths(self) -> list[Path]:
        """Every image that they need, once."""
        templates = (*self.spaces, *(atlas.template for atlas in self.atlases))
        images = [path for each in templates for path in (each.t1, each.mask) if path]
        return list(dict.fromkeys(images + [atlas.image for atlas in self.atlases]))


def templateflow_home() -> Path:
    """A TemplateFlow cache that is filled or can be. One that the user names is never skipped."""
    if chosen := os.environ.get("TEMPLATEFLOW_HOME"):
        candidates = [Path(chosen)]
    else:
        candidates = [root / "templateflow" for root in (user_cache_home(), cache_root()) if root]
    for home in candidates:
        if any(home.glob("tpl-*")) or is_writable(home):
            return home.absolute()
    raise MissingInputError(
        f"TEMPLATEFLOW_HOME ({chosen}) holds no templates and cannot be written. Point it at a "
        "folder filled by `mcbts-tools fetch-templates`."
    )


def find_targets(spaces: Sequence[str], atlases: Sequence[str]) -> Targets:
    """Find, and fetch if need be, names like MNI152NLin2009cAsym:res-1 and HOSPA:desc-th25."""
    if not spaces and not atlases:
        return Targets()
    home = templateflow_home()
    os.environ["TEMPLATEFLOW_HOME"] = str(home)  # the client makes its cache as it is imported
    descriptor = os.open(home, os.O_RDONLY)
    try:
        # Neither the client's unpacking nor its downloads are atomic.
        with suppress(OSError):
            flock(descriptor, LOCK_EX)
        with warnings.catch_warnings(action="ignore"):
            from templateflow import TemplateFlowClient

            client = TemplateFlowClient(home)
            found = tuple(_template(client, space) for space in dict.fromkeys(spaces))
            targets = Targets(
                found, tuple(_atlas(client, name, found) for name in dict.fromkeys(atlases))
            )
            options = {"--output-spaces": spaces, "--atlas": atlases}
            command = " ".join(
                f"{flag} {' '.join(names)}" for flag, names in options.items() if names
            )
            for path in targets.paths:
                _fetch(client, path, command)
    finally:
        os.close(descriptor)
    return replace(targets, atlases=tuple(map(_with_fitting_names, targets.atlases)))


def _with_fitting_names(atlas: Atlas) -> Atlas:
    """A table that was numbered for another image would give every region a wrong name."""
    present = set(np.unique(load_labels(atlas.image).data).tolist()) - {0}
    names = atlas.names or {}
    if not names:
        return atlas
    if not re.search(_NOTHING, names.get(0, "none"), re.IGNORECASE):
        fault = f"calls the background, 0, {names[0]}"
    elif unnamed := present - set(names):
        fault = f"lacks {len(unnamed)} of the image's {len(present)} labels"
    else:
        return atlas
    log.warning(
        "%s: TemplateFlow's table for this atlas %s, so it is not trusted. The regions are named "
        "by number.",
        *(atlas.image, fault),
    )
    return replace(atlas, names=None)


def _parse(spec: str, option: str, keys: Sequence[str]) -> tuple[str, dict[str, str]]:
    name, *modifiers = re.split("[:_]", spec)
    parsed = [re.fullmatch(rf"({'|'.join(keys)})-([A-Za-z0-9]+)", each) for each in modifiers]
    if not all(parsed):
        forms = ", ".join(f":{key}-<label>" for key in keys)
        raise UsageError(f"{option} {spec}: a name may be followed only by {forms}.")
    return name, {match[1]: match[2] for match in parsed if match}


def _at_resolution(paths: list[Path], wanted: str | None) -> list[Path]:
    """The wanted resolution; by default number 2, which is mostly 2 mm, or else the first."""

    def number(path: Path) -> str:
        return labels_of(path).get("res", "").lstrip("0")

    offered = sorted({number(path) for path in paths})
    chosen = wanted.lstrip("0") if wanted else "2" if "2" in offered else min(offered, default="")
    return [path for path in paths if number(path) == chosen]


def _template(client: Any, spec: str) -> Template:
    name, wanted = _parse(spec, "--output-spaces", ("res", "cohort"))
    known = sorted(
        {labels_of(path)["tpl"] for path in client.ls(None, suffix="T1w", extension=_IMAGES)}
    )
    if name not in known:
        raise UsageError(
            f"--output-spaces {spec}: {client.cache.config.root} lists no such template with a "
            f"T1w image. It has {', '.join(known) or 'none'}; `mcbts-tools fetch-templates` fills "
            "an empty TEMPLATEFLOW_HOME."
        )

    def having(suffix: str, *descs: str | None) -> list[Path]:
        return [
            path
            for desc in descs
            for path in client.ls(name, suffix=suffix, extension=_IMAGES)
            if (labels := labels_of(path)).get("desc", labels.get("label")) == desc
            and labels.get("cohort") == wanted.get("cohort")
            and labels.keys() <= {"tpl", "cohort", "res", "desc", "label", "suffix"}
        ]

    if not (images := _at_resolution(having("T1w", None, "brain"), wanted.get("res"))):
        offered = ", ".join(path.name for path in client.ls(name, suffix="T1w", extension=_IMAGES))
        raise UsageError(f"--output-spaces {spec}: choose a :cohort- or :res- among {offered}.")
    masks = having("mask", "brain")
    masks = _at_resolution(masks, labels_of(images[0]).get("res")) or _at_resolution(masks, None)
    space = f"space-{name}" + (f"+{wanted['cohort']}" if "cohort" in wanted else "")
    space += f"_res-{wanted['res']}" if "res" in wanted else ""
    return Template(name, space, images[0], masks[0] if masks else None)


def _atlas(client: Any, spec: str, spaces: Sequence[Template]) -> Atlas:
    name, wanted = _parse(spec, "--atlas", ("desc", "tpl"))

    def atlas_of(path: Path) -> str | None:
        return labels_of(path).get("atlas", labels_of(path).get("seg"))

    everything = [
        path for path in client.ls(None, suffix="dseg", extension=_IMAGES) if atlas_of(path)
    ]
    images = [path for path in everything if atlas_of(path) == name]
    holders = sorted({labels_of(path)["tpl"] for path in images})
    preferred = (
        [wanted["tpl"]]
        if "tpl" in wanted
        else [*(t.name for t in spaces), *ATLAS_TEMPLATES, *holders]
    )
    if not (holder := next((each for each in preferred if each in holders), None)):
        known = ", ".join(sorted({str(atlas_of(path)) for path in everything})) or "none"
        raise UsageError(f"--atlas {spec}: TemplateFlow lists no such atlas. It has {known}.")

    images = [path for path in images if labels_of(path)["tpl"] == holder]
    descs = {labels_of(path).get("desc") for path in images}
    desc = wanted.get(
        "desc", "th25" if "th25" in descs else next(iter(descs)) if len(descs) == 1 else None
    )
    if desc not in descs:
        raise UsageError(
            f"--atlas {spec}: add :desc- and one of {', '.join(sorted(map(str, descs)))}."
        )
    images = [path for path in images if labels_of(path).get("desc") == desc]
    image = _at_resolution(images, None)[0]
    # Some atlases keep their one table under another template.
    tables = sorted(
        (
            path
            for path in client.ls(None, suffix="dseg", extension=".tsv")
            if atlas_of(path) == name
            and labels_of(path).get("desc") in (desc, None)
            and path.stat().st_size
        ),
        key=lambda path: (labels_of(path).get("desc") != desc, labels_of(path)["tpl"] != holder),
    )
    template = next((each for each in spaces if each.name == holder), None) or _template(
        client, holder
    )
    label = name + "".join(wanted.values())
    return Atlas(label, template, image, read_label_names(tables[0]) if tables else None)


def _fetch(client: Any, path: Path, options: str) -> None:
    with suppress(DataError):
        if path.exists() and path.stat().st_size:
            return verify_content(path)
    labels = labels_of(path)
    long_names = {"res": "resolution", "seg": "segmentation"}
    query = {
        long_names.get(key, key): labels.get(key)
        for key in ("res", "seg", "cohort", "atlas", "desc", "label", "suffix")
    }
    try:
        if path.exists():
            path.write_bytes(b"")  # the client fetches only what is empty, not what was cut short
        client.get(labels["tpl"], extension=_IMAGES, **query)
        verify_content(path)
    except (OSError, RuntimeError, DataError) as error:
        raise MissingInputError(
            f"{path}: is not in the TemplateFlow cache and could not be fetched "
            f"({type(error).__name__}). Where there is a network and TEMPLATEFLOW_HOME can be "
            f"written, run: mcbts-tools fetch-templates {options}"
        ) from error
    return None
