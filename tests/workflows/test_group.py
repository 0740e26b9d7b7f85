"""The group level, against statistics calculated from the subjects' own tables."""

import json
import shutil
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from statsmodels.stats.multitest import multipletests

from mcbts_bidsapp.studies.phantom.dataset import write_phantom
from tests.helpers import SLAB, mcbts

pytestmark = pytest.mark.usefixtures("module_without_reports")
SUBJECTS = [f"sub-{number:02d}" for number in range(1, 9)]


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    """Two sessions each, but for sub-01. Even subjects have a quarter less of two pools."""
    root = tmp_path_factory.mktemp("study")
    write_phantom(root / "bids", replace(SLAB, subjects=8, sessions=2, group_effect=-0.25))
    shutil.rmtree(root / "bids/sub-01/ses-2")
    labels = root / "bids/derivatives/truth"
    for path in (*labels.rglob("*desc-nnls_dseg*"), *labels.rglob("*_mask*")):
        path.unlink()
    assert mcbts(root / "bids", root / "out", "participant", "--derivatives", labels) == 0
    assert mcbts(root / "bids", root / "out", "group", "--group-by", "group") == 0
    return root


@pytest.fixture
def copy(study, tmp_path):
    return shutil.copytree(study, tmp_path / "study")


def own_values(study, parameter):
    """Each subject's means over white matter, one per session."""
    query = f"region == 'pure_white_matter' and parameter == '{parameter}'"
    return [
        [pd.read_table(path).query(query)["mean"].item() for path in sorted(paths)]
        for paths in (study.glob(f"out/{each}/*/anat/*regions_stats.tsv") for each in SUBJECTS)
    ]


def subject_means(study, parameter):
    return np.array([np.mean(values) for values in own_values(study, parameter)])


def table(study, name):
    return pd.read_table(study / "out" / "group" / f"{name}.tsv")


def row(study, name, parameter=None):
    rows = table(study, name).query("region == 'pure_white_matter'")
    (found,) = (rows[rows["parameter"] == parameter] if parameter else rows).to_dict("records")
    return found


def test_each_subject_counts_once(study):
    means, found = subject_means(study, "t1_slow"), row(study, "summary", "t1_slow")
    expected = (8, means.mean(), means.std(ddof=1), np.median(means))
    assert (found["n"], found["mean"], found["sd"], found["median"]) == pytest.approx(expected)
    assert len(table(study, "regions").groupby(["participant_id", "session_id"])) == 15


def test_every_column_is_described(study):
    paths = list(study.glob("out/group/*.tsv"))
    assert len(paths) == 6
    for path in paths:
        assert list(json.loads(path.with_suffix(".json").read_text())) == list(pd.read_table(path))


def test_the_planted_difference_is_found_and_none_in_b1(study):
    means, found = subject_means(study, "f_restricted"), row(study, "differences", "f_restricted")
    test = stats.ttest_ind(means[1::2], means[::2], equal_var=False)
    assert (found["group_1"], found["n_1"], found["n_2"]) == ("a", 4, 4)
    expected = (test.pvalue, *test.confidence_interval())
    assert (found["p"], found["ci_low"], found["ci_high"]) == pytest.approx(expected, rel=1e-5)
    assert found["ci_low"] < -0.25 * means[::2].mean() < found["ci_high"]
    assert found["p_fdr"] < 0.01
    assert row(study, "differences", "b1")["p_fdr"] > 0.05
    tested = table(study, "differences").dropna(subset="p")
    assert list(tested["p_fdr"]) == pytest.approx(multipletests(tested["p"], method="fdr_bh")[1])


def test_agreement_of_the_two_methods(study):
    own, nnls = subject_means(study, "mwf"), subject_means(study, "mwf_nnls")
    found, bias, reach = row(study, "agreement"), np.mean(own - nnls), np.std(own - nnls, ddof=1)
    expected = (bias, bias + 1.96 * reach, stats.pearsonr(own, nnls).statistic)
    assert (found["bias"], found["upper_limit"], found["correlation"]) == pytest.approx(expected)


