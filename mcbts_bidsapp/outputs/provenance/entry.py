"""What a ledger holds of one finished scan set.

No name in it has the subject's label, and none the place of the dataset, so both may change.
"""

import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Any

from pydantic import StringConstraints

from ...inputs.bids.index import Selection, labels_of
from ...inputs.scans import Entities
from ...inputs.settings.protocol_file import ProtocolValues

# In place of a digest.
UNKNOWN = "unknown"  # format 1 kept none
DOUBTFUL = "doubtful"  # nothing vouches for the file

# We replace and remove these, so a ledger cannot name a file outside its subject's folder.
OwnName = Annotated[str, StringConstraints(pattern=r"^sub-\*(/[^./][^/]*)+$")]


@dataclass(frozen=True)
class Search:
    """The options with which a scan set was found, so that it can be found again."""

    selection: Selection
    protocol: ProtocolValues | None
    derivatives: tuple[str, ...]


@dataclass(frozen=True)
class Origin:
    """The input. Files are named from BIDS_DIR, and each has its digest."""

    scans: dict[str, dict[str, str]]  # by arm, MC BTS first
    further: dict[str, str] = field(default_factory=dict)  # B1+ maps, masks, labels and the like
    meaning: str = UNKNOWN  # a digest of the scan set as it was understood
    surroundings: str = UNKNOWN  # a digest of the sidecars, and of the names of the files nearby
    search: Search | None = None

    @property
    def images(self) -> dict[str, str]:
        return {name: digest for arm in self.scans.values() for name, digest in arm.items()}

    @property
    def main_images(self) -> set[str]:
        """Those that make it this scan set, whatever it is called."""
        return set(next(iter(self.scans.values()), ()))


@dataclass(frozen=True)
class Entry:
    files: dict[OwnName, str]  # named from OUTPUT_DIR, each with its digest
    origin: Origin
    fingerprint: dict[str, str] = field(default_factory=dict)  # a digest for each part of the work
    given: dict[str, dict[str, Any]] = field(default_factory=dict)  # by arm: see recipe.py
    revision: int = 1


def name_of(path: Path, root: Path, subject: str) -> str:
    """As in sub-*/anat/sub-*_T1w.nii.gz. A path outside `root` is given in full."""
    text = str(path.absolute()).removeprefix(f"{root.absolute()}/")
    return re.sub(rf"sub-{re.escape(subject)}(?![A-Za-z0-9+])", "sub-*", text)


def path_of(name: str, root: Path, subject: str) -> Path:
    return root / name.replace("sub-*", f"sub-{subject}")


def key_of(entities: Entities) -> str:
    """A scan set's name in its ledger, as in sub-*_ses-1."""
    return entities.prefix.replace(f"sub-{entities.subject}", "sub-*", 1)


def entities_of(name: str, subject: str) -> Entities:
    """From a key, or from the name of one of the scan set's files."""
    labels = labels_of(Path(f"{name.rpartition('/')[2].partition('.')[0]}_"))
    return Entities(subject, labels.get("ses"), labels.get("acq"), labels.get("run"))
