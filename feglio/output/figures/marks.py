"""A line chart as plain data, which `svg` writes into a page and `axes` draws with Matplotlib."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from feglio.arrays import Array

BLUE, ORANGE, GREY = "#1f6fb2", "#c8551b", "#666666"

type Numbers = Sequence[float] | Array


@dataclass(frozen=True)
class Line:
    x: Numbers
    y: Numbers
    colour: str
    label: str = ""
    dashed: bool = False


@dataclass(frozen=True)
class Dots:
    x: Numbers
    y: Numbers
    colour: str
    label: str = ""
    hollow: bool = False


@dataclass(frozen=True)
class Band:
    """The area between two curves."""

    x: Numbers
    low: Numbers
    high: Numbers
    colour: str
    label: str = ""


@dataclass(frozen=True)
class Span:
    """The chart's whole height from one x to another. With two equal ends it is a line."""

    x: tuple[float, float]
    colour: str
    label: str = ""


type Mark = Line | Dots | Band | Span


@dataclass
class Chart:
    """Marks on two linear axes, with the titles of those. Each mark that has a label is in the legend."""

    across: str
    up: str
    marks: list[Mark] = field(default_factory=list)
    bottom: float | None = None
    top: float | None = None
    is_dated: bool = False
    """Whether x counts the days since 1970, and is shown as dates."""
