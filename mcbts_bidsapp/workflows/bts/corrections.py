"""The steps that take artefacts out of the MC BTS scan: its images, its signals, its maps."""

import logging
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ...estimation.qmt.asymmetry import asymmetries, symmetric_factors
from ...estimation.qmt.priors import tissue_at
from ...estimation.qmt.status import FAILED, Status
from ...estimation.qmt.three_pool import ThreePoolFit, fit_three_pool
from ...estimation.spatial import Lattice
from ...imaging.adaptive_smoothing import Curves
from ...imaging.corrections import bipolar
from ...imaging.corrections.fat import noise_beside_fat, without_fat
from ...imaging.corrections.gibbs import TAPERED_SHARE, KSpaceFilter, noise_left
from ...imaging.corrections.receive_field import receive_correction
from ...imaging.corrections.slab import slab_edge
from ...imaging.noise import noise_map
from ...outputs.record import Step
from ...parallel import thread_map
from ...progress import stage
from ..masking import Masks
from ..plan import Plan
from .fields import Fields
from .images import Alignment, Images
from .reconstructed import known_noise

log = logging.getLogger(__name__)

_MOST_EXCESS = 1.5  # of the echoes' noise over a noise map's; tissue alone can add a tenth or two


@dataclass(frozen=True)
class Noise:
    """The thermal noise of the magnitudes."""

    sigma: np.ndarray  # each masked voxel's SD, as scanned
    left_by_taper: float  # the share of that SD which the Gibbs taper leaves
    shared: float  # how much more variance a large region's mean has, after the scanner's filter


def correct_images(images: Images, masks: Masks, plan: Plan) -> tuple[Images, np.ndarray, Noise]:
    """Even out the echoes and suppress ringing. Also gives the masked signals and their noise."""
    protocol, mask, outline = plan.protocol, masks.fitted, masks.outline
    with stage("Estimating noise, filtering and realigning"):
        if Step.BIPOLAR in plan:
            images = _bipolar_readout(images, masks, plan)
        scanner = _scanner_filter(images, masks, plan)
        if Step.GIBBS in plan and scanner.sharp:
            images = replace(images, taper=scanner.sharp, elliptical=scanner.elliptical)
            plan.record(Step.GIBBS, Share=TAPERED_SHARE, Axes=len(scanner.sharp))
        indices = range(len(protocol.series))
        tables = thread_map(lambda index: images.signals(index, mask), indices, plan.threads)
        signals, unmoved = map(np.hstack, zip(*tables, strict=True))
        del tables
        if Step.FAT in plan:
            sigma = noise_beside_fat(unmoved, protocol, mask, outline)
            signals, patterns = without_fat(signals, protocol, mask)
            if patterns:
                plan.record(Step.FAT, Patterns=patterns)
        else:
            sigma = noise_map(unmoved, protocol, mask, outline) / noise_left(images.taper)
        noise = Noise(sigma, noise_left(images.taper), scanner.shared_noise)
        if Step.NOISE_MAP in plan and (known := known_noise(plan.scan, mask)) is not None:
            noise = _with_known_noise(noise, known, plan)
    return images, signals, noise


def _with_known_noise(found: Noise, known: np.ndarray, plan: Plan) -> Noise:
    """A map follows the g-factor's edges, which the estimate from the echoes smooths over."""
    excess = float(np.nanmedian(found.sigma / known))
    if not 1 / _MOST_EXCESS < excess < _MOST_EXCESS:
        log.warning(
            "The echoes show %.1f times the noise that the import's NoiseMap gives, so that map is "
            "not used. Look for artefacts, and check that the images were not changed since.",
            excess,
        )
        return found
    plan.record(Step.NOISE_MAP)
    # The taper takes less from elliptical k-space, whose corners are empty already.
    left = min(found.left_by_taper * max(excess, 1), 1)
    return Noise(np.where(np.isnan(known), found.sigma, known), left, found.shared)


def _bipolar_readout(images: Images, masks: Masks, plan: Plan) -> Images:
    tissue, reference = masks.outline.data, images.alignment.reference
    best_first = sorted(
        range(len(images.files)), key=lambda i: (-len(images.files[i].echoes), i != reference)
    )
    series = [(images.magnitudes[i], images.files[i].series.echo_times) for i in best_first]
    gain, phase = bipolar.find_gain(series, tissue), None
    files = next((images.files[i] for i in best_first if images.files[i].has_phase), None)
    if files and len(files.echoes) >= bipolar.FEWEST_ECHOES and (phases := images.phases(files)):
        phase = bipolar.find_phase(phases, files.series.echo_times, tissue)
    if not (gain or phase):
        return images
    if gain:
        thread_map(lambda each: gain.remove_from_magnitudes(*each), series, plan.threads)
    radians, share = (each.size if each else 0.0 for each in (phase, gain))
    plan.record(Step.BIPOLAR, Phase=radians, Gain=share)
    log.info(
        "The readout is bipolar: odd and even echoes differ by %.2f rad and %.1f %% (RMS). "
        "That is removed.",
        *(radians, 100 * share),
    )
    if any(1 < len(times) < bipolar.FEWEST_ECHOES for _, times in series):
        log.warning("The readout is bipolar, and that cannot be removed from a series of 2 echoes.")
    return images.without(phase) if phase else images


