"""No module or package imports itself by way of others, not even within a function."""

import ast
from collections import Counter
from graphlib import CycleError, TopologicalSorter
from importlib.util import resolve_name
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "mcbts_bidsapp"


def imports(package):
    """Pairs of a module and one that it imports, each as the parts of its path."""
    modules = {
        path.relative_to(package.parent).with_suffix("").parts: path
        for path in sorted(package.rglob("*.py"))
    }
    for module, path in modules.items():
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level:
                name = resolve_name("." * node.level + (node.module or ""), ".".join(module[:-1]))
                base = tuple(name.split("."))
                for each in node.names:
                    found = (*base, each.name), (*base, each.name, "__init__"), base
                    target = next(filter(modules.__contains__, found), (*base, "__init__"))
                    if target != (package.name, "__init__"):  # which has only the version to give
                        yield module, target


def cycle(pairs):
    order = TopologicalSorter()
    for importer, imported in pairs:
        order.add(".".join(importer), ".".join(imported))
    try:
        order.prepare()
    except CycleError as error:
        return " <- ".join(error.args[1])
    return None


def between_siblings(pairs):
    """Each import as one between two entries, files or folders, of the same folder."""
    for importer, imported in pairs:
        shared = next(n for n, name in enumerate(importer) if name != imported[n])
        yield importer[: shared + 1], imported[: shared + 1]


def test_the_package_has_no_import_cycle():
    pairs = list(imports(PACKAGE))
    assert len(pairs) > 500
    assert cycle(between_siblings(pairs)) is None


@pytest.mark.parametrize(
    "sources",
    [
        {"a.py": "from .b import x", "b.py": "def f():\n    from . import a"},
        {"p/a.py": "from ..q.b import x", "q/b.py": "", "q/c.py": "from ..p import a"},
    ],
    ids=["modules", "packages"],
)
def test_a_cycle_is_found(tmp_path, sources):
    for name, text in sources.items():
        (tmp_path / "app" / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / "app" / name).write_text(text)
    assert cycle(between_siblings(imports(tmp_path / "app")))


def test_no_two_classes_share_a_name():
    names = Counter(
        node.name
        for path in PACKAGE.rglob("*.py")
        for node in ast.parse(path.read_text("utf-8")).body
        if isinstance(node, ast.ClassDef)
    )
    assert [name for name, count in names.items() if count > 1] == []
