"""Arguments, exit codes, CPUs and caches."""

import json
import os
import pty
import subprocess
import sys
import tempfile
from contextlib import suppress
from pathlib import Path

import pytest

from mcbts_bidsapp import caches
from mcbts_bidsapp.cli.parser import build_parser
from mcbts_bidsapp.cli.runtime import available_cpus, run
from mcbts_bidsapp.compiled import decorators as compiled
from mcbts_bidsapp.errors import DataError
from tests.helpers import COMMAND, mcbts


def parse(options):
    return vars(build_parser().parse_args(["in", "out", "participant", *options.split()]))


def test_the_spellings_that_other_bids_apps_use():
    ours = parse("--participant-label 01 02 --session-label a --nprocs 3 --skip-bids-validation")
    theirs = "--participant_label sub-01 --participant_label 02 --session_label ses-a --n_cpus 3"
    assert parse(f"{theirs} --skip_bids_validator") == ours
    assert ours["participant_label"] == ["01", "02"]


@pytest.mark.parametrize(
    "options", ["--nprocs 0", "--series-gain nan", "--pool off", "--participant-label ../01"]
)
def test_bad_usage_exits_64(options):
    with pytest.raises(SystemExit, match="64"):
        parse(options)


def test_exit_codes(slab_original, tmp_path):
    (tmp_path / "file").touch()
    output = tmp_path / "out"
    assert mcbts(tmp_path, output, "participant") == 18
    assert mcbts(slab_original, output, "participant", "--mwf-cutoff", 40) == 64
    assert mcbts(tmp_path / "absent", output, "participant") == 66
    assert mcbts(slab_original, output, "participant", "--priors", "absent.toml") == 66
    assert mcbts(slab_original, tmp_path / "file" / "out", "participant") == 73
    assert not output.exists()
    assert mcbts(slab_original, output, "participant", "--session-label", "1") == 18


def test_an_ascii_locale(slab_original, tmp_path):
    command = [*COMMAND, slab_original, tmp_path, "participant", "--dry-run"]
    ascii_only = os.environ | {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    assert b"6 series" in subprocess.check_output(command, env=ascii_only)
    tools = [Path(sys.executable).with_name("mcbts-tools"), "phantom", "--help"]
    assert b"--spoiling" in subprocess.check_output(tools, env=ascii_only)


def test_help_imports_nothing_heavy():
    command = [sys.executable, "-X", "importtime", *COMMAND[1:], "--help"]
    imported = subprocess.run(command, capture_output=True, text=True, check=True).stderr
    assert "argparse" in imported
    assert "numpy" not in imported


def test_boutiques_accepts_the_descriptor_and_makes_a_command_of_it(tmp_path):
    descriptor, invocation = tmp_path / "mcbts.json", tmp_path / "invocation.json"
    descriptor.write_bytes(subprocess.check_output([*COMMAND, "--bids-exec-spec"]))
    chosen = {"InputDataset": ["in"], "OutputLocation": "out", "AnalysisLevel": "participant"}
    invocation.write_text(json.dumps(chosen | {"participant_label": ["01", "02"], "nprocs": 2}))
    bosh = Path(sys.executable).with_name("bosh")
    assert subprocess.check_output([bosh, "validate", descriptor], text=True).strip() == "OK"
    simulated = subprocess.check_output([bosh, "exec", "simulate", descriptor, "-i", invocation])
    options = simulated.decode().partition("mcbts in out participant")[2]
    assert parse(options) == parse("--participant-label 01 02 --nprocs 2")


def test_a_terminal_gets_bars_and_a_log_plain_lines(unfitted, compiled_kernels, tmp_path):
    ours, theirs = pty.openpty()
    command = [*COMMAND, unfitted.bids, tmp_path, "participant", "--participant-label", "02"]
    shown = b""
    with subprocess.Popen(command, stderr=theirs, env=os.environ | {"TERM": "xterm"}):
        os.close(theirs)
        with open(ours, "rb", buffering=0) as terminal, suppress(OSError):  # noqa: PTH123
            while block := terminal.read(4096):
                shown += block
    assert "━" in shown.decode()
    log = (tmp_path / "logs" / "sub-02.log").read_text()
    assert "T2 spectra" in log
    assert not {"\x1b", "━"} & set(log)


@pytest.mark.parametrize(
    ("slurm", "files", "expected"),
    [
        (None, {"cpu.max": "max 100000"}, 8),
        (None, {"cpu.max": "250000 100000"}, 3),
        (None, {"cpu/cpu.cfs_quota_us": "200000\n", "cpu/cpu.cfs_period_us": "100000\n"}, 2),
        (None, {"cpu/cpu.cfs_quota_us": "-1\n", "cpu/cpu.cfs_period_us": "100000\n"}, 8),
        ("4", {}, 4),
        ("64", {}, 8),
    ],
)
def test_the_cpus_are_the_fewest_that_anything_allows(
    tmp_path, monkeypatch, slurm, files, expected
):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(8)), raising=False)
    monkeypatch.setattr(os, "environ", {"SLURM_CPUS_PER_TASK": slurm} if slurm else {})
    (tmp_path / "cpu").mkdir()
    for name, content in files.items():
        (tmp_path / name).write_text(content)
    assert available_cpus(tmp_path) == expected


@pytest.mark.parametrize("planted", [False, True])
def test_with_no_home_the_cache_is_private(tmp_path, monkeypatch, planted):
    (tmp_path / "file").touch()
    monkeypatch.setattr(os, "environ", {"HOME": str(tmp_path / "file")})
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    usual = tmp_path / f"mcbts-cache-{os.getuid()}"
    if planted:
        usual.mkdir()
        usual.chmod(0o777)
    root = caches.cache_root.__wrapped__()
    assert (root.parent, root == usual) == (tmp_path, not planted)
    assert root.stat().st_mode & 0o777 == 0o700


def test_precompiled_kernels_serve_only_their_own_cpu(tmp_path, monkeypatch):
    def cache_in(name):
        monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / name))
        return compiled._kernel_cache.__wrapped__(compiled.__name__)

    (cache_in("image") / "kernel").touch()
    monkeypatch.setenv("MCBTS_PRECOMPILED", str(tmp_path / "image"))
    assert (cache_in("node") / "kernel").exists()
    monkeypatch.setattr(compiled.llvm, "get_host_cpu_name", lambda: "another")
    assert not (cache_in("node") / "kernel").exists()


def test_no_escape_code_reaches_the_terminal(capsys):
    def command():
        print("in a table: \x1b[2J\x9b1m")
        raise DataError("in a message: \x1b]0;title\x07\u202e")

    assert run(command) == 65
    with pytest.raises(SystemExit):
        build_parser().parse_args(["in", "out", "group", "\x1b[31m"])
    shown = "".join(capsys.readouterr())
    assert not set(shown) & set("\x1b\x9b\x07\u202e")
    assert all(each in shown for each in (r"\x1b[2J\x9b1m", r"title\x07\u202e", r"\x1b[31m"))
