"""What the voxels say that headers do not."""

from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ...errors import DataError
from ...inputs.signals import phase_scale
from .images import Image

if TYPE_CHECKING:
    from .acquisitions import Acquisition

_MOST_SAMPLES = 100_000
_LEAST_COHERENCE = 0.5


def sample(image: Image) -> np.ndarray:
    """Evenly spread voxels, on a scale that holds across series."""
    values = image.load().ravel()
    scale = 1.0
    as_displayed = str(image.fields.get("UsePhilipsFloatNotDisplayScaling")).lower() in (
        "0",
        "false",
    )
    if as_displayed and image.part != "phase":
        slopes = (image.number(name) or 1 for name in ("PhilipsRescaleSlope", "PhilipsScaleSlope"))
        scale = 1 / np.prod(list(slopes))
    return values[:: values.size // _MOST_SAMPLES * 2 + 1].astype(float) * scale


def _tissue(magnitudes: np.ndarray) -> np.ndarray:
    bright = magnitudes[magnitudes >= magnitudes.mean()]
    return np.asarray(magnitudes >= 0.3 * np.median(bright) if bright.size else magnitudes >= 0)


def decays(volumes: Sequence[Image]) -> bool:
    """Whether they grow darker, as echoes do and repeats do not."""
    first, last = sample(volumes[0]), sample(volumes[-1])
    if first.shape != last.shape:
        return False
    inside = _tissue(first)
    return bool(last[inside].sum() < 0.96 * first[inside].sum())


def is_signed(image: Image) -> bool:
    """No magnitude is: this is phase, or a real or imaginary part."""
    values = sample(image)
    return bool(-values[values < 0].sum() > 0.25 * values[values > 0].sum())


def are_identical(first: Image, second: Image) -> bool:
    one, other = sample(first), sample(second)
    return one.shape == other.shape and np.allclose(one, other, rtol=1e-5, atol=0)


def brightness(scan: "Acquisition", reference: "Acquisition") -> float | None:
    """Its signal over the reference's, at its first echo time. None if they cannot be compared.

    This is the geometric mean of the lowest and the highest decile of the voxels' ratios. Noise
    and motion widen both alike and cancel, and a pulse shows even in a knee that is mostly fat.
    """
    times, wanted = np.array(reference.times), scan.times[0]
    nearest = np.argsort(np.abs(times - wanted))[:2]
    if abs(times[nearest[0]] - wanted) < 2e-4:
        nearest = nearest[:1]
    elif len(times) == 1:
        return None
    own, theirs = _magnitude(scan, 0), [_magnitude(reference, echo) for echo in nearest]
    if own.shape != theirs[0].shape or not (own.mean() > 0 and theirs[0].mean() > 0):
        return None
    inside = _tissue(own / own.mean() + theirs[0] / theirs[0].mean()) & (own * theirs[0] > 0)
    if not inside.any():
        return None
    logs = np.log([max(each[inside].mean(), 1e-30) for each in theirs])
    decay = np.polyval(np.polyfit(times[nearest], logs, len(nearest) - 1), wanted) - logs[0]
    deciles = np.percentile(own[inside] / theirs[0][inside], [10, 90])
    return float(np.sqrt(abs(deciles.prod())) / np.exp(decay))


def _magnitude(scan: "Acquisition", echo: int) -> np.ndarray:
    if "mag" in scan.parts:
        return sample(scan.parts["mag"].images[echo])
    return np.hypot(*(sample(scan.parts[part].images[echo]) for part in ("real", "imag")))


def phase_step(first: "Acquisition", second: "Acquisition") -> float | None:
    """The part of their phase difference that does not grow with echo time, in radians.

    Opposite offsets make it twice the Bloch-Siegert phase, and a repeat makes it 0, whatever the
    field did in between. None if either lacks phase, or if the difference has no common value.
    """
    phases, other = _phases(first), _phases(second)
    times = sorted(set(phases) & set(other))
    if not times or phases[times[0]].shape != other[times[0]].shape:
        return None
    inside = _tissue(_magnitude(first, 0))
    differences = np.unwrap([(phases[time] - other[time])[inside] for time in times], axis=0)
    at_zero = np.polyfit(times, differences, min(len(times) - 1, 1))[-1]
    mean = np.exp(1j * at_zero).mean()
    return float(np.angle(mean)) if abs(mean) >= _LEAST_COHERENCE else None


def _phases(scan: "Acquisition") -> dict[float, np.ndarray]:
    if train := scan.parts.get("phase"):
        scale = radians_per_unit(train.images)
        radians = [sample(image) * scale for image in train.images] if scale else []
    elif {"real", "imag"} <= set(scan.parts):
        train = scan.parts["real"]
        pairs = zip(scan.parts["imag"].images, train.images, strict=False)
        radians = [np.arctan2(sample(imag), sample(real)) for imag, real in pairs]
    else:
        return {}
    return {round(time, 4): phase for time, phase in zip(train.times, radians, strict=False)}


def radians_per_unit(images: Sequence[Image]) -> float | None:
    """For the phase of one train, by the rules of the fit. None if its scale is unknown."""
    values = np.concatenate([sample(images[0]), sample(images[-1])])
    units, shown = str(images[0].fields.get("Units", "")).lower(), Path(images[0].shown)
    with suppress(DataError):
        return phase_scale(values.min(), values.max(), units or None, shown)[0]
    return None
