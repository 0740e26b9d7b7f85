"""The group report's plots of effects."""

import numpy as np
import pytest

from mcbts_bidsapp.reporting.group.figures import effect_plots, in_reference_region
from mcbts_bidsapp.reporting.group.listings import findings
from tests.group.studies import analysed, cohort, of_one_measure, plant, simulate

REGIONS = ["genu", "thalamus", "white_matter", "thalamus_right"]


@pytest.mark.parametrize("changed", ["genu", "thalamus_right"])
def test_every_region_is_plotted_in_one_order_whatever_the_result(tmp_path, changed):
    rows = plant(
        simulate(cohort(12), REGIONS), f"group == 'patient' and region == '{changed}'", 0.8
    )
    rows.loc[rows["parameter"] == "mwf", "data_share"] = 0.2
    analysis = analysed(tmp_path, rows, "group")
    table = analysis.tables["differences"]
    (figure,) = effect_plots(table, REGIONS).values()
    titles = [axes.get_title() for axes in figure.axes]
    assert (titles[0], titles[-1]) == ("Restricted fraction (%)", "MWF (%), mostly prior")
    labels = [each.get_text() for each in figure.axes[0].get_yticklabels()]
    assert labels == ["Genu", "Thalamus", "Thalamus, right", "All white matter"]

    order = ["genu", "thalamus", "thalamus_right", "white_matter"]
    intervals, dots = figure.axes[0].collections
    for (x, y), ends in zip(dots.get_offsets(), intervals.get_segments(), strict=True):
        own = of_one_measure(table, order[round(y)])
        assert [x, *ends[:, 0]] == own[["difference", "ci_low", "ci_high"]].to_numpy()[0].tolist()
    assert len(dots.get_offsets()) == 4
    assert list(findings(table)["region"][:4]) == order
    assert {row["region"] for row in in_reference_region(table, analysis.measures)} == {order[3]}


def test_a_large_atlas_keeps_every_region_on_a_figure_of_bounded_size(tmp_path):
    names = [f"parcel {number}" for number in range(400)]
    rows = simulate(cohort(6), names, {"mwf": (11, 0.8)}).assign(n=500, motion=np.nan)
    (figure,) = effect_plots(
        analysed(tmp_path, rows, "group").tables["differences"], names
    ).values()
    assert len(figure.axes[0].collections[1].get_offsets()) == 400
    assert figure.get_figheight() < 18
