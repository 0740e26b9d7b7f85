"""Whole runs on simulated patients: lesions, atrophy, and labels drawn on another scan."""

import shutil
from dataclasses import replace

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from scipy import ndimage

from benchmarks.scoring import read
from mcbts_bidsapp.formats.images import load_volume, read_grid
from mcbts_bidsapp.imaging.brain.mask import find_brain
from mcbts_bidsapp.imaging.brain.regions import MILLILITRES, PAPER_REGIONS
from mcbts_bidsapp.imaging.brain.template import coarse_template
from mcbts_bidsapp.imaging.sampling import onto
from mcbts_bidsapp.imaging.smoothing import weighted_mean
from mcbts_bidsapp.imaging.volume import transformed
from mcbts_bidsapp.reporting.subject.curves import depth_profiles
from mcbts_bidsapp.studies.phantom.dataset import PhantomSettings, draw_subject, write_phantom
from mcbts_bidsapp.studies.phantom.subject import rigid_move
from tests.helpers import mcbts, record, save, write_scan

pytestmark = [pytest.mark.accuracy, pytest.mark.usefixtures("module_without_reports")]

YOUNG = PhantomSettings(spin_echo=False, lesions=True)
OLD = replace(YOUNG, atrophy=1.5, ventricles=6.0, skull=2.0)


def run(dataset, output, *options):
    assert mcbts(dataset, output, "participant", "--nprocs", 1, *options) == 0
    return output


def table(output, stem="seg-regions_stats"):
    return pd.read_table(output / f"sub-01/anat/sub-01_{stem}.tsv")


def restricted(output):
    return table(output).query("parameter == 'f_restricted'").set_index("region")


def shares(settings, grid, move=np.eye(4)):  # noqa: B008
    """Each material's, on a grid, with the subject moved."""
    subject = draw_subject(settings, 1)
    places = subject.to_anatomy(transformed(np.linalg.inv(move), grid.points()))
    found = subject.anatomy.fractions(places, grid.voxel_size)
    return {name: each.reshape(grid.shape) for name, each in found.items()}


def grid_of(output):
    return read_grid(output / "sub-01/anat/sub-01_desc-fit_mask.nii.gz")


@pytest.fixture(scope="module")
def heads(tmp_path_factory):
    """The output for each of the two; its input lies beside it."""
    outputs = []
    for settings in (YOUNG, OLD):
        write_phantom((folder := tmp_path_factory.mktemp("head")) / "in", settings)
        outputs.append(run(folder / "in", folder / "out"))
    return outputs


@pytest.mark.parametrize(("index", "settings"), [(0, YOUNG), (1, OLD)])
def test_the_mask_keeps_the_tissue_and_lesions_stay_white_matter(heads, index, settings):
    output = heads[index]
    true, mask = shares(settings, grid_of(output)), read(output, "desc-fit_mask") > 0
    kept = mask[true["grey"] + true["white"] > 0.5].mean()
    names = table(output, "seg-regions_dseg").set_index("name")["index"]
    white = names[["genu", "splenium", "frontal_wm", "other_white_matter"]]
    in_white = np.isin(read(output, "seg-regions_dseg")[true["lesion"] > 0.5], white).mean()
    print(f"{kept:.2%} of the tissue kept, {in_white:.0%} of the lesions in white matter")
    assert kept >= 0.98
    assert (true["muscle"] + true["fat"])[mask].mean() < 0.02
    assert in_white >= 0.9
    assert record(output)["Warnings"] == []


def test_atrophy_alone_changes_no_region(heads):
    young, old = map(restricted, heads)
    change, left = old["mean"] / young["mean"] - 1, old["n"] / young["n"]
    print(pd.DataFrame({"change": 100 * change, "voxels": 100 * left}).round(1))
    assert change.abs().max() <= 0.03
    assert left.min() >= 0.5


def classed_by_intensity(t1w):
    """Crudely: the deep nuclei come out as white matter, and the skull as fluid."""
    t1w = onto(t1w, t1w.grid.with_voxel_size(1.5))
    brain = find_brain(t1w).mask.data
    bright = brain & (t1w.data > np.median(t1w.data[brain]))
    even = t1w.data / np.maximum(weighted_mean(t1w.data, bright * 1.0, t1w.grid, 18), 1)
    head = ndimage.binary_fill_holes(ndimage.binary_closing(even > 0.25, iterations=3)) | brain
    inner, outer = np.digitize(even, [0.55, 0.88]), np.digitize(even, [0.4, 1.1])
    classes = {"grey": brain & (inner == 1), "white": brain & (inner == 2)}
    classes |= {"muscle": head & ~brain & (outer == 1), "fat": head & ~brain & (outer == 2)}
    classes["fluid"] = head & ~np.any(list(classes.values()), axis=0)
    grid = t1w.grid.with_voxel_size(3.0)
    return grid, {name: onto(t1w.with_data(each), grid).data for name, each in classes.items()}


