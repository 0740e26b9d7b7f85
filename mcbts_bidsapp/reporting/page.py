"""Self-contained HTML pages: escaped templates with their figures embedded."""

import base64
import io
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any

from jinja2 import Environment, FileSystemBytecodeCache, PackageLoader, StrictUndefined
from matplotlib import style
from matplotlib.figure import Figure

from .. import __version__
from ..caches import cache_root, is_writable
from ..formats.atomic import write_text
from .labels import number, with_proper_names

# Users' labels are text, never mathtext.
_STYLE: Any = {
    "text.parse_math": False,
    "axes.formatter.use_mathtext": False,
    "font.size": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "figure.constrained_layout.use": True,
    "legend.frameon": False,
}


@cache
def _templates() -> Environment:
    """Compiling the templates takes longer than filling them, so their code is kept."""
    folder = (root := cache_root()) and root / "templates"
    environment = Environment(
        loader=PackageLoader("mcbts_bidsapp.reporting"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        bytecode_cache=FileSystemBytecodeCache(str(folder))
        if folder and is_writable(folder)
        else None,
    )
    environment.filters |= {"number": number, "proper": with_proper_names}
    return environment


@contextmanager
def drawing() -> Iterator[None]:
    """Make and embed figures within this, for a look that no matplotlibrc changes."""
    with style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # users' labels, in any script
        yield


def embed(figure: Figure, dpi: int = 110) -> str:
    """The figure as a data URI, for the `figure` macro of macros.html."""
    picture = io.BytesIO()
    figure.savefig(picture, format="png", dpi=dpi, pil_kwargs={"compress_level": 3})
    return png_uri(picture.getvalue())


def png_uri(content: bytes) -> str:
    """A PNG file's content as a data URI."""
    return "data:image/png;base64," + base64.b64encode(content).decode()


def write_page(path: Path, template: str, **context: Any) -> None:
    """Fill one of templates/, and write it atomically."""
    write_text(path, _templates().get_template(template).render(version=__version__, **context))
