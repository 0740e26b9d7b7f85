"""The MC BTS method, step by step. Start reading here."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ...imaging.adaptive_smoothing import Curves
from ..masking import Masks
from ..plan import Plan
from .corrections import Evidence, correct_images, correct_signals, flag_slab_edge
from .fields import Fields, map_fields
from .fitting import PoolFit, fit_pools, smooth
from .images import Alignment, find_masks, load_images, realign


@dataclass(frozen=True)
class BtsArm:
    """A fitted MC BTS scan. Its arrays have an entry or a row per voxel of `masks.fitted`."""

    plan: Plan
    masks: Masks
    alignment: Alignment
    fields: Fields
    artefacts: dict[str, np.ndarray]  # the maps that the corrections measured, by parameter
    pools: PoolFit


def fit_bts(plan: Plan, once_aligned: Callable[[Masks, Alignment], None]) -> BtsArm:
    """From the images to the three-pool maps. Each step records in `plan` what it did."""
    images = load_images(plan)
    masks = find_masks(images, plan)
    images = realign(images, masks, plan)
    once_aligned(masks, images.alignment)  # a spin-echo scan's fit begins, on idle cores
    images, signals, noise = correct_images(images, masks, plan)
    fields, quadrature = map_fields(images, signals, masks, plan)  # B1+, the paper's step 1

    curves = Curves.unsmoothed(signals, noise.sigma, fields.b1, noise.left_by_taper, quadrature)
    alignment = images.alignment
    del images, signals, quadrature  # most of the memory
    artefacts = correct_signals(Evidence(curves, fields, alignment, masks), plan)
    curves = smooth(curves, masks, plan)
    pools = fit_pools(curves, fields, noise, masks, plan)  # the paper's steps 2 and 3
    flag_slab_edge(pools.fit, masks, plan)
    return BtsArm(plan, masks, alignment, fields, artefacts, pools)