def _scanner_filter(images: Images, masks: Masks, plan: Plan) -> KSpaceFilter:
    if Step.SCANNER_FILTER not in plan:
        return KSpaceFilter()
    if (known := plan.scan.reconstruction) and known.is_unfiltered:
        return KSpaceFilter.none(masks.outline.grid.shape, known.k_space_coverage or 1.0)
    reference = images.alignment.reference
    echo_times = images.files[reference].series.echo_times
    found = KSpaceFilter.of(images.magnitudes[reference], echo_times, masks.outline.data)
    if found.filtered:
        plan.record(Step.SCANNER_FILTER, Axes=len(found.filtered))
    return found


@dataclass(frozen=True)
class Evidence:
    """What a correction of the signals may look at. `curves` holds the corrections before it."""

    curves: Curves
    fields: Fields
    alignment: Alignment
    masks: Masks


@dataclass(frozen=True)
class Correction:
    """What a step found."""

    factors: np.ndarray  # to multiply the signals by: (masked voxels, points)
    facts: dict[str, Any]  # for the record and the methods paragraph
    maps: dict[str, np.ndarray] = field(default_factory=dict)  # of the artefact, by parameter


def _receive_field(seen: Evidence, plan: Plan) -> Correction | None:
    curves, masks = seen.curves, seen.masks

    def trial_fit(signals: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        fit = fit_three_pool(
            *(signals, plan.protocol, curves.floor[rows], curves.b1[rows]),
            *(plan.priors, plan.series_gain, plan.threads),
        )
        return np.where(fit.status < Status.AT_LIMIT, fit.values["m0"], np.nan), fit.cost

    series = zip(plan.protocol.slices, seen.alignment.motions, strict=False)
    moved = [(points, motion) for points, motion in series if motion and motion.matters]
    if not (moved and masks.is_brain):
        return None
    found = receive_correction(curves.signals, moved, masks.fitted, masks.outline, trial_fit)
    if not found or not (share := found[1] if Step.SHRINKAGE in plan else 1.0):
        return None
    log.info("Correcting %d series for their motion through the receive field", len(moved))
    return Correction(found[0] ** share, {"Series": len(moved), "Share": share})


def _b0_gradients(seen: Evidence, plan: Plan) -> Correction | None:
    b0, signals, mask = seen.fields.b0, seen.curves.signals, seen.masks.fitted
    if not (b0 and (widths := b0.voxel_widths(signals, plan.protocol, mask)).any()):
        return None
    log.info("Correcting for the signal that B0 gradients cost")
    facts = {"VoxelWidths": widths.round(2).tolist()}
    return Correction(1 / b0.dephasing(widths, plan.protocol), facts)


def _mt_asymmetry(seen: Evidence, plan: Plan) -> Correction | None:
    signals, protocol, opposite = seen.curves.signals, plan.protocol, len(plan.scan.series)
    if (measured := asymmetries(signals, protocol, opposite)) is None:
        return None
    tissue, parts = tissue_at(plan.priors.mean), Lattice.of(seen.masks.fitted.data).parts
    factors, centre, sd = symmetric_factors(signals, protocol, opposite, tissue, parts)
    return Correction(factors, {"LineCentre": centre, "SD": sd}, {"mt_asymmetry": measured})


# In the order in which they run. Each gives None if it finds nothing to correct.
CORRECTIONS: dict[Step, Callable[[Evidence, Plan], Correction | None]] = {
    Step.RECEIVE_FIELD: _receive_field,
    Step.B0_GRADIENTS: _b0_gradients,
    Step.MT_ASYMMETRY: _mt_asymmetry,
}


def correct_signals(seen: Evidence, plan: Plan) -> dict[str, np.ndarray]:
    """Apply the planned corrections to `seen.curves`, in place. Returns the artefacts' maps."""
    maps: dict[str, np.ndarray] = {}
    for step, estimate in CORRECTIONS.items():
        if step in plan and (correction := estimate(seen, plan)):
            seen.curves.rescale(correction.factors)
            plan.record(step, **correction.facts)
            maps |= correction.maps
    return maps


def flag_slab_edge(fit: ThreePoolFit, masks: Masks, plan: Plan) -> None:
    """In `fit.status`. Nothing measures the slab's profile, so it cannot be corrected."""
    if Step.SLAB_EDGE not in plan:
        return
    edge = slab_edge(masks.fitted, fit.values["twopool_t1"], fit.values["twopool_m0"])
    if edge.any():
        fit.status[edge & ~np.isin(fit.status, FAILED)] = Status.SLAB_EDGE
        plan.record(Step.SLAB_EDGE, Share=float(edge.mean()))
        log.warning(
            "%.1f %% of the voxels lie at the edge of the slab, where the excitation is weaker "
            "than B1+ says. They are flagged. A thicker slab would avoid that.",
            100 * edge.mean(),
        )
