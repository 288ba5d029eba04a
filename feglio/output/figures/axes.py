"""Charts on Matplotlib's axes: a user's own, or those of a figure that needs more than `svg` draws."""

import io
from pathlib import Path
from typing import Any

import matplotlib.dates
import numpy as np
from matplotlib.figure import Figure

from feglio.output.figures.marks import Band, Chart, Dots, Line, Span
from feglio.output.figures.svg import embed_image
from feglio.output.figures.ticks import EPOCH


def draw_chart(axes: Any, chart: Chart) -> None:
    """Draw a chart's marks, its titles and its legend."""
    for mark in chart.marks:
        x = np.add(mark.x, matplotlib.dates.date2num(EPOCH) * chart.is_dated)
        style = {"color": mark.colour, "label": mark.label or None}
        match mark:
            case Line():
                axes.plot(x, mark.y, "--" if mark.dashed else "-", **style)
            case Dots():
                axes.plot(x, mark.y, "o", ms=4.5, markerfacecolor="white" if mark.hollow else mark.colour, **style)
            case Band():
                axes.fill_between(x, mark.low, mark.high, alpha=0.2, lw=0, **style)
            case Span() if x[0] == x[1]:
                axes.axvline(x[0], linewidth=1.2, alpha=0.7, **style)
            case Span():
                axes.axvspan(*x, alpha=0.13, linewidth=0, **style)
    axes.set(ylim=(chart.bottom, chart.top), xlabel=chart.across, ylabel=chart.up)
    axes.spines[["top", "right"]].set_visible(False)
    if chart.is_dated:
        ticks = matplotlib.dates.AutoDateLocator(minticks=3, maxticks=8)
        axes.xaxis.set(major_locator=ticks, major_formatter=matplotlib.dates.ConciseDateFormatter(ticks))
    add_legend_above(axes)


def save_chart(chart: Chart, file: Path) -> None:
    """Write a chart as a picture."""
    figure, axes = new_figure(chart.across, chart.up)
    draw_chart(axes, chart)
    figure.savefig(file, dpi=130)


def add_legend_above(axes: Any) -> None:
    """Put the legend over the axes, where no line can cross it."""
    axes.legend(frameon=False, loc="lower left", bbox_to_anchor=(0, 1), ncols=3, fontsize="small", borderaxespad=0.2)


def new_figure(across: str, up: str, size: tuple[float, float] = (6.4, 3.6)) -> tuple[Figure, Any]:
    """Return an empty figure of so many inches, with the titles of its axes and room for a legend above them."""
    figure, (width, height) = Figure(size), size
    axes = figure.add_axes((0.75 / width, 0.55 / height, 1 - 0.95 / width, 1 - 0.9 / height), xlabel=across, ylabel=up)
    axes.spines[["top", "right"]].set_visible(False)
    axes.locator_params(nbins=5)
    return figure, axes


def embed_figure(figure: Figure, file: Path | None = None) -> str:
    """Return the address with which a page holds a figure within itself, and write the figure to any `file` too."""
    figure.savefig(buffer := io.BytesIO(), format="svg", metadata={"Date": None, "Creator": None})
    return embed_image("svg+xml", buffer.getvalue(), file)
