"""The wheel, installed apart from the checkout. It borrows this environment's libraries."""

import os
import subprocess
import sys
import sysconfig
from importlib import import_module
from pathlib import Path

from numba.core.caching import UserProvidedCacheLocator

import mcbts_bidsapp
from mcbts_bidsapp.compiled.decorators import _kernel_cache


def lend_kernels(packages, cache):
    """numba files a kernel under the place of its source, and would compile it again."""
    place = UserProvidedCacheLocator.get_suitable_cache_subpath
    cache.mkdir(mode=0o700)
    root = Path(mcbts_bidsapp.__file__).parents[1]
    for source in root.glob("mcbts_bidsapp/**/kernels/[!_]*.py"):
        name = source.relative_to(root)
        ours = _kernel_cache(import_module(".".join(name.with_suffix("").parts)).__name__)
        (ours / place(str(source))).mkdir(exist_ok=True)
        (cache / ours.name).mkdir()
        (cache / ours.name / place(str(packages / name))).symlink_to(ours / place(str(source)))


def files_in(package):
    files = (path for path in package.rglob("[!.]*.*") if "__pycache__" not in path.parts)
    return {path.relative_to(package) for path in files}


def test_the_installed_wheel_runs_with_no_home(slab_original, compiled_kernels, tmp_path):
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

    lend_kernels(packages, cache := tmp_path / f"mcbts-cache-{os.getuid()}")
    bare = {"TMPDIR": str(tmp_path)}
    where = "import mcbts_bidsapp; print(mcbts_bidsapp.__file__)"
    assert run(programs / "python", "-c", where, env=bare).startswith(str(packages))
    for level in ("participant", "group"):
        run(programs / "mcbts", slab_original, "out", level, env=bare)
    for tool in ("validate", "design"):
        run(programs / "mcbts-tools", tool, "out", "--quick", "--samples", "20", env=bare)
    pages = {path.stem for path in tmp_path.glob("out/*.html")}
    assert pages == {"sub-01", "group", "validation", "design"}
    assert files_in(packages / "mcbts_bidsapp") == files_in(Path(mcbts_bidsapp.__file__).parent)
    assert (cache / "matplotlib").is_dir()
    assert all(path.is_symlink() for path in cache.glob("kernels-*/*"))
