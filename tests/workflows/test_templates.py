"""TemplateFlow, through its real client on a local cache. Only its downloads are stood in for."""

import io
import json
import shutil

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
import requests

from benchmarks.scoring import read
from mcbts_bidsapp.imaging.brain.template import bundled_template
from mcbts_bidsapp.imaging.sampling import onto
from mcbts_bidsapp.inputs.templates import find_targets
from tests.helpers import copy_subject, mcbts, mcbts_tools, record, save, validator_errors
from tests.outputs.tools import reseal

pytestmark = pytest.mark.usefixtures("module_without_reports")
NAME = "MNI152NLin2009cAsym"
STEM = f"tpl-{NAME}/tpl-{NAME}_res-02"
OPTIONS = ["--output-spaces", NAME, "--atlas", "HOSPA"]


@pytest.fixture(scope="module")
def stand_ins(tmp_path_factory):
    """The bundled brain, displaced so that only a registration to these files finds it."""
    folder = tmp_path_factory.mktemp("server")
    grid = bundled_template()[0].grid.with_voxel_size(2.0)
    t1, grey, white = (onto(image, grid).data for image in bundled_template())
    left = grid.points()[:, 0].reshape(grid.shape) < 0
    atlas = np.select([(white > 0.9) & left, grey > 0.8], [1, 2]).astype(np.uint8)
    affine = nib.affines.from_matvec(np.eye(3), [12, -20, 15]) @ grid.affine
    images = {"T1w": t1, "desc-brain_mask": (t1 > 0).astype(np.uint8)}
    for name, data in (images | {"atlas-HOSPA_desc-th25_dseg": atlas}).items():
        save(folder / f"{STEM}_{name}.nii.gz", data, affine)
    return folder


@pytest.fixture(scope="module")
def skeleton(tmp_path_factory):
    """The client's own empty files, cut to a few templates, since it indexes them on every call."""
    folder = tmp_path_factory.mktemp("skeleton")
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("TEMPLATEFLOW_HOME", str(folder))
        go_offline(patch)
        assert mcbts_tools("fetch-templates") == 66
    for path in folder.glob("tpl-*/"):
        if path.name[4:] not in (NAME, "MNI152NLin6Asym", "MNIPediatricAsym"):
            shutil.rmtree(path)
    return folder


@pytest.fixture(autouse=True)
def home(skeleton, tmp_path, monkeypatch):
    shutil.copytree(skeleton, tmp_path / "templates")
    monkeypatch.setenv("TEMPLATEFLOW_HOME", str(tmp_path / "templates"))
    go_offline(monkeypatch)
    return tmp_path / "templates"


def go_offline(monkeypatch):
    def refuse(*_, **__):
        raise requests.ConnectionError

    monkeypatch.setattr(requests, "get", refuse)


def fetch(stand_ins, monkeypatch):
    def serve(url, **_):
        response = requests.Response()
        response.status_code = 200
        response.raw = io.BytesIO((stand_ins / url[url.index("tpl-") :]).read_bytes())
        return response

    monkeypatch.setattr(requests, "get", serve)
    assert mcbts_tools("fetch-templates", *OPTIONS) == 0
    go_offline(monkeypatch)


