"""What mcbts-slurm.sh asks of sbatch. tests/system/slurm.sh runs it on a real Slurm."""

import os
import subprocess
from pathlib import Path

import pytest

SCRIPT = Path(__file__).parents[2] / "scripts" / "mcbts-slurm.sh"
DEFAULTS = {"--mem=4G", "--cpus-per-task=2", "--time=00:30:00"}


@pytest.mark.parametrize(
    ("given", "environment", "replaced"),
    [
        ([], {}, []),
        (["--mem-per-cpu=2G"], {}, ["--mem=4G"]),
        (["--mem-per-gpu=2G", "--cpus-per-gpu=4", "-t60"], {}, DEFAULTS),
        (["--mem-bind=local", "--time-min=5", "--comment=a"], {}, []),
        ([], {"SBATCH_MEM_PER_CPU": "2G"}, ["--mem=4G"]),
    ],
)
def test_a_default_gives_way_to_the_users_choice(tmp_path, given, environment, replaced):
    (tmp_path / "bids/sub-01").mkdir(parents=True)
    for name, body in (("scontrol", ":"), ("sbatch", 'echo "$@" >> calls; echo 7')):
        (tmp_path / name).write_text(f"#!/bin/sh\n{body}\n")
        (tmp_path / name).chmod(0o755)
    options = [word for each in given for word in ("-s", each)]
    variables = environment | {"PATH": f"{tmp_path}:{os.environ['PATH']}"}
    subprocess.run(
        [SCRIPT, *options, "bids", "out", "mcbts"], cwd=tmp_path, env=variables, check=True
    )
    array, group = (set(line.split()) for line in (tmp_path / "calls").read_text().splitlines())
    assert array & DEFAULTS == group & DEFAULTS == DEFAULTS - set(replaced)
    assert set(given) <= array & group
