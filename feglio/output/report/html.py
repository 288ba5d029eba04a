"""Offline HTML pages. Every value passes through the templates' escaping."""

from pathlib import Path
from typing import Any

import jinja2

from feglio.output.figures import words

FILE = "report.html"


def write(template: str, folder: Path, **values: Any) -> None:
    """Fill in one of templates/, as the folder's report."""
    page = _ENVIRONMENT.get_template(template).render(**values)
    (folder / FILE).write_text(page, encoding="utf-8", errors="replace")


_ENVIRONMENT = jinja2.Environment(
    loader=jinja2.PackageLoader(__package__), autoescape=True, undefined=jinja2.StrictUndefined
)
_ENVIRONMENT.filters |= {
    "figure": words.format_number,
    "span": lambda pair: f"{words.format_number(pair[0])} to {words.format_number(pair[1])}",
    "percent": lambda share: f"{share:.1%}",
    "chance": words.format_chance,
}