def test_maps_regions_and_group_means_in_a_template(examples, stand_ins, tmp_path, monkeypatch):
    fetch(stand_ins, monkeypatch)
    output = tmp_path / "out"
    assert (
        mcbts(examples / "brain", output, "participant", "--participant-label", "01", *OPTIONS) == 0
    )
    assert record(output)["Warnings"] == []

    atlas = nib.load(stand_ins / f"{STEM}_atlas-HOSPA_desc-th25_dseg.nii.gz")
    stem = f"space-{NAME}_desc-restricted_fractionmap"
    assert np.allclose(nib.load(output / f"sub-01/anat/sub-01_{stem}.nii.gz").affine, atlas.affine)
    first = read(output, stem)
    white, grey = (first[atlas.get_fdata() == label] for label in (1, 2))
    assert np.percentile(white, 10) > np.percentile(grey, 90)

    stats = pd.read_table(output / "sub-01/anat/sub-01_seg-HOSPA_stats.tsv")
    medians = stats.query("parameter == 'f_restricted'").set_index("region")["median"]
    assert len(medians) == 2
    assert not medians.index.str.startswith("label-").any()
    assert list(medians) == pytest.approx([np.median(white), np.median(grey)], rel=0.05)

    copy_subject(output, "02")
    both = np.array([first, first * np.random.default_rng(0).uniform(0.5, 1.5, first.shape)])
    save(output / f"sub-02/anat/sub-02_{stem}.nii.gz", both[1], atlas.affine)
    reseal(output, "02")
    assert mcbts(tmp_path / "no raw data", output, "group") == 0
    covered = (both > 0).all(axis=0)
    for statistic, expected in (("Mean", both.mean(axis=0)), ("SD", both.std(axis=0, ddof=1))):
        path = output / "group" / f"{stem.replace('restricted', f'restrictedGroup{statistic}')}"
        found = nib.load(f"{path}.nii.gz").get_fdata()
        assert np.allclose(found[covered], expected[covered], atol=1e-4)
    rate = output / f"group/space-{NAME}_desc-slowToFastGroupMean_ratemap.json"
    assert json.loads(rate.read_text())["MostlyPrior"]
    assert validator_errors(output) == []


@pytest.mark.parametrize(
    ("atlas", "labels", "fault"),
    [
        ("HOSPA", range(1, 22), None),
        ("HOSPA", range(1, 30), "lacks 8 of the image's 29 labels"),
        ("HOCPAL", range(1, 97), "calls the background, 0, Left Frontal Pole"),
    ],
)
def test_a_table_that_does_not_match_its_atlas_names_no_region(home, caplog, atlas, labels, fault):
    for path in home.glob(f"tpl-{NAME}/*res-02*.nii.gz"):
        save(path, np.array(labels, np.uint8).reshape(-1, 1, 1), np.eye(4))
    (found,) = find_targets([], [atlas]).atlases
    assert (
        (found.names is None and fault in caplog.text) if fault else found.names[8] == "Brainstem"
    )


def test_an_absent_file_is_told_before_fitting(slab_original, tmp_path, caplog):
    assert mcbts(slab_original, tmp_path / "out", "participant", *OPTIONS) == 66
    assert f"{STEM}_T1w.nii.gz" in caplog.text
    assert f"mcbts-tools fetch-templates {' '.join(OPTIONS)}" in caplog.text
    assert not (tmp_path / "out").exists()


def test_a_download_that_was_cut_short_is_fetched_again(stand_ins, home, monkeypatch):
    fetch(stand_ins, monkeypatch)
    whole = (path := home / f"{STEM}_T1w.nii.gz").read_bytes()
    path.write_bytes(whole[:5000])
    fetch(stand_ins, monkeypatch)
    assert path.read_bytes() == whole


@pytest.mark.parametrize(
    ("options", "told"),
    [
        (["--output-spaces", "MNI152"], NAME),
        (["--output-spaces", f"{NAME}:res-9"], "res-02_T1w"),
        (["--output-spaces", "MNIPediatricAsym"], "cohort-1"),
        (["--atlas", "Harvard"], "HOSPA"),
        (["--atlas", "Schaefer2018"], "100Parcels7Networks"),
    ],
)
def test_no_other_template_is_taken_in_silence(caplog, options, told):
    assert mcbts_tools("fetch-templates", *options) == 64
    assert told in caplog.text


def test_a_slab_is_told_that_it_has_no_place(slab_original, stand_ins, tmp_path, monkeypatch):
    fetch(stand_ins, monkeypatch)
    assert mcbts(slab_original, tmp_path / "out", "participant", *OPTIONS) == 0
    assert f"no maps or regions from {NAME}" in record(tmp_path / "out")["Warnings"][-1]
