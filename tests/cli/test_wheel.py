"""The wheel, installed apart from the checkout. It borrows this environment's libraries."""

import subprocess
import sys
import sysconfig
from pathlib import Path


def test_the_installed_wheel_runs_with_no_home(slab_original, tmp_path):
    def run(*command, env=None):
        done = subprocess.run(command, cwd=tmp_path, env=env, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        return done.stdout

    run(sys.executable, "-m", "build", "--no-isolation", "-o", "dist", Path(__file__).parents[2])
    run(sys.executable, "-m", "venv", "--without-pip", "venv")
    programs, (wheel,) = tmp_path / "venv" / "bin", tmp_path.glob("dist/*.whl")
    pip = [sys.executable, "-m", "pip", "--python", programs / "python"]
    run(*pip, "install", "--no-deps", "--no-index", wheel)
    (packages,) = tmp_path.glob("venv/lib/*/site-packages")
    (packages / "libraries.pth").write_text(sysconfig.get_path("purelib"))

    bare = {"TMPDIR": str(tmp_path)}
    where = "import mcbts_bidsapp; print(mcbts_bidsapp.__file__)"
    assert run(programs / "python", "-c", where, env=bare).startswith(str(packages))
    for level in ("participant", "group"):
        run(programs / "mcbts", slab_original, "out", level, env=bare)
    for tool in ("validate", "design"):
        run(programs / "mcbts-tools", tool, "out", "--quick", "--samples", "20", env=bare)
    pages = {path.stem for path in tmp_path.glob("out/*.html")}
    assert pages == {"sub-01", "group", "validation", "design"}
    assert list(tmp_path.glob("mcbts-cache-*/kernels-*/*/*.nbc"))
