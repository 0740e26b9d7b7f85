"""The group level, from files to files and to its report in a browser."""

import base64
import io
import json
import shutil
from dataclasses import replace
from pathlib import Path

import matplotlib.colors
import matplotlib.image
import nibabel as nib
import numpy as np
import pandas as pd
import pytest

from mcbts_bidsapp.formats.tables import write_table
from mcbts_bidsapp.outputs.derivatives.names import DEPTH_TABLE, STATISTICS_COLUMNS
from mcbts_bidsapp.studies.phantom.dataset import write_phantom
from tests.group.studies import (
    cohort,
    inference,
    least_squares,
    of_one_measure,
    plant,
    row,
    simulate,
    write_people,
    write_results,
)
from tests.helpers import SLAB, mcbts, save
from tests.outputs.tools import reseal

pytestmark = pytest.mark.usefixtures("module_without_reports")
PATIENTS = "<img src=x onerror=alert(1)>"
SENSITIVITY = {"mwf": {"t2star_fast": -1.0, "t1_fast": -0.3}}


def edit_record(path, change):
    record = json.loads(path.read_text())
    change(record)
    path.write_text(json.dumps(record))


@pytest.fixture(scope="module")
def rows():
    """Patients lose a fifth of two pools by their second visit, at which their regions shrink."""
    rows = simulate(cohort(10, sessions=(1, 2)), ["genu", "splenium", "cortex", "cortex_left"])
    later = "group == 'patient' and session_id == 'ses-2'"
    rows.loc[rows.eval(f"{later} and region == 'cortex'"), "n"] -= 100
    plant(rows, f"{later} and parameter in ('mwf', 'f_restricted')", 0.8)
    rows.loc[rows["participant_id"] == "sub-09", "age"] = np.nan
    return rows.replace({"group": {"patient": PATIENTS, "control": "-control"}})


@pytest.fixture(scope="module")
def study(tmp_path_factory, rows):
    """One subject is fitted, and lends its files to all. Only the derivatives are at hand."""
    root = tmp_path_factory.mktemp("study")
    write_phantom(root / "raw", replace(SLAB, sessions=2))
    assert mcbts(root / "raw", root / "out", "participant") == 0
    profiles = [
        of_one_measure(rows).head(1).assign(depth=depth, mean=15 - 5 * depth)
        for depth in (0.1, 0.5, 0.9)
    ]
    columns = {"region": "", "depth": ""} | STATISTICS_COLUMNS
    for path in root.glob("out/sub-01/*/anat/*report.json"):
        edit_record(path, lambda record: record["MCBTS"].update(Sensitivity=SENSITIVITY))
        edit_record(path, lambda record: record.update(Spaces=["space-x"]))
        depth = path.with_name(path.name.replace("report.json", f"{DEPTH_TABLE}.tsv"))
        write_table(depth, pd.concat(profiles)[list(columns)], columns)
    write_results(root / "out", rows)
    for (subject, session), own in of_one_measure(rows).groupby(["participant_id", "session_id"]):
        start = root / "out" / subject / session / "anat" / f"{subject}_{session}_space-x_desc"
        for name, value in (("restricted_fractionmap", own["mean"].item()), ("fit_mask", 1.0)):
            save(Path(f"{start}-{name}.nii.gz"), np.full((4, 4, 4), value, "f4"), np.eye(4))
    outlying = root / "out/sub-05/ses-2/anat/sub-05_ses-2_report.json"
    edit_record(outlying, lambda record: record["MCBTS"]["Quality"].update(Residual=1.6))
    reseal(root / "out", "05")
    write_people(root / "bids", rows)
    options = ["--group-by", "group", "--covariates", "age", "--sessions-are", "visits"]
    assert mcbts(root / "bids", root / "out", "group", *options) == 0
    return root


def table(study, name):
    return pd.read_table(study / "out" / "group" / f"{name}.tsv")


def test_the_planted_change_reaches_the_tables(study, rows):
    own = of_one_measure(rows).dropna(subset="age")
    before, after = (visit.reset_index() for _, visit in own.groupby("session_id"))
    change = after["mean"] - before["mean"]
    expected = least_squares(change, after["group"] == PATIENTS, after["age"])
    found = row(table(study, "change_differences"))
    assert inference(found, "difference") == pytest.approx(expected, rel=1e-4)
    assert found["ci_low"] < -0.2 * 12 < found["ci_high"] < -0.15 * 12
    explained = row(table(study, "assumptions"), table="changes", group=PATIENTS)
    assert explained["t2star_fast"] == pytest.approx(25, abs=3)
    assert len(table(study, "regions")) == len(rows)
    assert table(study, "depth").groupby(["participant_id", "fit"]).size().tolist() == [6] * 10


def test_every_column_is_described_and_the_released_ones_stay(study):
    paths = list(study.glob("out/group/*.tsv"))
    assert len(paths) == 13
    for path in paths:
        assert list(json.loads(path.with_suffix(".json").read_text())) == list(pd.read_table(path))
    released = (
        "fit segmentation region parameter unit data_share group_1 group_2 n_1 n_2 difference"
    )
    assert " ".join(table(study, "differences")).startswith(f"{released} ci_low ci_high p p_fdr ")


def test_each_visit_has_mean_maps(study, rows):
    own = of_one_measure(rows)
    expected = {f"{session}_": visit["mean"] for session, visit in own.groupby("session_id")}
    for start, values in (expected | {"": own.groupby("participant_id")["mean"].mean()}).items():
        for statistic, value in (("Mean", values.mean()), ("SD", values.std())):
            name = f"{start}space-x_desc-restrictedGroup{statistic}_fractionmap.nii.gz"
            assert nib.load(study / "out/group" / name).get_fdata() == pytest.approx(value, 1e-5)


