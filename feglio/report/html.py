"""Offline HTML pages. Every value passes through the templates' escaping."""

import base64
import io
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jinja2
import numpy as np

from feglio.report import words

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FILE = "report.html"


def write(template: str, folder: Path, **values: Any) -> None:
    """Fill in one of templates/, as the folder's report."""
    page = _ENVIRONMENT.get_template(template).render(**values)
    (folder / FILE).write_text(page, encoding="utf-8", errors="replace")


def address(kind: str, content: bytes) -> str:
    """Of an image that the page holds within itself."""
    return f"data:image/{kind};base64,{base64.b64encode(content).decode()}"


def embedded(figure: "Figure", file: Path | None = None) -> str:
    """Return the address of a chart, and write it to any `file` too."""
    figure.savefig(buffer := io.BytesIO(), format="svg", metadata={"Date": None, "Creator": None})
    if file:
        file.write_bytes(buffer.getvalue())
    return address("svg+xml", buffer.getvalue())


def _figure(value: float) -> str:
    """Three significant digits, without an exponent."""
    return np.format_float_positional(value, precision=3, fractional=False, trim="-")


_ENVIRONMENT = jinja2.Environment(
    loader=jinja2.PackageLoader(__package__), autoescape=True, undefined=jinja2.StrictUndefined
)
_ENVIRONMENT.filters |= {
    "figure": _figure,
    "span": lambda pair: f"{_figure(pair[0])} to {_figure(pair[1])}",
    "percent": lambda share: f"{share:.1%}",
    "chance": words.chance,
}