@pytest.mark.parametrize("patient", ["01", "12"])
def test_a_real_head_keeps_its_regions(shared_data, tmp_path, patient):
    t1w = load_volume(shared_data / f"ms-heads/patient{patient}_T1w.nii.gz")
    grid, true = classed_by_intensity(t1w)
    materials = draw_subject(YOUNG, 1).anatomy.materials
    write_scan(tmp_path / "in", "brain", grid, true, {n: materials[n].tissue for n in true})
    output = run(tmp_path / "in", tmp_path / "out", "--protocol", "brain")
    mask, (_, *template) = read(output, "desc-fit_mask") > 0, coarse_template()
    tissue = true["grey"] + true["white"]
    scale = tissue.sum() / (0.008 * sum(each.data.sum() for each in template))  # voxels per mL
    sizes = (restricted(output)["n"] / pd.Series(MILLILITRES)).dropna() / scale
    print(f"{mask[tissue > 0.5].mean():.1%} kept; of the template's size: {dict(sizes.round(2))}")
    assert mask[tissue > 0.5].mean() >= 0.98
    assert sizes.min() >= 0.5
    assert len(sizes) == len(PAPER_REGIONS)


def test_the_sides_make_up_the_paired_regions(heads):
    counts = restricted(heads[0])["n"]
    assert list(counts.index[:6]) == list(PAPER_REGIONS)
    for name in ("frontal_wm", "caudate", "thalamus", "cortex"):
        assert counts[f"{name}_left"] + counts[f"{name}_right"] == counts[name]
        assert counts[f"{name}_left"] == pytest.approx(counts[name] / 2, rel=0.25)


def test_a_lesion_mask_drawn_on_a_t1w_gives_the_lesions_value(heads, tmp_path):
    dataset = shutil.copytree(heads[0].parent / "in", tmp_path / "in")
    grid = grid_of(heads[0]).with_voxel_size(1.6)
    true = shares(YOUNG, grid, rigid_move((0, 0, 0), 6, 5, np.random.default_rng(0)))
    brightness = {"white": 1, "grey": 0.7, "lesion": 0.6, "fluid": 0.2, "muscle": 0.6, "fat": 1.5}
    t1w = sum(level * true[name] for name, level in brightness.items())
    save(dataset / "sub-01/anat/sub-01_T1w.nii", t1w, grid.affine)
    drawn = (true["lesion"] > 0.5).astype(np.uint8)
    save(path := tmp_path / "own/sub-01/anat/sub-01_label-lesion_mask.nii.gz", drawn, grid.affine)
    nib.load(path).as_reoriented([[0, -1], [1, 1], [2, 1]]).to_filename(path)  # as some editors do

    output = run(dataset, tmp_path / "out", "--derivatives", tmp_path / "own")
    rows, materials = restricted(output), draw_subject(YOUNG, 1).anatomy.materials
    error = rows["mean"]["lesion"] / (100 * materials["lesion"].tissue.f_restricted) - 1
    print(f"{rows['n']['lesion']} voxels of lesion, whose f_R is off by {error:+.1%}")
    assert abs(error) <= 0.07
    assert rows["n"]["lesion"] >= 15
    three = ["lesion", "lesion_rim", "normal_appearing_white_matter"]
    assert rows["n"][three].sum() == pytest.approx(rows["n"]["white_matter"], rel=0.001)
    assert list(table(output, "seg-lesions_dseg")["name"]) == three
    lesion = shares(YOUNG, grid_of(output))["lesion"]
    assert lesion[read(output, "seg-lesions_dseg") == 3].max() < 0.1
    assert record(output)["Warnings"] == []


def test_cartilage_drawn_on_another_scan_is_registered_and_has_a_profile(tmp_path):
    settings = PhantomSettings(anatomy="knee", resolution=(1.0, 1.0, 3.0), matrix=(100, 84, 12))
    write_phantom(tmp_path / "in", settings)
    scanned = read_grid(next(tmp_path.glob("in/sub-01/anat/*.nii.gz")))
    grid = scanned.with_voxel_size(0.8)
    true = shares(settings, grid, rigid_move((0, 0, 0), 4, 4, np.random.default_rng(1)))
    plates = ("patella", "trochlea", "lateral_tibial_plateau")
    cartilage = [true[f"{name}_deep"] + true[f"{name}_superficial"] for name in plates]
    dess = sum(cartilage) + 1.6 * true["fluid"] + 0.6 * true["muscle"] + 0.15 * true["fat"]
    own = tmp_path / "own/sub-01/anat"
    save(own / "sub-01_acq-dess_T2w.nii", dess, grid.affine)
    labels = np.select([each > 0.5 for each in cartilage], [1, 2, 3]).astype(np.uint8)
    save(own / "sub-01_dseg.nii.gz", labels, grid.affine)
    rows = "".join(f"{index}\t{name}\n" for index, name in enumerate(plates, start=1))
    (own / "sub-01_dseg.tsv").write_text(f"index\tname\n{rows}")

    output = run(tmp_path / "in", tmp_path / "out", "--derivatives", tmp_path / "own")
    true, found = shares(settings, scanned), read(output, "seg-regions_dseg")
    profiles, means = table(output, "desc-depth_stats"), restricted(output)["mean"]
    for index, name in enumerate(plates, start=1):
        assert (true[f"{name}_deep"] + true[f"{name}_superficial"])[found == index].mean() > 0.85
        # From 1.15 times the plate's value at the bone to 0.85 at the surface.
        assert 1.1 < means[f"{name}_deep"] / means[f"{name}_superficial"] < 1.25
        profile = profiles.query("region == @name and parameter == 'f_restricted'")
        assert list(profile["depth"]) == [0.1, 0.3, 0.5, 0.7, 0.9]
        assert profile["mean"].is_monotonic_decreasing
    line = depth_profiles(profiles).axes[0].containers[-1].lines[0]
    assert np.allclose(line.get_ydata().astype(float), profile["mean"])
