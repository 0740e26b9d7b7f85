"""A subject's report, drawn from their derivatives alone."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from ...group.protocol_groups import ADAPTATIONS
from ...outputs.derivatives import maps, names
from ...outputs.derivatives.results import Results
from ...parallel import thread_map
from ...physics.parameters import FITTED
from ..page import drawing, embed, write_page
from .acquisition import acquisition_section
from .comparison import RegionTable, error_tables, region_tables
from .curves import bts_of, depth_profiles, fitted_curves, protocol_of, region_curves
from .methods import describe_methods, mostly_prior
from .pictures import Pictures
from .spin_echo import spin_echo_section
from .viewer import BUDGET, LEAST_BUDGET, leads_with_two_pools, viewer_content

# As in the paper's Figures 5 and 6: a row per pool.
_BY_POOL = (
    *("t1_fast", "f_fast", "k_fast_restricted", "t2star_fast"),
    *("t1_slow", "f_slow", "k_slow_restricted", "t2star_slow"),
    *("t1_restricted", "f_restricted", "k_slow_fast", "mwf"),
)
_MEASURABLE = ("mwf", "f_restricted", "t1_slow", "t2star_slow")
_TWO_POOL = ("twopool_f_restricted", "twopool_t1", "twopool_k")


def write_subject_report(path: Path, scan_sets: Sequence[Results], threads: int = 1) -> None:
    """Write one self-contained page with a section for each of a subject's scan sets."""
    budget = max(BUDGET // max(len(scan_sets), 1), LEAST_BUDGET)
    with drawing():
        sections = [_section(Pictures(results), budget, threads) for results in scan_sets]
    records: list[Any] = [each.record for each in scan_sets]
    mixed = any(len({_chosen(own[arm]) for own in records if own[arm]}) > 1 for arm in names.ARMS)
    write_page(path, "subject.html", subject=path.stem, sections=sections, mixed_settings=mixed)


def _chosen(record: Any) -> str:
    """An arm's settings, without those that its data decided."""
    decided = {*ADAPTATIONS, "SliceProfile"}
    return repr([each for each in record["Settings"].items() if each[0] not in decided])


def _section(pictures: Pictures, budget: int, threads: int) -> dict[str, Any]:
    # Reading and packing release the interpreter's lock, which drawing holds throughout.
    content, drawn = thread_map(
        lambda part: part(),
        [lambda: viewer_content(pictures, budget, max(threads - 1, 1)), lambda: _drawn(pictures)],
        min(threads, 2),
    )
    return drawn | {"viewer": content}


def _drawn(pictures: Pictures) -> dict[str, Any]:
    results, regions = pictures.results, pictures.regions
    record, two_pool_first = results.record, leads_with_two_pools(pictures)
    section = {
        "name": results.entities.prefix,
        "record": record,
        "two_pool_first": two_pool_first,
        "acquisition": acquisition_section(pictures),
        "mask": pictures.outlined_mask(),
        "regions": (
            [] if regions.names == ["mask"] else pictures.painted(regions),
            regions.legend(),
        ),
        "overlays": {
            label: (pictures.painted(each, closely=True), each.legend())
            for label, each in pictures.overlays.items()
        },
        "tables": {
            source: _tables(results, label, two_pool_first)
            for label, source in record["Segmentations"].items()
        },
    }
    section["methods"], section["references"] = describe_methods(record)
    if results.path(f"{names.DEPTH_TABLE}.tsv").is_file():
        section["depth"] = embed(depth_profiles(results.table(names.DEPTH_TABLE)))
    if record["MCBTS"]:
        section |= _three_pool(pictures)
    if record["SpinEcho"]:
        section["spin"] = spin_echo_section(pictures)
    return section


def _tables(
    results: Results, label: str, two_pool_first: bool
) -> tuple[list[RegionTable], list[RegionTable]]:
    """Of the errors, and in the paper's form. A spectrum that is not determined is in neither."""
    table, spin_echo = results.table(f"seg-{label}_stats"), results.record["SpinEcho"]
    if spin_echo and spin_echo["Undetermined"]:
        table = table[~table["parameter"].isin(set(maps.NNLS_MAPS) - {"t2_nnls"})]
    if two_pool_first:
        return error_tables(table, _TWO_POOL), region_tables(table, first=_TWO_POOL[0])
    return error_tables(table, _MEASURABLE), region_tables(table)


def _three_pool(pictures: Pictures) -> dict[str, Any]:
    results, bts, table = pictures.results, bts_of(pictures), maps.TABULATED
    shares = {
        entry.title: bts["DataShare"][name]
        for name, entry in maps.THREE_POOL_MAPS.items()
        if name in bts["DataShare"]
    }
    further = [table[name] for name in ("fast_shift", "f_csf")]
    measurable = _TWO_POOL[:2] if leads_with_two_pools(pictures) else _MEASURABLE
    lines, curves = region_curves(results.table(names.CURVES_TABLE))
    motion = results.table(names.MOTION_TABLE) if results.record["HasMotion"] else None
    return {
        "motion": [] if motion is None else motion.to_dict("records"),
        "curves": curves and embed(fitted_curves(lines, curves)),
        "enlarged": bool(pictures.cartilage),
        "series": protocol_of(pictures).series,
        "registration": pictures.registration() if results.record["SpinEcho"] else [],
        "b1": pictures.tour_of(pictures.b1),
        "b0": pictures.tour_of(maps.B0_MAP),
        "pools": pictures.panels(table[name] for name in _BY_POOL),
        "further": pictures.panels([*further, *(entry.sd for entry in further)]),
        "uncertainty": pictures.panels(table[name].sd for name in measurable),
        "two_pool": pictures.panels([*(table[name] for name in _TWO_POOL), maps.RESIDUAL_MAP]),
        "flags": pictures.painted_flags(),
        "scales": {name: each.scale.name for name, each in FITTED.items()},
        "shares": sorted(shares.items(), key=lambda item: -item[1]),
        "mostly_prior": mostly_prior(bts),
    }
