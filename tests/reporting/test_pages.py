"""The reports, as a browser shows them."""

import numpy as np
import pytest

from mcbts_bidsapp.outputs.derivatives.maps import THREE_POOL_MAPS
from mcbts_bidsapp.reporting.subject.pictures import Pictures
from mcbts_bidsapp.reporting.subject.report import write_subject_report
from tests.helpers import copy_subject, mcbts, save
from tests.reporting.pictures import pixels


@pytest.mark.parametrize("anatomy", ["brain", "knee"])
def test_the_subject_report(browse, request, anatomy):
    page = browse(request.getfixturevalue(f"{anatomy}_output") / "sub-01.html")
    assert "found no problem" in page.locator(".verdict").first.inner_text()
    assert page.locator("img[alt='MWF (%)']").count() >= 1
    marked = " ".join(page.locator("table:not(.errors) th.prior").all_inner_texts())
    assert marked.count("(1/s)") == 4
    assert "fraction" not in marked
    text = page.inner_text("body")
    assert {"brain": "Splenium", "knee": "Trochlea"}[anatomy] in text
    assert ("non-negative least squares" in text) == (anatomy == "brain")
    assert "research software" in text


def test_the_methods_and_the_verdict_follow_what_ran(browse, slab, tmp_path):
    slab.edit("", MagneticFieldStrength=1.5)
    options = ["--pooling", "off", "--series-gain", 0, "--regularization", "lcurve"]
    assert mcbts(slab.root, tmp_path / "out", "participant", *options) == 0
    page = browse(tmp_path / "out" / "sub-01.html")
    assert "1.5 T" in page.locator(".verdict.doubt").first.inner_text()
    methods = page.locator("h2:text('Methods') + p").inner_text()
    assert "L-curve" in methods
    assert not any(words in methods for words in ("neighbours", "series' scale", "registered"))


@pytest.mark.parametrize("lacking", ["MPM", "MESE"])
def test_one_arm_of_one_slice(browse, slab, tmp_path, lacking):
    slab.remove(lacking)
    slab.transform(
        "", lambda image: image.slicer[1:2] if lacking == "MPM" else image.slicer[:, :, :1]
    )
    assert mcbts(slab.root, tmp_path / "out", "participant") == 0
    assert "Whole mask" in browse(tmp_path / "out" / "sub-01.html").inner_text("body")


def test_users_text_stays_text(browse, slab, tmp_path):
    names = ["<img src=x onerror=alert(1)>", r"$\frac{$ _脳", "=1+1", "{{ 7 * 7 }}", "n/a?", "None"]
    image = slab.image()
    labels = (image.get_fdata() > 0) * (1 + np.arange(32)[:, None, None] % 6)
    rows = "".join(f"{index}\t{name}\n" for index, name in enumerate(names, start=1))
    subjects = ["01", "02", "03", "04"]
    save(tmp_path / "own/sub-01/anat/sub-01_dseg.nii.gz", labels.astype("uint8"), image.affine)
    (tmp_path / "own/dseg.tsv").write_text(f"index\tname\n{rows}")
    groups = "".join(f"sub-{label}\t{names[int(label) % 3]}\n" for label in subjects)
    (slab.root / "participants.tsv").write_text(f"participant_id\t<b>\n{groups}")

    output = tmp_path / "out"
    assert mcbts(slab.root, output, "participant", "--derivatives", tmp_path / "own") == 0
    for label in subjects[1:]:
        copy_subject(output, label)
    assert mcbts(slab.root, output, "group", "--group-by", "<b>") == 0
    for report in ("sub-01.html", "group.html"):
        cells = browse(output / report).locator("td").all_inner_texts()
        assert set(names) <= set(cells)
    for path in output.rglob("*.tsv"):
        assert "\t=" not in path.read_text().replace("\n", "\t")


def test_without_javascript_the_maps_and_tables_remain(browse, slab_output):
    browser = browse(slab_output / "sub-01.html").context.browser
    page = browser.new_page(java_script_enabled=False, offline=True)
    page.goto((slab_output / "sub-01.html").as_uri())
    assert not page.locator(".viewer").is_visible()
    assert page.locator("img[alt='Fluid fraction (%)']").is_visible()
    assert page.locator("table.errors").first.is_visible()
    assert "extended model" in page.inner_text(".model")


