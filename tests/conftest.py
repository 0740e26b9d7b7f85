import fcntl
import gc
import os
import re
import shutil
import tarfile
from contextlib import contextmanager
from pathlib import Path

import pytest
from hypothesis import settings
from numba.core.compiler_lock import global_compiler_lock
from numba.core.dispatcher import Dispatcher
from playwright.sync_api import sync_playwright
from threadpoolctl import threadpool_limits

from mcbts_bidsapp.cli.runtime import THREAD_VARIABLES
from mcbts_bidsapp.formats.atomic import write_text
from mcbts_bidsapp.outputs.derivatives.folder import task_lock
from mcbts_bidsapp.reporting.subject.report import write_subject_report
from mcbts_bidsapp.studies.phantom.dataset import write_phantom
from mcbts_bidsapp.workflows import participant
from tests.helpers import SLAB, Dataset, mcbts
from tests.outputs.tools import Study

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")
gc.set_threshold(50_000)  # as in a run


def pytest_addoption(parser):
    parser.addoption("--renew", action="store_true", help="accept changed results: a new revision")


def pytest_configure():
    """One thread for each library, as in a run: those that are loaded, and those still to be."""
    os.environ.update(dict.fromkeys(THREAD_VARIABLES, "1"))
    threadpool_limits(1)


@pytest.fixture(scope="session", autouse=True)
def _kernels_are_compiled_once():
    """A worker waits for a kernel that another is compiling, and then finds it in the cache."""
    compile_or_load = Dispatcher.compile

    def in_turn(kernel, signature):
        if not (folder := kernel.stats.cache_path):
            return compile_or_load(kernel, signature)
        with global_compiler_lock, Path(folder, f"{kernel.__name__}.lock").open("a") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            return compile_or_load(kernel, signature)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Dispatcher, "compile", in_turn)
        yield


@pytest.fixture(scope="session")
def compiled_kernels(unfitted, tmp_path_factory):
    """For tests that fit in a process of their own, which would not wait its turn."""
    with contextmanager(_skip_reports)():
        output = tmp_path_factory.mktemp("compiled")
        assert mcbts(unfitted.bids, output, "participant", "--participant-label", "02") == 0


@pytest.fixture(scope="module", autouse=True)
def _earlier_objects_are_not_searched():
    """A run collects garbage after each subject, which is slow among all of pytest's objects."""
    gc.collect()
    gc.freeze()


@pytest.fixture(scope="session", autouse=True)
def _no_waiting_for_the_disk():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(os, "fsync", lambda _: None)
        yield


@pytest.fixture(scope="session")
def shared_data():
    """Measured and independently simulated datasets, which are not part of the repository."""
    folder = Path(__file__).parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the test datasets in ../shared/data are absent")
    return folder


@pytest.fixture(scope="session")
def examples():
    return Path(__file__).parents[1] / "bids_examples"


def _both_levels(dataset, factory, *options):
    """Run once for all of pytest-xdist's workers, which share the parent of their folders."""
    base = factory.getbasetemp()
    output = (base.parent if "PYTEST_XDIST_WORKER" in os.environ else base) / dataset.name
    with task_lock(output, "tests"):
        if not (output / "group.html").exists():
            with pytest.MonkeyPatch.context() as patch:
                patch.setattr(participant, "write_subject_report", write_subject_report)
                assert mcbts(dataset, output, "participant", "--nprocs", 2, *options) == 0
            assert mcbts(dataset, output, "group") == 0
    return output


@pytest.fixture(scope="session")
def brain_output(examples, tmp_path_factory):
    return _both_levels(examples / "brain", tmp_path_factory)


@pytest.fixture(scope="session")
def knee_output(examples, tmp_path_factory):
    labels = examples / "knee" / "derivatives" / "cartilage"
    return _both_levels(examples / "knee", tmp_path_factory, "--derivatives", labels)


@pytest.fixture(scope="session")
def slab_original(tmp_path_factory):
    """A few thousand voxels of both arms: a whole run takes about a second. Do not change it."""
    folder = tmp_path_factory.mktemp("slab") / "bids"
    write_phantom(folder, SLAB)
    return folder


@pytest.fixture
def slab(slab_original, tmp_path):
    """A copy to change."""
    return Dataset(shutil.copytree(slab_original, tmp_path / "bids"))


@pytest.fixture(scope="session")
def format_1_original(tmp_path_factory):
    """A simulated study, bids/, and what mcbts made of it in format 1, out/. Do not change it."""
    folder = tmp_path_factory.mktemp("format-1")
    with tarfile.open(Path(__file__).with_name("outputs") / "format-1.tar.xz") as archive:
        archive.extractall(folder, filter="data")
    return folder


@pytest.fixture
def format_1(format_1_original, tmp_path):
    """A copy to change."""
    return shutil.copytree(format_1_original, tmp_path, dirs_exist_ok=True)


@pytest.fixture(scope="session")
def unfitted(format_1_original, tmp_path_factory):
    """The stored sample's raw data, with the fewest echoes that can be fitted. Do not change it."""
    study = Study(tmp_path_factory.mktemp("unfitted"))
    shutil.copytree(format_1_original / "bids", study.bids)
    for path in study.raw("echo-"):
        if int(re.search(r"echo-(\d+)", path.name)[1]) > (8 if "MESE" in path.name else 2):
            path.unlink()
    return study


def _skip_reports():
    """Drawing takes most of a small run's time."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(participant, "write_subject_report", lambda path, *_: write_text(path, "-"))
        yield


without_reports = pytest.fixture(_skip_reports, name="without_reports")
module_without_reports = pytest.fixture(
    _skip_reports, scope="module", name="module_without_reports"
)


@pytest.fixture
def browse():
    """Opens a page in Chromium, and fails if it has an error or asks for anything."""
    if not (program := shutil.which("chromium") or shutil.which("google-chrome")):
        pytest.skip("Chromium is not installed")
    quiet = ["--disable-background-networking", "--host-resolver-rules=MAP * ~NOTFOUND"]
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=program, args=quiet)

        def load(path):
            page, complaints, requests = browser.new_page(offline=True), [], []
            for event in ("console", "pageerror", "dialog"):
                page.on(event, lambda what: complaints.append(what))
            page.on("request", lambda request: requests.append(request.url))
            page.goto(path.as_uri())
            assert not complaints
            assert [url for url in requests if not url.startswith("data:")] == [path.as_uri()]
            assert page.evaluate("[...document.images].every(image => image.naturalWidth > 100)")
            return page

        yield load
        browser.close()
