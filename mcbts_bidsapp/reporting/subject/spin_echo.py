"""The spin-echo part of a subject's report, and of its methods."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from ...estimation.qmt.uncertainty import MOSTLY_PRIOR
from ...outputs.derivatives import maps, names
from ...outputs.record import Record
from .. import plots
from ..labels import plus_minus, readable
from ..page import embed
from .pictures import Pictures

_OWN, _NNLS = maps.THREE_POOL_MAPS["mwf"], maps.NNLS_MAPS["mwf_nnls"]
_CHECKS = [maps.NNLS_DIAGNOSTICS[name] for name in ("angle_nnls", "residual_nnls")]
_WINDOWS = [
    maps.NNLS_MAPS[name] for name in ("t2_myelin_nnls", "t2_intra_extra_nnls", "f_free_nnls")
]
_NINETY_FIVE_PERCENT = 1.96
_MOST_PLOTTED = 20_000  # voxels
_REGULARIZERS = {
    "gcv": "a Tikhonov weight chosen by generalised cross-validation",
    "chi2": "a Tikhonov weight that raised the misfit by 2 %",
    "lcurve": "a Tikhonov weight at the corner of the L-curve",
    "none": "no regularisation",
}


def spin_echo_section(pictures: Pictures) -> dict[str, Any]:
    """Where MWF cannot be determined, it shows T2 and nothing of myelin."""
    results, own_grid = pictures.results, pictures.spin_echo
    spin_echo, bts = results.record["SpinEcho"], results.record["MCBTS"]
    assert spin_echo
    t2 = maps.NNLS_MAPS["t2_nnls"]
    section: dict[str, Any] = {
        "profile": describe_profile(spin_echo["Settings"]["SliceProfile"]),
        "flags": own_grid.painted_flags(),
    }
    if spin_echo["Undetermined"]:
        return section | {"t2": own_grid.tour_of(t2), "maps": own_grid.panels([t2, *_CHECKS])}
    section["maps"] = own_grid.panels([_NNLS, _NNLS.sd, t2, *_WINDOWS, *_CHECKS])
    spectra = results.table(names.SPECTRA_TABLE)
    section["spectra"] = embed(_mean_spectra(spectra, spin_echo["Settings"]["MWFCutoff"]))
    if bts:
        section["both"] = pictures.panels([_OWN, _NNLS, _OWN.sd, _NNLS.sd])
        table = results.table(f"seg-{names.MAIN_SEGMENTATION}_stats")
        section["regions"] = by_region(table[table["region"].isin(spectra["region"])])
        section |= _by_voxel(pictures, bts["DataShare"]["mwf"] < MOSTLY_PRIOR)
    return section


def by_region(statistics: pd.DataFrame) -> list[tuple[str, ...]]:
    """Each region's name, MC BTS MWF, NNLS MWF and difference, and whether that is significant."""
    table = statistics.reindex(columns=["region", "parameter", "mean", "se_noise", "se_prior"])
    table = table.assign(error=np.hypot(table["se_noise"], table["se_prior"].fillna(0)))
    own, nnls = (
        table[table["parameter"] == each.name].dropna(subset="mean") for each in (_OWN, _NNLS)
    )
    rows = []
    for row in own.merge(nnls, on="region").to_dict("records"):
        both = [(row[f"mean_{side}"], row[f"error_{side}"]) for side in "xy"]
        difference, error = both[0][0] - both[1][0], math.hypot(both[0][1], both[1][1])
        verdict = "yes" if abs(difference) > _NINETY_FIVE_PERCENT * error else "no"
        texts = (
            plus_minus(*each, 2 if each[1] < 0.3 else 1) for each in (*both, (difference, error))
        )
        rows.append((readable(row["region"]), *texts, verdict if error >= 0 else "–"))
    return rows


