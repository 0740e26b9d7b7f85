"""Placing a fitted brain in templates: the source of its regions and its template-space maps."""

from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np

from ..formats.images import load_volume
from ..imaging.brain.mask import find_brain
from ..imaging.brain.normalization import Warp, register
from ..imaging.brain.template import NAME
from ..imaging.sampling import onto, sample, sample_known
from ..imaging.volume import Volume
from ..inputs.templates import Template
from ..outputs.derivatives.names import FIT_MASK
from ..outputs.derivatives.writer import MapValues, Writer
from .masking import Masks

_LEAST_SIMILARITY = 0.5  # the correlation with the template, below which registration has failed
_LEAST_COVERAGE = 0.6  # of the brain, by the fitted voxels


@dataclass
class Placer:
    """Registers once to each template that is asked for.

    It runs beside other work, so it keeps its warnings in `warnings` and logs none.
    """

    masks: Masks
    r1: np.ndarray  # or R2, per fitted voxel: it rises from fluid through grey to white matter
    fluid_share: np.ndarray | None = None  # where the fit gives it
    similarities: dict[str, float] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    _warps: dict[object, Warp | None] = field(default_factory=dict)

    @property
    def _has_brain(self) -> bool:
        brain = self.masks.outline.data
        return self.masks.is_brain and self.masks.fitted.data[brain].mean() >= _LEAST_COVERAGE

    def warp(self, template: Template | None = None) -> Warp | None:
        """To a TemplateFlow template, or the bundled one. None, with a warning, if that fails."""
        key, name = (template.t1, template.name) if template else (None, NAME)
        if key not in self._warps:
            self._warps[key] = self._register(template, name)
        return self._warps[key]

    def _register(self, template: Template | None, name: str) -> Warp | None:
        masks, known = self.masks, np.clip(np.nan_to_num(self.r1, posinf=0), 0, None)
        brain = masks.fitted.scattered(known.astype(np.float32))
        brain.data[~masks.outline.data] = 0
        if masks.placement is None or not (self._has_brain and brain.data.any()):
            self.warnings.append(
                f"There are no maps or regions from {name}: a whole brain was not fitted."
            )
            return None
        warp = register(brain, masks.placement, _brain_of(template) if template else None)
        self.similarities[name] = warp.similarity
        if warp.similarity < _LEAST_SIMILARITY:
            self.warnings.append(
                f"Registration to {name} failed (correlation {warp.similarity:.2f}), so there are "
                "no maps or regions from it. Check the mask, or give your own with --derivatives."
            )
            return None
        return warp


def _brain_of(template: Template) -> Volume:
    t1 = load_volume(template.t1)
    if template.mask:
        inside = onto(load_volume(template.mask), t1.grid).data > 0.5
    else:
        inside = brain.mask.data if (brain := find_brain(t1)) else t1.data > 0
    return t1.with_data(np.nan_to_num(t1.data) * inside)


def write_in_space(
    maps: Iterable[MapValues], placer: Placer, template: Template, writer: Writer
) -> bool:
    """Write maps and their mask on a template's grid. False if the subject cannot be placed."""
    if not (warp := placer.warp(template)):
        return False
    mask, grid = placer.masks.fitted, load_volume(template.t1).grid
    points = warp.to_subject(grid.points())
    covered = sample(mask.with_data(mask.data.astype(np.float32)), points) >= 0.5
    target, points = Volume(covered.reshape(grid.shape), grid.affine), points[covered]
    placed = {
        "SpatialReference": f"https://github.com/templateflow/tpl-{template.name}",
        "Resolution": f"That of {template.t1.name}",
    }
    for each in maps:
        known = mask.scattered(np.isfinite(each.values)).data
        moved = sample_known(mask.scattered(each.values), known, points)
        writer.maps([MapValues(each.entry, moved, each.sidecar)], target, placed, template.space)
    writer.image(f"{template.space}_{FIT_MASK}", target, placed | {"Type": "ROI"})
    return True
