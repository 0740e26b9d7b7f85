"""The field of view, and which lines of k-space are acquired."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

READOUT_OVERSAMPLING = 2


@dataclass(frozen=True)
class Encoding:
    """A Cartesian 3D encoding. The axes are readout (x), lines (y) and partitions (z)."""

    matrix: tuple[int, int, int]
    fov: tuple[float, float, float]  # in metres
    acceleration: tuple[int, int] = (1, 1)
    calibration: int = 24  # the width of the fully sampled centre, on each accelerated axis
    elliptical: bool = False
    caipi_shift: int | None = None  # in partitions for each acquired line

    def __post_init__(self) -> None:
        if self.matrix[0] % 2:
            raise ValueError(f"the readout needs an even matrix, such as {self.matrix[0] + 1}")
        for size, factor in zip(self.matrix[1:], self.acceleration, strict=True):
            if not 1 <= factor <= size:
                raise ValueError(f"an acceleration of {factor} does not suit a matrix of {size}")
        if not 0 <= self.shift < self.acceleration[1]:
            raise ValueError(
                f"the CAIPI shift must be less than the acceleration in Z, {self.acceleration[1]}"
            )

    @property
    def shift(self) -> int:
        """The CAIPI shift: unless one is given, 1 where both axes are accelerated."""
        return int(min(self.acceleration) > 1) if self.caipi_shift is None else self.caipi_shift

    @cached_property
    def voxel(self) -> tuple[float, ...]:
        """The voxel's sides, in metres."""
        return tuple(length / size for length, size in zip(self.fov, self.matrix, strict=True))

    @property
    def centre(self) -> tuple[int, int]:
        """The line and the partition at the centre of k-space."""
        return self.matrix[1] // 2, self.matrix[2] // 2

    @property
    def calibration_size(self) -> tuple[int, int]:
        """The lines and partitions of the fully sampled centre. Full sampling needs none."""
        if max(self.acceleration) == 1:
            return 0, 0
        lines, partitions = (
            min(self.calibration, size) if factor > 1 else size
            for size, factor in zip(self.matrix[1:], self.acceleration, strict=True)
        )
        return lines, partitions

    @property
    def options(self) -> str:
        """As the options of `mcbts-tools sequence`."""
        return (
            "--matrix {} {} {} ".format(*self.matrix)
            + "--fov {:g} {:g} {:g} ".format(*(1e3 * length for length in self.fov))
            + "--acceleration {} {} ".format(*self.acceleration)
            + f"--calibration {self.calibration} --caipi-shift {self.shift} "
            + ("--elliptical" if self.elliptical else "--no-elliptical")
        )

    def masks(self) -> tuple[np.ndarray, np.ndarray]:
        """The regular lattice and the calibration region, each of shape (lines, partitions)."""
        (_, lines, partitions), (step_y, step_z) = self.matrix, self.acceleration
        y, z = np.indices((lines, partitions)) - np.reshape(self.centre, (2, 1, 1))
        lattice = (y % step_y == 0) & ((z - self.shift * (y // step_y)) % step_z == 0)
        calibration = np.ones_like(lattice)
        for index, width in zip((y, z), self.calibration_size, strict=True):
            calibration &= (-(width // 2) <= index) & (index < width - width // 2)
        inside = np.hypot(2 * y / lines, 2 * z / partitions) <= (1 if self.elliptical else 2)
        return lattice & inside, calibration & inside

    @cached_property
    def lines(self) -> np.ndarray:
        """The (line, partition) of each TR in the order of scanning, of shape (TRs, 2)."""
        return np.argwhere(np.logical_or(*self.masks()))


HEAD_AT_2_MM = Encoding((128, 112, 88), (0.256, 0.224, 0.176))  # for a protocol file
_PAPER_BRAIN = Encoding((208, 106, 80), (0.228, 0.233, 0.176), acceleration=(2, 1))
ENCODINGS = {
    "brain": _PAPER_BRAIN,
    "brain-fast": Encoding(HEAD_AT_2_MM.matrix, HEAD_AT_2_MM.fov, (2, 2), elliptical=True),
    "knee": Encoding((240, 200, 36), (0.168, 0.140, 0.108)),
    "simulation": _PAPER_BRAIN,
}