def test_the_ghost_level_is_shown_in_percent(results):
    quality = results.record["MCBTS"]["Quality"]
    quality.update(GhostLevel=0.0123, Ghosts=[0.0045] * len(quality["SeriesScale"]))
    write_subject_report(path := results.root / "sub-01.html", [results])
    assert "<strong>1.23 %</strong>" in path.read_text()
    assert "7° baseline, 0.45 %;" in path.read_text()


def test_threads_change_nothing(results, slab_output):
    write_subject_report(results.root / "sub-01.html", [results], threads=3)
    assert (results.root / "sub-01.html").read_bytes() == (slab_output / "sub-01.html").read_bytes()


def test_an_ordinary_single_echo_scan_leads_with_two_pools(browse, slab, tmp_path):
    for pattern in ("MESE", "btsneg", "part-phase", "echo-[2-8]"):
        slab.remove(pattern)
    slab.edit("mt-on", MTPulsePosition="BEFORE", MTPulseGap=0.002)
    image = slab.image()
    save(slab.root / "sub-01/fmap/sub-01_TB1map.nii.gz", np.full(image.shape, 100.0), image.affine)
    assert mcbts(slab.root, tmp_path / "out", "participant") == 0
    page = browse(tmp_path / "out" / "sub-01.html")
    page.wait_for_selector(".viewer")
    assert page.inner_text(".readout").startswith("Two-pool fraction")
    assert "Mostly prior, not measured: MWF" in page.inner_text(".prior-note")
    text = page.inner_text("body")
    assert text.index("Two-pool maps") < text.index("Maps by pool")
    assert "ends 2 ms before the excitation" in text
    for table in (".errors", ".regions:not(.errors)"):
        assert "Two-pool fraction" in page.locator(table).first.inner_text()


def test_a_spin_echo_too_short_for_myelin_shows_t2_alone(browse, slab, tmp_path):
    for pattern in ("MPM", "echo-9_MESE", "echo-[1-3][0-9]_MESE"):
        slab.remove(pattern)
    assert mcbts(slab.root, tmp_path / "out", "participant") == 0
    page = browse(tmp_path / "out" / "sub-01.html")
    page.wait_for_selector(".viewer")
    assert page.inner_text(".readout").startswith("Single T2")
    tables = " ".join(page.locator("table").all_text_contents())
    assert "Single T2" in tables
    assert "MWF" not in tables


def test_a_knees_maps_are_enlarged_to_its_cartilage_and_not_its_bones(results):
    labels = np.ones((32, 26, 3), np.uint8)
    labels[14:18, 10:14, 1] = 2
    save(results.path("seg-regions_dseg.nii.gz"), labels, Pictures(results).mask.affine)
    results.path("seg-regions_dseg.tsv").write_text("index\tname\n1\tfemur\n2\tfemoral_cartilage\n")
    results.record["Anatomy"] = "knee"
    (panel,) = Pictures(results).panels([THREE_POOL_MAPS["mwf"]])
    coloured = np.ptp(pixels(panel.picture), axis=2) > 0
    assert coloured.mean() == pytest.approx((4 / 10) ** 2)  # with a margin of three voxels


def test_the_slices_that_show_lesions_pass_through_them(results):
    labels = np.full((32, 26, 3), 2, np.uint8)
    labels[16, 13, 2] = 1
    save(results.path("seg-lesions_dseg.nii.gz"), labels, Pictures(results).mask.affine)
    names = "index\tname\n1\tlesion\n2\tnormal_appearing_white_matter\n"
    results.path("seg-lesions_dseg.tsv").write_text(names)
    results.record["Overlays"] = ["lesions"]
    pictures = Pictures(results)
    (panel,) = pictures.painted(pictures.overlays["lesions"], closely=True)
    assert 0 < (np.ptp(pixels(panel.picture), axis=2) > 0).mean() < 0.005
