"""`mcbts-tools plot-voxel`: the measured and fitted signals of any one voxel."""

import io
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from ...errors import UsageError
from ...formats.atomic import write_bytes
from ...outputs.derivatives.names import RECORD, entities_of
from ...outputs.derivatives.results import Results
from ..labels import PRIOR_COLOUR, number
from ..page import drawing
from .curves import draw_series, protocol_lines, protocol_of, voxel_curves
from .pictures import Pictures
from .viewer import viewed_maps

_FORMATS = ("png", "pdf", "svg")


def plot_voxel(
    output_dir: Path, scan_set: str, voxel: Sequence[int], path: Path | None = None
) -> Path:
    """`scan_set` is the start of its files' names. Returns where the figure is."""
    results = _find(output_dir, scan_set)
    name, (i, j, k) = results.entities.prefix, voxel
    path = path or Path(f"{name}_voxel-{i}-{j}-{k}.png")
    if (kind := path.suffix[1:].lower()) not in _FORMATS:
        raise UsageError(f"{path}: end the figure's name with .{', .'.join(_FORMATS)}.")
    if not results.record["MCBTS"]:
        raise UsageError(f"{name} has a spin-echo scan alone, whose decays are not kept.")
    pictures = Pictures(results)
    mask = pictures.mask.data
    if not all(0 <= at < size for at, size in zip(voxel, mask.shape, strict=True)):
        size = "×".join(map(str, mask.shape))
        raise UsageError(f"Voxel {i} {j} {k} is outside {name}'s {size} voxels, counted from 0.")
    if not mask[i, j, k]:
        raise UsageError(
            f"Voxel {i} {j} {k} is outside {name}'s mask, and was not fitted. The report's viewer "
            "gives each voxel's indices."
        )
    content = io.BytesIO()
    with drawing():
        _figure(pictures, (i, j, k)).savefig(content, format=kind, dpi=130)
    write_bytes(path, content.getvalue())
    return path


def _find(output_dir: Path, scan_set: str) -> Results:
    every = [entities_of(p.name) for p in sorted(output_dir.glob(f"sub-*/**/anat/sub-*_{RECORD}"))]
    wanted = f"sub-{scan_set.removeprefix('sub-')}"
    near = [each for each in every if f"{each.prefix}_".startswith(f"{wanted}_")]
    found = [each for each in near if each.prefix == wanted] or near
    if len(found) == 1:
        return Results(output_dir, found[0])
    if not every:
        raise UsageError(f"{output_dir}: holds no results. Give the output folder of mcbts.")
    choice = ", ".join(each.prefix for each in (found or every)[:10])
    raise UsageError(f"{output_dir}: {wanted} is not one scan set there. Name one, as: {choice}.")


def _figure(pictures: Pictures, voxel: tuple[int, int, int]) -> Figure:
    (curves,) = voxel_curves(pictures, tuple(np.array([at]) for at in voxel))
    lines = protocol_lines(protocol_of(pictures))
    figure = Figure(figsize=(10.5, 5.6))
    axes = figure.subplot_mosaic("AC;BC", height_ratios=(3, 1), width_ratios=(3, 2))
    for line in lines:
        draw_series(axes["A"], axes["B"], line, line.times, curves[:, line.points])
    axes["B"].axhline(0, color="0.6", linewidth=0.6)
    axes["B"].sharex(axes["A"])
    axes["A"].set(ylabel="signal: measured (dots) and fitted (lines)")
    axes["B"].set(xlabel="TE (ms)", ylabel="measured − fitted (%)")
    figure.legend(*axes["A"].get_legend_handles_labels(), loc="outside lower center", ncols=6)

    axes["C"].set_axis_off()
    row = 0.0
    for entry in viewed_maps(pictures):
        if volume := pictures.on_grid(entry):
            sd, stamp = pictures.on_grid(entry.sd), pictures.stamp(entry)
            text = f"{entry.title}: {number(volume.data[voxel])}"
            text += (f" ± {number(sd.data[voxel], 2)}" if sd else "") + f" {entry.short_unit}"
            colour = PRIOR_COLOUR if stamp else "black"
            axes["C"].text(0, row := row - 1, f"{text}  {stamp}", color=colour, fontsize=8)
    axes["C"].set_ylim(row, 0)
    about = [
        each.titles[at]
        for each in (pictures.regions, pictures.flags)
        if each and (at := each.positions.data[voxel]) >= 0
    ]
    figure.suptitle(", ".join([f"{pictures.results.entities.prefix}, voxel {voxel}", *about]))
    return figure
