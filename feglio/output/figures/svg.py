"""Write line charts as SVG, and hold images within a page.

Matplotlib would take a third of a fit of sizes to load, and a tenth of a second for each chart.
"""

import base64
import html
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from feglio.output.figures.marks import Band, Chart, Dots, Line, Mark, Numbers, Span
from feglio.output.figures.ticks import MOST_TICKS, date_ticks, number_ticks

# In pixels. A chart below the first one is a strip.
WIDTH, LEFT, RIGHT, FOOT = 614, 72, 30, 48
HEIGHT, STRIP, GAP, LEGEND_ROW = 250, 70, 20, 18
STRIP_TICKS = 4  # at most
PADDING = 0.04  # of an axis, at each end that the chart leaves free


def embed_chart(*charts: Chart, file: Path | None = None) -> str:
    """Return the address with which a page holds these charts within itself, and write them to any `file` too."""
    return embed_image("svg+xml", write_svg(charts).encode(errors="replace"), file)


def embed_image(kind: str, content: bytes, file: Path | None = None) -> str:
    """Return the address with which a page holds an image within itself, and write the image to any `file` too."""
    if file:
        file.write_bytes(content)
    return f"data:image/{kind};base64,{base64.b64encode(content).decode()}"


def write_svg(charts: Sequence[Chart]) -> str:
    """Return one chart above any others, on a common horizontal axis and under the first one's legend."""
    across = _Axis.around([mark.x for chart in charts for mark in chart.marks], (None, None), (LEFT, WIDTH - RIGHT))
    labelled = [mark for mark in charts[0].marks if mark.label]
    parts = [_legend_entry(mark, *divmod(n, 3)) for n, mark in enumerate(labelled)]
    ticks = (date_ticks if charts[0].is_dated else number_ticks)(*across.ends)
    foot = LEGEND_ROW * -(-len(labelled) // 3)
    for n, chart in enumerate(charts):
        head, foot = foot + GAP, foot + GAP + (STRIP if n else HEIGHT)
        up = _Axis.around([*_heights(chart)], (chart.bottom, chart.top), (foot, head))
        parts += [_draw(mark, across, up) for mark in chart.marks]
        frame = f"M{LEFT},{head}V{foot}H{WIDTH - RIGHT}" + "".join(f"M{across(x):.1f},{foot}v5" for x, _ in ticks)
        for y, label in number_ticks(*up.ends, most=STRIP_TICKS if n else MOST_TICKS):
            frame += f"M{LEFT},{up(y):.1f}h-5"
            parts.append(_text(label, LEFT - 8, up(y) + 4, "end"))
        parts.append(f'<path d="{frame}" fill="none" stroke="black"/>')
        titles = (_text(line, -(head + foot) / 2, 16 + 14 * row) for row, line in enumerate(chart.up.splitlines()))
        parts.append(f'<g transform="rotate(-90)">{"".join(titles)}</g>')
    parts += [_text(label, across(x), foot + 19) for x, label in ticks]
    parts.append(_text(charts[0].across, (LEFT + WIDTH - RIGHT) / 2, foot + FOOT - 8))
    return (
        f'<svg xmlns="http://www.w3.org/2000/svg" width="{WIDTH}" height="{foot + FOOT}" '
        f'viewBox="0 0 {WIDTH} {foot + FOOT}" font-family="sans-serif" font-size="13">\n'
        '<rect width="100%" height="100%" fill="white"/>\n' + "\n".join(parts) + "\n</svg>\n"
    )


@dataclass(frozen=True)
class _Axis:
    """A linear map from the values between two `ends` to two `pixels`."""

    ends: tuple[float, float]
    pixels: tuple[float, float]

    @classmethod
    def around(
        cls, values: Sequence[Numbers], given: tuple[float | None, float | None], pixels: tuple[float, float]
    ) -> "_Axis":
        everything = np.concatenate([*values, [end for end in given if end is not None]])
        low, high = float(everything.min()), float(everything.max())
        room = PADDING * (high - low) or 1.0
        return cls((low - room if given[0] is None else given[0], given[1] or high + room), pixels)

    def __call__(self, values: Numbers | float) -> Any:
        return np.interp(values, self.ends, self.pixels).round(1)


def _heights(chart: Chart) -> Iterator[Numbers]:
    for mark in chart.marks:
        if not isinstance(mark, Span):
            yield from (mark.low, mark.high) if isinstance(mark, Band) else (mark.y,)


def _draw(mark: Mark, across: _Axis, up: _Axis) -> str:
    def points(x: Numbers, y: Numbers) -> list[tuple[float, float]]:
        return list(zip(across(x).tolist(), up(y).tolist()))

    def path(corners: list[tuple[float, float]], style: str) -> str:
        return f'<polyline points="{" ".join(f"{x},{y}" for x, y in corners)}" {style}/>'

    stroke, wash = f'fill="none" stroke="{mark.colour}" stroke-width="2"', f'fill="{mark.colour}" opacity="0.2"'
    match mark:
        case Line():
            return path(points(mark.x, mark.y), stroke + ' stroke-dasharray="7 3"' * mark.dashed)
        case Dots():
            style = f'r="3.2" fill="{"white" if mark.hollow else mark.colour}" stroke="{mark.colour}"'
            return "".join(f'<circle cx="{x}" cy="{y}" {style}/>' for x, y in points(mark.x, mark.y))
        case Band():
            return path(points(mark.x, mark.low) + points(mark.x, mark.high)[::-1], wash)
        case Span(x=(start, end)):
            corners = points([start, start, end, end], [*up.ends, *up.ends[::-1]])
            return path(corners, stroke if start == end else wash)


def _legend_entry(mark: Mark, row: int, column: int) -> str:
    """Return a small sample of a mark, and its label."""
    x, y = LEFT + column * (WIDTH - LEFT) / 3, LEGEND_ROW * (row + 1)
    sample: Mark = Span((0, float(np.ptp(mark.x) > 0)), mark.colour)
    if isinstance(mark, Line):
        sample = Line([0, 1], [0.5, 0.5], mark.colour, dashed=mark.dashed)
    elif isinstance(mark, Dots):
        sample = Dots([0.5], [0.5], mark.colour, hollow=mark.hollow)
    return _draw(sample, _Axis((0, 1), (x, x + 22)), _Axis((0, 1), (y, y - 9))) + _text(mark.label, x + 28, y, "start")


def _text(text: str, x: float, y: float, anchor: str = "middle") -> str:
    printable = html.escape("".join(filter(str.isprintable, text)))
    return f'<text x="{x:.1f}" y="{y:.1f}" text-anchor="{anchor}">{printable}</text>'
