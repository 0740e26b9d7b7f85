"""Named regions of a mask's voxels, in any anatomy."""

from dataclasses import dataclass, field

import numpy as np


@dataclass(frozen=True)
class Regions:
    """A label for each masked voxel (0 for none), and further regions that overlap them."""

    labels: np.ndarray
    names: dict[int, str]
    unions: dict[str, np.ndarray] = field(default_factory=dict)
    # Sets of unions that share no voxel and get an image, by the label of its seg- entity.
    overlays: dict[str, list[str]] = field(default_factory=dict)
    profiles: dict[str, np.ndarray] = field(default_factory=dict)  # each plate's bins of depth

    def holds(self, name: str) -> np.ndarray:
        """Whether each masked voxel lies in the region of this name."""
        if name in self.unions:
            return self.unions[name]
        return np.isin(self.labels, [label for label, each in self.names.items() if each == name])

    def overlay(self, label: str) -> "Regions":
        """One of the `overlays`, as a segmentation of its own."""
        names = dict(enumerate(self.overlays[label], start=1))
        return Regions(
            np.select([self.unions[name] for name in names.values()], list(names)), names
        )

    def members(self) -> dict[str, np.ndarray]:
        """The positions of each region's voxels. Labels that share a name are one region."""
        order = np.argsort(self.labels, kind="stable")
        ordered, parts = self.labels[order], dict[str, list[np.ndarray]]()
        for label, name in self.names.items():
            start, stop = np.searchsorted(ordered, [label, label + 1])
            parts.setdefault(name, []).append(order[start:stop])
        whole = {name: np.flatnonzero(inside) for name, inside in self.unions.items()}
        return {name: np.concatenate(each) for name, each in parts.items()} | whole
