"""Imports run one way, and the map of the code is true."""

import ast
import re
from importlib.util import resolve_name
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PACKAGE = ROOT / "mcbts_bidsapp"
PAGE = (ROOT / "docs" / "development.md").read_text()
# Each may import those before it.
LAYERS = [
    *("physics", "compiled", "estimation", "imaging", "formats", "inputs", "acquisition"),
    *("outputs", "group", "reporting", "studies", "workflows", "cli"),
]
BESIDE = {"estimation", "imaging"}  # neither imports the other
FILE_LIBRARIES = {"pydicom", "bids", "json", "csv", "tomllib"}


def imports_in(folder):
    """Each file with every name that it imports, also within a function."""
    for path in sorted(folder.rglob("*.py")):
        package = ".".join(path.relative_to(ROOT).parent.parts)
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import):
                yield from ((path.name, each.name) for each in node.names)
            elif isinstance(node, ast.ImportFrom):
                module = resolve_name("." * node.level + (node.module or ""), package)
                yield from ((path.name, f"{module}.{each.name}") for each in node.names)


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_run_towards_physics(layer):
    barred = set(LAYERS[LAYERS.index(layer) + 1 :])
    if layer in BESIDE:
        barred |= BESIDE - {layer}
    barred = {f"{PACKAGE.name}.{name}" for name in barred}
    if LAYERS.index(layer) < LAYERS.index("formats"):
        barred |= FILE_LIBRARIES
    found = list(imports_in(PACKAGE / layer))
    assert found
    assert not [each for each in found if f"{each[1]}.".startswith(tuple(f"{b}." for b in barred))]


def test_the_modules_that_all_share_import_no_layer():
    shared = {path.name for path in PACKAGE.glob("[!_]*.py")}
    for name in shared:
        assert not re.findall(rf"from \.({'|'.join(LAYERS)})\b", (PACKAGE / name).read_text())
        assert f"`{name}`" in PAGE


def test_the_map_lists_every_package_in_order_with_files_that_exist():
    rows = dict(re.findall(r"^\| `([\w/]+)/` \|(.*)", PAGE, re.MULTILINE))
    packages = {path.parent.relative_to(PACKAGE) for path in PACKAGE.glob("*/**/__init__.py")}
    assert set(rows) == {package.as_posix() for package in packages}
    assert [name for name in rows if "/" not in name] == LAYERS
    for package, row in rows.items():
        for name in re.findall(r"`(\w+\.py)`", row):
            assert (PACKAGE / package / name).exists(), f"{package}/{name}"


def test_every_path_in_the_map_exists():
    for name in re.findall(r"`(\w+/[\w/.-]+\.\w+)`", PAGE):
        assert (PACKAGE / name).exists() or (ROOT / name).exists(), name
