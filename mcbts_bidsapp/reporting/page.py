"""Self-contained HTML pages: escaped templates with their figures embedded."""

import base64
import io
from pathlib import Path
from typing import Any

import matplotlib as mpl
from jinja2 import Environment, PackageLoader, StrictUndefined
from matplotlib.figure import Figure

from .. import __version__
from ..dataset.atomic import write_text

# Users' labels are text, never mathtext. Draw inside `with mpl.rc_context(STYLE)`.
STYLE: Any = {
    "text.parse_math": False,
    "axes.formatter.use_mathtext": False,
    "font.size": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "figure.constrained_layout.use": True,
    "legend.frameon": False,
}

_TEMPLATES = Environment(
    loader=PackageLoader(__package__),
    autoescape=True,
    undefined=StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)


def embed(figure: Figure, dpi: int = 110) -> str:
    """The figure as a data URI, for the `figure` macro of macros.html."""
    picture = io.BytesIO()
    with mpl.rc_context(STYLE):
        figure.savefig(picture, format="png", dpi=dpi)
    return "data:image/png;base64," + base64.b64encode(picture.getvalue()).decode()


def write_page(path: Path, template: str, **context: Any) -> None:
    write_text(path, _TEMPLATES.get_template(template).render(version=__version__, **context))
