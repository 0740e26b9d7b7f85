"""Figure 3: the closed form against the Bloch-McConnell simulation."""

from dataclasses import replace

import numpy as np
import pandas as pd

from ...physics.bloch import Simulator
from ...physics.protocol import Protocol
from ...physics.published import SIMULATED_TISSUE
from ...physics.steady_state import longitudinal_magnetization, transverse_magnetization

FEASIBLE_FLIP = 40
# The largest differences up to that angle, in percent, as the paper gives them.
_PUBLISHED = {
    ("longitudinal", "baseline"): (0.5, 0.4),
    ("longitudinal", "pulse"): (1.1, 1.0),
    ("transverse", "baseline"): (2.5, 0.7),
    ("transverse", "pulse"): (3.1, 1.6),
}
_POOLS = ("fast", "slow", "restricted")


def sweep_flip_angles(protocol: Protocol) -> pd.DataFrame:
    """Each pool's magnetization from 1° to 90°, by the closed form and by the simulator."""
    simulator, rows = Simulator(SIMULATED_TISSUE), []
    kinds = {"pulse" if series.pulse else "baseline": series for series in protocol.series}
    for kind, example in kinds.items():
        for flip in range(1, 91):
            series = replace(example, flip_angle=flip)
            simulated = simulator.steady_state(series)
            longitudinal = longitudinal_magnetization(SIMULATED_TISSUE, series)
            transverse = transverse_magnetization(SIMULATED_TISSUE, Protocol((series,)))
            for pool, closed, bloch in zip(
                _POOLS, longitudinal, simulated.longitudinal, strict=True
            ):
                rows.append(("longitudinal", kind, pool, flip, np.nan, closed, bloch))
            for (echo, index), closed in np.ndenumerate(np.abs(transverse)):
                bloch, time = abs(simulated.transverse[echo, index]), series.echo_times[echo]
                rows.append(("transverse", kind, _POOLS[index], flip, time, closed, bloch))
    columns = ["component", "series", "pool", "flip_angle", "echo_time", "closed_form", "bloch"]
    table = pd.DataFrame(rows, columns=columns)
    return table.assign(difference_percent=100 * (table["closed_form"] / table["bloch"] - 1))


def largest_differences(sweep: pd.DataFrame) -> pd.DataFrame:
    """Those of a sweep up to FEASIBLE_FLIP, in percent, beside the paper's."""
    feasible = sweep[(sweep["flip_angle"] <= FEASIBLE_FLIP) & (sweep["pool"] != "restricted")]
    rows = [
        (
            component,
            kind,
            pool,
            rows["difference_percent"].abs().max(),
            _PUBLISHED[component, kind][_POOLS.index(pool)],
        )
        for (component, kind, pool), rows in feasible.groupby(["component", "series", "pool"])
    ]
    return pd.DataFrame(
        rows, columns=["component", "series", "pool", "largest_percent", "paper_percent"]
    )
