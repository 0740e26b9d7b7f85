"""The viewer in Chromium, on maps whose every value and place the test chose."""

import json
from dataclasses import replace

import nibabel as nib
import numpy as np
import pytest
from nibabel import orientations

from mcbts_bidsapp.outputs.derivatives.maps import THREE_POOL_MAPS
from mcbts_bidsapp.outputs.derivatives.names import RECORD
from mcbts_bidsapp.reporting.slices import DIMMED
from mcbts_bidsapp.reporting.subject import report as subject
from mcbts_bidsapp.reporting.subject.pictures import Pictures
from mcbts_bidsapp.reporting.subject.viewer import viewer_content
from tests.reporting.pictures import pixels

# A cube of 120 mm about the origin, so that each plane fills its canvas.
SHAPE, SIZE = np.array([20, 24, 16]), np.array([6, 5, 7.5])
AFFINE = nib.affines.from_matvec(np.diag(SIZE), SIZE / 2 - 60)
SPOT, SPOT_MM = (4, 17, 8), (-33, 27.5, 3.75)  # left, in front, and in the middle axial slice
HOSTILE = "</script><img src=x onerror=alert(1)>"


def plant(results, storage="RAS"):
    """Replace every image. MWF is 5 %, but for a bright spot that is a region and is flagged."""
    spot = np.zeros(SHAPE, bool)
    spot[SPOT] = True
    failed = np.roll(spot, 10, axis=0)
    planted = {
        "desc-mcbts_MWFmap": np.select([spot, failed], [23.44, np.nan], 5),
        "desc-mcbtsSD_MWFmap": np.where(spot, 1.26, 0.01),
        "desc-slow_T1map": np.where(spot, 1.234, 999),
        "desc-slowSD_T1map": np.where(spot, 0.056, 1),
        "seg-regions_dseg": np.where(spot, 70_000, 1),
        "desc-status_dseg": np.where(spot, 3, 1),
    }
    turn = orientations.axcodes2ornt(storage)
    turn = orientations.ornt_transform(orientations.axcodes2ornt("RAS"), turn)
    for path in results.root.glob("sub-01/*/*.nii.gz"):
        data = planted.get(path.name[7:-7], np.ones(SHAPE)).astype(np.float32)
        nib.Nifti1Image(data, AFFINE).as_reoriented(turn).to_filename(path)
    results.path("seg-regions_dseg.tsv").write_text(f"index\tname\n1\tmask\n70000\t{HOSTILE}\n")
    results.path("desc-status_dseg.tsv").write_text("index\tname\n1\tgood\n3\tpoor_fit\n")
    results.path("desc-fit_signals.npy").unlink(missing_ok=True)
    record = json.loads(results.path(RECORD).read_text())
    results.path(RECORD).write_text(json.dumps(record | {"SpinEcho": None}))


@pytest.fixture
def view(browse, results):
    def load():
        subject.write_subject_report(results.root / "sub-01.html", [results])
        page = browse(results.root / "sub-01.html")
        page.wait_for_selector(".viewer")
        return page

    return load


def point(page, plane, across, up):
    """The pointer's options for a place in mm, with right, front and top to the right and top."""
    canvas = page.locator(f".{plane} canvas")
    side = canvas.bounding_box()["width"]
    return canvas, {"x": side * (60 + across) / 120, "y": side * (60 - up) / 120}


def click(page, *place):
    canvas, position = point(page, *place)
    canvas.click(position=position)
    return page.inner_text(".readout")


def axial(page):
    return pixels(page.locator(".axial canvas").evaluate("canvas => canvas.toDataURL()"))


def millimetres(found):
    """Where the marked pixels of an axial slice lie."""
    row, column = (np.argwhere(found).mean(axis=0) + 0.5) / len(found)
    return 120 * column - 60, 60 - 120 * row


def is_bright(picture):
    """The top of MWF's colour scale is pink, unlike its foot, the cross hair and magenta."""
    red, green = picture[..., 0], picture[..., 1]
    return (red > 240) & (red < 260) & (green > 150) & (green < 215)