def test_repeatability(study):
    pairs, found = np.array(own_values(study, "mwf")[1:]), row(study, "repeatability", "mwf")
    ratio = stats.f_oneway(*pairs).statistic
    cov = 100 * np.sqrt(np.mean(stats.variation(pairs, axis=1, ddof=1) ** 2))
    expected = (7, cov, (ratio - 1) / (ratio + 1))
    assert (found["n"], found["cov"], found["icc"]) == pytest.approx(expected)


def test_other_priors_are_not_pooled_and_old_tables_go(copy, caplog):
    options = ["--participant-label", "03", "--priors", "cartilage"]
    assert mcbts(copy / "bids", copy / "out", "participant", *options) == 0
    assert mcbts(copy / "bids", copy / "out", "group") == 0
    assert "different priors, settings or protocols (Priors)" in caplog.text
    assert "not pooled" in (copy / "out/group.html").read_text()
    b1 = table(copy, "summary").query("parameter == 'b1'")
    assert set(zip(b1["fit"], b1["n"], strict=True)) == {("A", 7), ("B", 1)}
    assert not (copy / "out/group/differences.tsv").exists()


def test_missing_and_failed_subjects_are_named(copy):
    shutil.rmtree(copy / "out/sub-02")
    next(copy.glob("bids/sub-03/*/anat/*MESE.json")).write_text("{")
    assert mcbts(copy / "bids", copy / "out", "participant", "--participant-label", "03") == 65
    next(copy.glob("out/sub-04/*/anat/*MWFmap.nii.gz")).unlink()
    next(copy.glob("out/sub-05/*/anat/*regions_stats.tsv")).write_text("region\n")
    next(copy.glob("out/sub-06/*/anat/*report.json")).write_text('{"FormatVersion": 1}')
    assert mcbts(copy / "bids", copy / "out", "group") == 0
    page = (copy / "out/group.html").read_text()
    reasons = ("missing", "failed", "unfinished", "unreadable", "unreadable")
    for subject, reason in zip(SUBJECTS[1:], reasons, strict=False):
        assert f'<td>{subject}</td><td class="text"><pre>{reason}' in page
    assert set(table(copy, "regions")["participant_id"]) == {"sub-01", "sub-07", "sub-08"}


def test_a_subject_that_stands_out_is_flagged(copy):
    path = copy / "out/sub-05/ses-2/anat/sub-05_ses-2_report.json"
    record = json.loads(path.read_text())
    record["MCBTS"]["Quality"]["Residual"] = 1.6
    path.write_text(json.dumps(record))
    mcbts(copy / "bids", copy / "out", "group")
    flagged = table(copy, "quality").dropna(subset="outliers")
    flagged = flagged[flagged["outliers"].str.contains(r"\bresidual")]
    assert flagged[["participant_id", "session_id"]].to_numpy().tolist() == [["sub-05", "ses-2"]]


@pytest.mark.parametrize("chosen", [["01"], ["02"], ["03"], ["01", "02"], []])
def test_subjects_that_lack_an_arm(slab, tmp_path, chosen):
    for path in (*slab.clone("02").glob("*MESE*"), *slab.clone("03").glob("*MPM*")):
        path.unlink()
    options = ["--participant-label", *chosen] if chosen else []
    assert mcbts(slab.root, tmp_path / "out", "participant", *options) == 0
    assert mcbts(slab.root, tmp_path / "out", "group", "--group-by", "group") == 0
    counts = table(tmp_path, "summary").set_index("parameter")["n"]
    subjects = set(chosen or ("01", "02", "03"))
    assert counts.get("mwf", 0) == len(subjects - {"03"})
    assert counts.get("mwf_nnls", 0) == len(subjects - {"02"})


def test_nothing_finished_is_nothing_selected(slab_original, tmp_path):
    assert mcbts(slab_original, tmp_path / "out", "group") == 18
    assert not (tmp_path / "out").exists()
