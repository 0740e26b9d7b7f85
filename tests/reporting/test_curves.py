"""A voxel's measured and fitted curves, in the viewer and from `mcbts-tools plot-voxel`."""

import re

import numpy as np
import pytest
from PIL import Image

from mcbts_bidsapp.formats.images import load_volume
from mcbts_bidsapp.outputs.derivatives.maps import NOISE_MAP, THREE_POOL_MAPS
from mcbts_bidsapp.reporting.subject.curves import lines_of, voxel_curves
from mcbts_bidsapp.reporting.subject.pictures import Pictures
from mcbts_bidsapp.reporting.subject.report import write_subject_report
from tests.helpers import Dataset, copy_subject, mcbts, mcbts_tools, save


def good_voxels(pictures):
    return np.nonzero(pictures.flags.where(["good"]).data)


def test_the_curves_are_the_scanned_signals_and_a_model_of_them(slab, results):
    """Under the paper's model and without pooling, nothing changes a signal before the fit."""
    slab.remove("MESE")
    options = ("--model", "paper", "--pooling", "off", "--series-gain", 0)
    assert mcbts(slab.root, results.root, "participant", *options) == 0
    pictures = Pictures(results)
    voxels = good_voxels(pictures)
    measured, fitted = voxel_curves(pictures, voxels).transpose(1, 0, 2)
    for column, name in ((0, "echo-1_flip-1_mt-off"), (38, "bts_echo-5_flip-3_mt-on_part-mag")):
        scanned = load_volume(Dataset(slab.root).files(name, ".nii.gz")[0]).data
        assert measured[:, column] == pytest.approx(scanned[voxels], rel=1e-3)
    misfit = (measured - fitted) / results.map(NOISE_MAP).data[voxels][:, None]
    assert 0.8 < np.median(misfit.std(axis=1)) < 1.1


def test_the_extended_models_curves_average_to_the_fits_own(results):
    pictures, table = Pictures(results), results.table("desc-curves_stats")
    curves = voxel_curves(pictures, good_voxels(pictures))
    misfit = np.median(curves[:, 0] / curves[:, 1], axis=0)
    assert misfit == pytest.approx((table["measured"] / table["fitted"])[:39], abs=0.01)


def test_a_click_shows_the_voxels_curves_or_else_its_regions(browse, results):
    def clicked():
        write_subject_report(results.root / "sub-01.html", [results])
        page = browse(results.root / "sub-01.html")
        page.locator(".axial canvas").click(position={"x": 150, "y": 130})
        dots = page.locator(".chosen circle").evaluate_all(
            "all => all.map(d => d.cy.baseVal.value)"
        )
        lines = page.locator(".chosen .fitted").evaluate_all("a => a.map(p => p.getAttribute('d'))")
        heights = [*dots, *map(float, re.findall(r",([\d.]+)", " ".join(lines)))]
        return page.inner_text(".chosen figcaption"), 262 - np.array(heights)

    caption, heights = clicked()
    assert "in this voxel" in caption
    voxel = re.search(r"plot-voxel OUTPUT_DIR sub-01 (\d+) (\d+) (\d+)", caption).groups()
    curves = voxel_curves(Pictures(results), tuple(np.array([int(at)]) for at in voxel)).ravel()
    assert heights / heights.max() == pytest.approx(curves / curves.max(), abs=1e-3)

    results.path("desc-fit_signals.npy").unlink()
    caption, heights = clicked()
    assert "not of this voxel: Whole mask" in caption
    curves = results.table("desc-curves_stats")[["measured", "fitted"]].to_numpy().T.ravel()
    assert heights / heights.max() == pytest.approx(curves / curves.max(), abs=1e-3)


def test_series_that_share_a_label_stay_apart():
    lines = lines_of(["6° +2000 Hz"] * 3 + ["6° baseline"], np.array([1, 2, 1, 3]) / 1000)
    assert [(line.times, line.dashed) for line in lines] == [
        ([1, 2], True),
        ([1], True),
        ([3], False),
    ]


def test_plot_voxel(results, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    i, j, k = (int(indices[0]) for indices in good_voxels(Pictures(results)))
    assert mcbts_tools("plot-voxel", results.root, "01", i, j, k) == 0
    with Image.open(f"sub-01_voxel-{i}-{j}-{k}.png") as picture:
        assert (np.asarray(picture.convert("RGB")) == (255, 127, 14)).all(axis=2).sum() > 200


def test_a_voxel_that_failed_keeps_its_measured_curve(results, tmp_path):
    voxel = [indices[:1] for indices in good_voxels(Pictures(results))]
    m0 = results.map(THREE_POOL_MAPS["m0"])
    save(results.map_path(THREE_POOL_MAPS["m0"]), m0.data * np.nan, m0.affine)
    ((measured, fitted),) = voxel_curves(Pictures(results), tuple(voxel))
    assert (measured > 0).all()
    assert np.isnan(fitted).all()
    figure = ("--figure", tmp_path / "voxel.pdf")
    assert mcbts_tools("plot-voxel", results.root, "sub-01", *np.ravel(voxel), *figure) == 0
    assert figure[1].read_bytes().startswith(b"%PDF")


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("sub-01 0 0 0", "outside sub-01's mask"),
        ("sub-01 -1 10 1", "32×26×3 voxels"),
        ("sub-01 16 13 3", "32×26×3 voxels"),
        ("sub-0 16 13 1", "sub-01, sub-02"),
        ("sub-01 16 13 1 --figure a.nii", ".png"),
        ("sub-02 16 13 1", "sub-02_desc-fit_signals.npy: is not as mcbts wrote it"),
    ],
)
def test_plot_voxel_refuses(results, arguments, words, capsys, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    copy_subject(results.root, "02")
    (results.root / "sub-02/anat/sub-02_desc-fit_signals.npy").write_bytes(b"\x93NUMPY")
    assert mcbts_tools("plot-voxel", results.root, *arguments.split()) in (64, 65)
    assert words in " ".join(capsys.readouterr().err.split())
