"""The scanner's B1+ map, in percent of the nominal flip angle."""

import logging

import numpy as np

from .acquisitions import SKIPPED, Acquisition
from .findings import UNKNOWN, Findings, Target
from .images import Image
from .kinds import B1_MAP, is_flip_map
from .plan_file import OPPOSITE
from .runs import run_labels
from .trains import Train

log = logging.getLogger(__name__)

_PLAUSIBLE = (0.6, 1.5)  # the middle of a map, over its nominal value
_ROUGHEST = 0.04  # the usual step between neighbours, over the usual value


def sort_b1_maps(trains: list[Train], runs: list[list[Acquisition]], findings: Findings) -> None:
    needed = not all(map(_has_pair, runs))
    for train in trains:
        skipped = train.said.get("role") == "skip"
        train.reason = SKIPPED if skipped else "it does not look like the B1+ map itself"
    trains = [train for train in trains if train.reason != SKIPPED]
    told = [train for train in trains if train.said.get("role") == "b1"]
    marked = told or [train for train in trains if train.kind == B1_MAP and train.part != "phase"]
    maps = []
    for train in marked or [train for train in trains if train.part in ("mag", "real")]:
        smooth = [image for image in train.images if _roughness(image) < _ROUGHEST]
        if not (marked or smooth):
            continue
        image = min(smooth or train.images, key=_roughness)
        if nominal := train.said.get("nominal") or _nominal(image, train.flip):
            maps.append((train, image, nominal))
            continue
        train.reason = "its scale is unknown"
        if needed or told:
            findings.ask(
                f"The scale of the B1+ map in {train.label} is unknown: its middle is near "
                f"{_middle(image):.3g}. `nominal` is the value that means the nominal flip angle.",
                {train: {"role": "b1", "nominal": UNKNOWN}},
            )
        else:
            log.warning("Passing over the B1+ map in %s: --plan must give its scale.", train.label)
    if not marked and len(maps) > max(len(runs), 1) and needed:
        findings.ask(
            "No header says which series is the B1+ map, and several could be.",
            {train: {"role": "b1" if train is maps[-1][0] else "skip"} for train, _, _ in maps},
        )
    elif maps:
        _name(maps, runs, findings, by_name=not marked)


def _has_pair(run: list[Acquisition]) -> bool:
    offsets = [scan.values.get("MTOffsetFrequency", 0) for scan in run if scan.has_phase]
    signed = min(offsets, default=0) < 0 < max(offsets, default=0)
    return signed or (len(offsets) > 1 and any(s.role == OPPOSITE and s.has_phase for s in run))


def _name(
    maps: list[tuple[Train, Image, float]],
    runs: list[list[Acquisition]],
    findings: Findings,
    by_name: bool,
) -> None:
    """One for each run if there are as many; otherwise the last serves all."""
    labels = run_labels(runs) if len(maps) == len(runs) else [""]
    for train, _, _ in maps[: -len(labels)]:
        train.reason = f"repeated as {maps[-1][0].label}"
        log.warning("Of the B1+ maps, %s is used, and not %s.", maps[-1][0].label, train.label)
    for (train, image, nominal), label in zip(maps[-len(labels) :], labels, strict=True):
        label = f"run-{train.said['run']}_" if "run" in train.said else label
        train.reason = ""
        target = Target(image, f"{label}TB1map", {"Units": "percent"}, 100 / nominal)
        volume = f", volume {train.images.index(image) + 1}" if len(train.images) > 1 else ""
        findings.use(train, [target], f"{target.name} ({nominal:g} is 100 %{volume})")
        findings.entries[train] = {"role": "b1"}  # Philips scales each map anew
        if not _is_plausible(level := _middle(image) / nominal):
            log.warning(
                "With that nominal, %s is near %.0f %%. Check it.", train.label, 100 * level
            )
        if by_name:
            log.warning(
                "%s is taken for a B1+ map by its name and its smoothness, with %g as nominal. If "
                "that is wrong, correct it with --plan.",
                *(train.label, nominal),
            )


def _nominal(image: Image, flip: float | None) -> float | None:
    """The one scale that the header allows and the values bear out."""
    units = str(image.fields.get("Units", "")).lower()
    angles = [flip, 10 * flip] if flip else []  # Siemens and GE store tenths of a degree
    if units.startswith(("percent", "%")):
        scales = [100.0]
    elif units.startswith("deg") or is_flip_map(image):
        scales = angles
    else:
        is_ge = str(image.fields.get("Manufacturer")).upper().startswith("GE")
        scales = [1.0, 100.0, *(angles[1:] if is_ge or (flip or 0) >= 20 else [])]
        slopes = [image.number(name) for name in ("PhilipsRescaleSlope", "PhilipsScaleSlope")]
        if image.number("UsePhilipsFloatNotDisplayScaling") and slopes[0] and slopes[1]:
            scales.append(float(f"{100 / (slopes[0] * slopes[1]):.3g}"))  # percent on the console
    fitting = {scale for scale in scales if _is_plausible(_middle(image) / scale)}
    return fitting.pop() if len(fitting) == 1 else None


def _is_plausible(ratio: float) -> bool:
    return _PLAUSIBLE[0] <= ratio <= _PLAUSIBLE[1]


def _centre(image: Image) -> np.ndarray:
    """The middle half of each axis: outside the body a map holds zeros or noise."""
    values = image.load()
    return values[tuple(slice(size // 4, size - size // 4) for size in values.shape)]


def _middle(image: Image) -> float:
    values = _centre(image)
    return float(np.median(values[values > 0])) if (values > 0).any() else 0.0


def _roughness(image: Image) -> float:
    """The upper quartile, which the edges between tissues raise and a field does not."""
    values = np.moveaxis(centre := _centre(image), np.argmax(centre.shape), 0)
    steps = np.abs(np.diff(values, 2, axis=0))[(values[2:] > 0) & (values[:-2] > 0)]
    if not steps.size or not np.ptp(values[values > 0]):  # a mask is flat, and no field is
        return np.inf
    return float(np.percentile(steps, 75) / 2 / _middle(image))