@pytest.mark.parametrize("storage", ["RAS", "LPS", "PIL"])
def test_a_click_reads_the_voxel_and_left_is_left(view, results, storage):
    plant(results, storage)
    page, (x, y, z) = view(), SPOT_MM
    click(page, "sagittal", -40, z)
    readout = click(page, "axial", x, y)
    assert "MWF: 23.4 ± 1.3 %" in readout
    assert "L 33.0, A 27.5, S 3.8 mm" in readout
    mwf = nib.load(results.map_path(THREE_POOL_MAPS["mwf"])).get_fdata()
    assert "voxel {} {} {} ".format(*np.argwhere(mwf > 20)[0]) in readout
    assert not is_bright(axial(page)).any()  # it is flagged, and so dimmed
    assert millimetres(is_bright(axial(page) / DIMMED)) == pytest.approx((x, y), abs=0.5)
    page.uncheck("[name=dim]")
    assert millimetres(is_bright(axial(page))) == pytest.approx((x, y), abs=0.5)
    assert "23.4" in click(page, "coronal", x, z)
    assert "23.4" in click(page, "sagittal", y, z)
    assert "MWF: no value" in click(page, "axial", x + 60, y)

    fixed = page.locator(".slice:has(img[alt='MWF (%)'])")
    picture = pixels(fixed.locator("img").get_attribute("src"))
    assert not is_bright(picture).any()
    assert millimetres(is_bright(picture / DIMMED)) == pytest.approx((x, y), abs=0.5)
    planes = {"LR": [".axial", ".coronal"], "PA": [".sagittal"]}
    labelled = [(sides, page.locator(name)) for sides in planes for name in planes[sides]]
    for sides, plane in [*labelled, ("LR", fixed)]:
        box = plane.bounding_box()
        left, right = (plane.get_by_text(each, exact=True).bounding_box()["x"] for each in sides)
        assert left < box["x"] + 0.1 * box["width"] < box["x"] + 0.9 * box["width"] < right


def test_the_controls_and_that_a_regions_name_stays_text(view, results):
    plant(results)
    page, (x, y, z) = view(), SPOT_MM
    click(page, "sagittal", -40, z - 7.5)
    canvas, position = point(page, "axial", x, y)
    canvas.hover(position=position)
    assert "MWF: 5.0 ± <0.1 %" in page.inner_text(".readout")
    canvas.dispatch_event("wheel", {"deltaY": -1})
    canvas.hover(position=position | {"x": position["x"] + 1})
    assert f"{HOSTILE} · flagged: poor fit" in page.inner_text(".readout")
    assert page.locator("img[src=x]").count() == 0

    page.select_option("[name=layer]", "Slow T1")
    assert "Slow T1: ≥327.67 ± 1.00 s" in click(page, "axial", 40, -40)
    assert "Slow T1: 1.23 ± 0.06 s" in click(page, "axial", x, y)
    for overlay, colour, centre in (
        ("mask", (255, 77, 77), (0, 0)),
        ("regions", (255, 127, 14), (x, y)),
        ("flags", (255, 176, 0), (x, y)),
    ):
        assert not (axial(page) == colour).all(axis=2).any()
        page.check(f"[name={overlay}]")
        assert millimetres((axial(page) == colour).all(axis=2)) == pytest.approx(centre, abs=1)

    page.select_option("[name=zoom]", "5")
    assert "1.23" in click(page, "axial", 12, 10)  # the spot is now central, and 30 mm wide
    assert "1.23" not in click(page, "axial", 18, 10)
    page.select_option("[name=layer]", index=page.locator("[name=layer] option").count() - 1)
    assert "mostly prior" in page.inner_text(".readout")


def test_a_large_scan_is_thinned_and_keeps_its_places(view, results, monkeypatch):
    plant(results, "LPS")
    monkeypatch.setattr(subject, "BUDGET", 50_000)
    monkeypatch.setattr(subject, "LEAST_BUDGET", 0)
    page = view()
    assert "one voxel in 1 × 2 × 1" in page.inner_text(".viewer .note")
    for slider, index in zip(page.locator(".planes input").all(), (4, 8, 8), strict=True):
        slider.fill(str(index))
    assert "voxel 15 7 8 · L 33.0, A 22.5, S 3.8 mm" in page.inner_text(".readout")


def test_each_scan_set_has_its_own_viewer(browse, results, slab_output):
    plant(results)
    both = [results, replace(results, root=slab_output)]
    subject.write_subject_report(results.root / "sub-01.html", both)
    first, second = browse(results.root / "sub-01.html").locator(".viewer").all()
    second.locator("[name=layer]").select_option("B1+")
    assert second.locator(".readout").inner_text().startswith("B1+")
    first.wait_for()
    assert first.locator(".readout").inner_text().startswith("MWF: 5.0")


def test_maps_that_do_not_fit_are_named_and_those_mostly_prior_go_first(results):
    whole = viewer_content(Pictures(results))
    assert not whole["omitted"]
    budget = sum(len(each["values"]) + len(each["sd"] or "") for each in whole["layers"])
    tight = viewer_content(Pictures(results), budget, threads=2)
    kept = [each["title"] for each in tight["layers"]]
    assert kept + tight["omitted"] == [each["title"] for each in whole["layers"]]
    assert kept[:2] == ["MWF", "Restricted fraction"]
    assert "k slow→fast" in tight["omitted"]
    assert sum(len(each["values"]) + len(each["sd"] or "") for each in tight["layers"]) < budget