def test_a_subject_that_stands_out_is_flagged(study):
    flagged = table(study, "quality").dropna(subset="outliers")
    flagged = flagged[flagged["outliers"].str.contains(r"\bresidual")]
    assert flagged[["participant_id", "session_id"]].to_numpy().tolist() == [["sub-05", "ses-2"]]


def column(page, name, heading):
    headings = page.locator(f"#{name}-table th").all_inner_texts()
    cells = f"#{name}-table td:nth-child({headings.index(heading) + 1})"
    return page.locator(cells).all_text_contents()


def test_the_report(browse, study):
    page = browse(study / "out/group.html")
    assert page.locator("h2").first.inner_text() == "Differences in change between the groups"
    assert page.locator("#differences-table, #repeatability-table").count() == 0
    assert "only runs within a session" in page.inner_text("#repeatability + p")
    assert f"Group 2: {PATIENTS}" in page.inner_text("#change_differences-shared")
    assert column(page, "changes", "Group")[:3] == ["all subjects", "-control", PATIENTS]
    assert "8 of 20 tests" in page.inner_text("#findings")
    assert "region size" in column(page, "change_differences", "Might come from")
    strongest = table(study, "assumptions").sort_values("p")["t2star_fast"].iloc[0]
    assert column(page, "assumptions", "Fast T2* (%)")[0] == f"{strongest:.1f}"
    assert column(page, "summary", "Error from priors")[0] == "1.10"
    assert column(page, "summary", "Flagged voxels")[0] == "100"
    model = page.inner_text("#model")
    assert "regional mean ~ group + age" in model
    assert "sub-09\tage" in page.inner_text("#left-out-table")
    assert "ordinary least squares, adjusting for age" in page.inner_text("#statistics")
    assert page.locator("h2:text('Cartilage, by depth') + figure a").count() > 0


def test_the_tables_can_be_sorted(browse, study):
    page = browse(study / "out/group.html")
    for heading, kind in (("Change", float), ("p", float), ("Region", str.lower)):
        before = list(map(kind, column(page, "changes", heading)))
        button = page.locator("#changes-table").get_by_text(heading, exact=True).first
        for reverse in (False, True):
            button.click()
            assert list(map(kind, column(page, "changes", heading))) == sorted(
                before, reverse=reverse
            )
    regions = page.locator("table.regions").first
    blocks = set(regions.locator("tbody").inner_text().replace("\n\u2003", "").splitlines())
    regions.get_by_role("button", name="Region").click()
    assert regions.locator("td").first.inner_text() == "Cortex"
    assert set(regions.locator("tbody").inner_text().replace("\n\u2003", "").splitlines()) == blocks


def test_a_slope_has_a_plot_whose_dots_lead_to_their_subjects(browse, study, rows, tmp_path):
    output = shutil.copytree(study / "out", tmp_path / "out")
    assert mcbts(study / "bids", output, "group", "--group-by", "age", "--session-label", 1) == 0
    assert not [*output.glob("group/*diff*"), *output.glob("group/ses*")]
    page = browse(output / "group.html")
    page.set_viewport_size({"width": 900, "height": 900})
    assert "Sessions selected\t1" in page.inner_text("#model")
    picture = page.locator("#slopes ~ figure .linked img").first
    picture.scroll_into_view_if_needed()
    content = base64.b64decode(picture.get_attribute("src").partition(",")[2])
    pixels, box = matplotlib.image.imread(io.BytesIO(content)), picture.bounding_box()
    # The first panel's rightmost dot is the oldest subject. Find it in the pixels alone.
    dot = 0.25 + 0.75 * np.array(matplotlib.colors.to_rgba("#1f77b4"))
    y, x = np.nonzero(np.abs(pixels - dot).max(axis=2)[:, : pixels.shape[1] // 4] < 0.02)
    scale = box["width"] / pixels.shape[1]
    with page.expect_navigation():
        page.mouse.click(box["x"] + scale * (x.max() - 2), box["y"] + scale * y[x.argmax()])
    assert page.url == (output / f"{rows['participant_id'][rows['age'].idxmax()]}.html").as_uri()


def test_subjects_that_lack_an_arm(slab, tmp_path):
    for path in (*slab.clone("02").glob("*MESE*"), *slab.clone("03").glob("*MPM*")):
        path.unlink()
    assert mcbts(slab.root, tmp_path / "out", "participant") == 0
    for chosen in ({"02"}, {"03"}, {"01", "02", "03"}):
        options = ["--group-by", "group", "--participant-label", *chosen]
        assert mcbts(slab.root, tmp_path / "out", "group", *options) == 0
        counts = table(tmp_path, "summary").set_index("parameter")["n"]
        assert counts.get("mwf", 0) == len(chosen - {"03"})
        assert counts.get("mwf_nnls", 0) == len(chosen - {"02"})
    assert table(tmp_path, "agreement")[["sd_noise", "se_bias"]].gt(0).all(axis=None)


def test_nothing_finished_is_nothing_selected(slab_original, tmp_path):
    assert mcbts(slab_original, tmp_path / "out", "group") == 18
    assert not (tmp_path / "out").exists()


def test_results_of_format_1_have_no_errors_and_lose_no_row(format_1):
    assert mcbts(format_1 / "bids", format_1 / "out", "group") == 0
    own = pd.concat(map(pd.read_table, format_1.glob("out/sub-*/**/*seg-regions_stats.tsv")))
    summary = table(format_1, "summary")
    assert len(table(format_1, "regions")) == len(own)
    assert set(summary["parameter"]) == set(own.dropna(subset="mean")["parameter"])
    assert summary[["se_noise", "se_prior", "n_flagged"]].isna().all(axis=None)
