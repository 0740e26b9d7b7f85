"""The one declaration of what changes a result.

It covers the fields of the settings and of a scan set. A scan set is refitted when any but the
inert ones change, and two scan sets are the same kind of fit when their factors compare alike.
A field that is not listed counts in both ways, so a new one cannot be forgotten.
"""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, fields
from typing import Any

from ...formats.images import read_grid
from ..derivatives.names import FIT_MASK, MAIN_SEGMENTATION, SPIN_ECHO_MASK
from ..derivatives.results import Results
from .digests import plain
from .entry import Entry

BTS, SPIN_ECHO = BOTH = ("MCBTS", "SpinEcho")
ARMS = {BTS: "MC BTS", SPIN_ECHO: "spin-echo"}

Traits = dict[str, Any]  # what is compared, by the name that users see


@dataclass(frozen=True)
class Factor:
    """With neither way of comparing, it differs between subjects by nature and splits no study."""

    arms: tuple[str, ...] = BOTH
    recorded: Callable[[Results, Any], Traits] | None = None  # from a result and its arm's record
    given: Callable[[Any], Any] | None = None  # from the field's value, for what no record holds


def _settings(_: Results, own: Any) -> Traits:
    return {name: value for name, value in own["Settings"].items() if name != "PriorsName"}


def _anatomy(results: Results, _: Any) -> Traits:
    return {"Anatomy": results.record["Anatomy"]}


def _mask_source(results: Results, _: Any) -> Traits:
    mask = results.record["Mask"]
    return {"MaskSource": mask["Kind"] + ", found in the T1w" * mask["FromT1w"]}


def _region_source(results: Results, _: Any) -> Traits:
    source = results.record["Segmentations"][MAIN_SEGMENTATION]
    return {"RegionSource": re.sub(r"\S+\.(nii(\.gz)?|mgz)", "a supplied image", source)}


def _b1_source(_: Results, own: Any) -> Traits:
    return {"B1Source": "a separate map" if own["SuppliedB1"] else "the offset pair"}


def _voxel_size(results: Results, mask: str) -> Traits:
    sizes = read_grid(results.path(f"{mask}.nii.gz")).voxel_size
    return {"VoxelSize": sorted(sizes.round(3).tolist())}


def _series(results: Results, own: Any) -> Traits:
    """Each sidecar field's distinct values, so an echo that one series lost does not count."""
    values: dict[str, set[Any]] = {}
    for series in own["Protocol"]:
        kind = "Pulsed" if series["MTState"] else "Baseline"
        for name, value in series.items():
            if name not in ("MTState", "MTPulseB1Peak"):  # the model takes the RMS alone
                label = f"{kind}{name}s" if name in ("FlipAngle", "EchoTime") else name
                listed = value if isinstance(value, list) else [value]
                unsigned = (each if isinstance(each, str) else abs(each) for each in listed)
                values.setdefault(label, set()).update(unsigned)
    return {name: sorted(each) for name, each in values.items()} | _voxel_size(results, FIT_MASK)


def _echo_train(results: Results, own: Any) -> Traits:
    length = 4 * -(-own["EchoNumbers"][-1] // 4)  # a lost last echo does not count
    train = {"EchoSpacing": own["EchoSpacing"], "EchoTrain": length}
    return train | _voxel_size(results, SPIN_ECHO_MASK)


def _nominal(tesla: float | None) -> float:
    """A scanner of 2.89 T is sold as one of 3 T, which is also what the priors assume."""
    return round(2 * (tesla or 3)) / 2


def _as_given(value: Any) -> Any:
    """Of a file, only that there is one."""
    return plain(value, lambda _: True)


INERT = {
    *("settings.bids_dir", "settings.output_dir", "settings.threads"),
    *("settings.overwrite", "settings.prune", "scan_set.entities", "scan_set.warnings"),
    # These act only through the scan set that is found.
    *("settings.selection", "settings.protocol", "settings.derivatives"),
    # These add files and change none, and each has its own part of the fingerprint.
    *("settings.targets", "settings.save_spectrum"),
}
FACTORS = {
    "settings.model": Factor(BOTH, _settings),
    "settings.priors": Factor((BTS,), _settings),
    "settings.series_gain": Factor((BTS,), _settings),
    "settings.motion_correction": Factor((BTS,), _settings),
    "settings.pooling": Factor((BTS,), _settings),
    "settings.spectrum": Factor((SPIN_ECHO,), _settings),
    "settings.anatomy": Factor(BOTH, _anatomy),
    "scan_set.anatomy": Factor(BOTH, _anatomy),
    "scan_set.mask": Factor(BOTH, _mask_source),
    "scan_set.lesions": Factor(),  # patients have them, and are to be compared with controls
    "scan_set.side": Factor(),
    "scan_set.t1w": Factor(BOTH, _mask_source),
    "segmentation.path": Factor(BOTH, _region_source),
    "segmentation.names": Factor(),
    "segmentation.drawn_on": Factor(given=_as_given),
    "bts.series": Factor((BTS,), _series),
    "bts.pair": Factor((BTS,), _b1_source),
    "bts.b1_map": Factor((BTS,), _b1_source),
    "bts.b1_nominal": Factor((BTS,)),
    "bts.opposites": Factor((BTS,)),
    "bts.assumptions": Factor((BTS,)),
    "bts.field_strength": Factor(
        (BTS,), lambda _, own: {"FieldStrength": _nominal(own["FieldStrength"])}
    ),
    "spin_echo.echoes": Factor((SPIN_ECHO,), _echo_train),
    "spin_echo.echo_numbers": Factor((SPIN_ECHO,), _echo_train),
    "spin_echo.echo_spacing": Factor((SPIN_ECHO,), _echo_train),
    "spin_echo.grid": Factor((SPIN_ECHO,), _echo_train),
    "spin_echo.slice_profile": Factor((SPIN_ECHO,), _settings),
    "spin_echo.field_strength": Factor((SPIN_ECHO,), given=_nominal),
}
_NESTED = {"bts": (BTS,), "spin_echo": (SPIN_ECHO,), "segmentation": BOTH}


def factors_in(owner: str, holder: Any) -> Iterator[tuple[str, Factor, Any]]:
    """The name, declaration and value of each field that matters, of "settings" or "scan_set"."""
    for each in fields(holder):
        name, value = f"{owner}.{each.name}", getattr(holder, each.name)
        if each.name in _NESTED:
            yield from factors_in(each.name, value) if value else ()
        elif name not in INERT:
            yield name, FACTORS.get(name, Factor(_NESTED.get(owner, BOTH), given=_as_given)), value


def given_traits(factors: list[tuple[str, Factor, Any]], arm: str) -> Traits:
    """Those that the ledger must keep."""
    return {
        "".join(map(str.capitalize, name.partition(".")[2].split("_"))): factor.given(value)
        for name, factor, value in factors
        if factor.given and arm in factor.arms
    }


def traits_of(results: Results, entry: Entry, arm: str) -> Traits | None:
    """What must agree for an arm's values to be pooled. None if that arm was not fitted."""
    if not (own := results.record["MCBTS"] if arm == BTS else results.record["SpinEcho"]):
        return None
    traits = {"Revision": entry.revision} | entry.given.get(arm, {})
    readers = (factor.recorded for factor in FACTORS.values() if arm in factor.arms)
    for read in filter(None, dict.fromkeys(readers)):
        traits |= read(results, own)
    return traits