def _by_voxel(pictures: Pictures, mostly_prior: bool) -> dict[str, Any]:
    inside = (pictures.regions.positions.data >= 0) & ~pictures.flagged.data
    own, nnls, own_sd, nnls_sd = (
        volume.data[inside] if (volume := pictures.on_grid(entry)) else np.nan
        for entry in (_OWN, _NNLS, _OWN.sd, _NNLS.sd)
    )
    own, nnls, sd = np.broadcast_arrays(own, nnls, np.hypot(own_sd, nnls_sd))
    both, with_sd = np.flatnonzero(np.isfinite(own + nnls)), np.isfinite(own + nnls + sd)
    if not len(both):
        return {}
    some = both[:: len(both) // _MOST_PLOTTED + 1]
    explained = np.abs(own - nnls)[with_sd] <= _NINETY_FIVE_PERCENT * sd[with_sd]
    return {
        "agreement": embed(plots.mwf_agreement(own[some], nnls[some], mostly_prior)),
        "explained": float(explained.mean()) if len(explained) else None,
    }


def _mean_spectra(spectra: pd.DataFrame, cutoff: float) -> Figure:
    figure = plots.fixed_layout(8.5, 2.9, right=2.4)
    axes = figure.subplots()
    lines = {
        readable(str(region)): axes.semilogx(1000 * rows["t2"], rows["percent"], linewidth=1.2)[0]
        for region, rows in spectra.groupby("region", sort=False)
    }
    axes.axvspan(1000 * spectra["t2"].min(), 1000 * cutoff, color="0.92", zorder=0)
    axes.minorticks_off()
    axes.xaxis.set_major_formatter("{x:g}")
    axes.set(xlabel="T2 (ms); the myelin window is shaded", ylabel="share of the water (%)")
    figure.legend(list(lines.values()), list(lines), loc="center right")
    return figure


def describe_profile(fields: Mapping[str, Any] | None) -> str:
    """A slice profile's recorded fields in words, or nothing if there is none."""
    if not fields:
        return ""
    if "RefocusingProfile" in fields:
        return "tabulated flip angles"
    window = fields["SlicePulseWindow"]
    return (
        f"{'unwindowed' if window == 'NONE' else f'{window.title()}-windowed'} sinc pulses with "
        f"time-bandwidth products of {fields['ExcitationTimeBandwidth']:g} (90°) and "
        f"{fields['RefocusingTimeBandwidth']:g} ({fields['RefocusingFlipAngle']:g}°), the "
        f"refocused slice {fields['RefocusingSliceRatio']:g} times as wide as the excited one"
        + (", in the small-tip approximation" if fields["SliceSimulation"] == "SMALL_TIP" else "")
    )


def spin_echo_methods(record: Record) -> list[str]:
    """The methods paragraph's sentences on the spin-echo scan."""
    spin_echo = record["SpinEcho"]
    assert spin_echo
    settings, echoes = spin_echo["Settings"], len(spin_echo["EchoNumbers"])
    shortest, longest = (1000 * time for time in settings["T2Range"])
    model = "extended phase graphs and a refocusing angle per voxel [prasloski]"
    if reasons := spin_echo["Undetermined"]:
        sentences = [
            f"A single T2 was fitted to {echoes} spin echoes by least squares, with {model}.",
            f"No myelin water fraction was derived from them: {', and '.join(reasons)}.",
        ]
    else:
        choice = settings["Regularization"]
        sentences = [
            f"T2 spectra ({settings['T2Count']} values from {shortest:g} to {longest:g} ms) were "
            f"fitted to {echoes} spin echoes by non-negative least squares [whittall], with "
            f"{model}, and {_REGULARIZERS.get(str(choice), f'a Tikhonov weight of {choice}')}. "
            f"Their myelin water fraction is the share up to {1000 * settings['MWFCutoff']:g} ms."
        ]
        if spin_echo["MWFSD"] is not None:
            sentences.append(
                "Its SD is from a parametric bootstrap within classes of like voxels. A single T2 "
                "was also fitted to each decay."
            )
    if settings["Model"] == "extended":
        sentences.append("The Rician noise floor was subtracted from the spin echoes.")
    if profile := describe_profile(settings["SliceProfile"]):
        how = "assumed, wholly or in part, to be that of" if spin_echo["Assumed"] else "modelled by"
        sentences.append(f"The slice profile was {how} {profile}.")
    if record["MCBTS"] and spin_echo["Registered"]:
        sentences.append("Those maps were registered rigidly to the MC BTS maps [simpleitk].")
    return sentences
