"""What the simulation studies share: noise, and a folder for their results."""

from pathlib import Path

import numpy as np
import pandas as pd

from ..dataset.atomic import write_text
from ..errors import CannotCreateError


def with_rician_noise(signals: np.ndarray, sigma: float, rng: np.random.Generator) -> np.ndarray:
    real, imaginary = rng.normal(0, sigma, (2, *signals.shape))
    return np.hypot(signals + real, imaginary)


def make_folder(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise CannotCreateError(
            f"{folder}: cannot be created ({error.strerror}). Choose another."
        ) from error


def write_tables(folder: Path, tables: dict[str, pd.DataFrame]) -> None:
    for name, table in tables.items():
        text = table.to_csv(
            sep="\t", index=False, na_rep="n/a", float_format="%.6g", lineterminator="\n"
        )
        write_text(folder / f"{name}.tsv", text)
