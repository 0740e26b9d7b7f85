"""Which of several supplied images is meant for a scan set."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ...errors import DataError
from ..bids.layout import SubjectLayout, labels_of, stem_of
from ..scans import Entities

# Any other space is a template's, and would not lie on this head.
OWN_SPACES = (None, "orig", "mcbts", "native", "scanner", "individual", "anat", "T1w", "T2w")


@dataclass(frozen=True)
class Recipient:
    """A scan set, as far as a supplied image can name it."""

    entities: Entities
    images: Collection[Path]
    has_other_sessions: bool


def words_of(path: Path) -> list[str]:
    """As in ["desc-brain", "mask"]. Subject and session are left out."""
    stem = path.name.removesuffix(".gz").rsplit(".", 1)[0]
    return [word for word in stem.split("_") if not word.startswith(("sub-", "ses-"))]


def has_name(path: Path, name: str) -> bool:
    """Both "desc-aseg" and "aseg" name sub-01_desc-aseg_dseg.nii.gz."""
    own = words_of(path)
    wanted = words_of(Path(name if name.endswith((".gz", ".nii", ".mgz")) else f"{name}.nii"))
    return set(wanted) <= {*own, *(word.partition("-")[2] for word in own)}


def named_files(metadata: dict[str, Any], *fields: str) -> list[str]:
    """The files that sidecar fields refer to, by path or by BIDS URI, less their extensions."""
    given = (metadata.get(name, []) for name in fields)
    listed = (each for value in given for each in (value if isinstance(value, list) else [value]))
    return [stem_of(Path(str(each).replace("\\", "/").split(":")[-1])) for each in listed]


def is_intended(path: Path, index: SubjectLayout, target: Recipient) -> bool | None:
    """What IntendedFor says, if anything."""
    named = set(named_files(index.metadata(path), "IntendedFor"))
    return bool(named & set(map(stem_of, target.images))) if named else None


def best_match(
    paths: Sequence[Path],
    index: SubjectLayout,
    target: Recipient,
    remedy: str,
    by_name: bool = False,
) -> Path | None:
    """The image that names this scan set most closely. A tie is refused, never guessed."""
    entities, closeness = target.entities, {}
    for path in paths:
        labels, session = labels_of(path), index.session_of(path)
        if labels.get("space") not in OWN_SPACES:
            continue
        run, own_run = (label and label.lstrip("0") for label in (labels.get("run"), entities.run))
        fits = session in (None, entities.session) and (run == own_run or None in (run, own_run))
        if (intended := is_intended(path, index, target)) or fits:
            closeness[path] = (
                {True: 2, None: 1, False: 0}[intended],
                session == entities.session,
                run == own_run,
                labels.get("acq") == entities.acquisition,
                -len(words_of(path)) if by_name else 0,
                labels.get("desc") == "brain",
                labels.get("label") == "brain",
            )
    best = [path for path, score in closeness.items() if score == max(closeness.values())]
    if len(best) > 1:
        raise DataError(
            f"{best[0]}: it and {', '.join(path.name for path in best[1:])} could each serve "
            f"{entities.prefix}. {remedy}"
        )
    return best[0] if best else None
