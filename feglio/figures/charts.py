"""Line charts of a result's summary: convergence, the L-curve and coverage, and what all charts share."""

import base64
import io
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from feglio.figures.words import unit_of

BLUE, ORANGE, GREY = "#1f6fb2", "#c8551b", "#666666"
L_CURVE_FILE = "l_curve.png"


def plot_convergence(summary: Mapping[str, Any]) -> Figure:
    """Plot what was left to gain at each iterate, with a line for each round."""
    figure, axes = new_chart("iterate", "log10 of the Newton decrement")
    history = summary["history"]
    left = np.log10([max(entry["decrement"], 1e-4) for entry in history])
    cheap = np.array([entry["cheap"] for entry in history])
    index = np.arange(len(history))
    for run in np.split(index, [n for n in index[1:] if history[n]["iteration"] == 0]):
        axes.plot(run, left[run], color=GREY, linewidth=1)
    axes.plot(index[cheap], left[cheap], "o", color=GREY, markerfacecolor="white", label="coarse mesh")
    axes.plot(index[~cheap], left[~cheap], "o", color=BLUE, label="full mesh")
    axes.locator_params(axis="x", integer=True)
    add_legend_above(axes)
    return figure


def plot_l_curve(summary: Mapping[str, Any]) -> Figure:
    """Plot the L-curve, with its corner marked."""
    figure, axes = new_chart("log10 of the misfit's norm", "log10 of the solution's norm")
    points = np.log10([[point["misfit"], max(point["norm"], 1e-12)] for point in summary["l_curve"]])
    axes.plot(*points.T, "o-", color=BLUE)
    for point, place in zip(summary["l_curve"], points):
        if point["regularisation"] == summary["regularisation"]:
            axes.plot(*place, "o", color=ORANGE, markersize=11, label=f"corner: {point['regularisation']:.3g}")
    add_legend_above(axes)
    return figure


def plot_coverage(summary: Mapping[str, Any]) -> Figure:
    """Return the chart of the invisible cells that a target holds, against its volume."""
    figure, axes = new_chart(f"volume of the target ({unit_of(summary)})", "invisible cells covered (%)")
    curve = summary["margins"]["curve"]
    for name, label, colour in (("uniform", "uniform margin, 0 to 25 mm", ORANGE), ("model", "model's margin", BLUE)):
        axes.plot(curve["volume"], 100 * np.array(curve[name]), "o-", color=colour, label=label, markevery=5, ms=4)
    add_legend_above(axes)
    return figure


def add_legend_above(axes: Any, columns: int = 3) -> None:
    """Put the legend over the axes, where no line can cross it."""
    axes.legend(
        frameon=False, loc="lower left", bbox_to_anchor=(0, 1), ncols=columns, fontsize="small", borderaxespad=0.2
    )


def new_chart(across: str, up: str, size: tuple[float, float] = (6.4, 3.6)) -> tuple[Figure, Any]:
    """Return an empty chart of so many inches, with the titles of its axes and room for a legend above them."""
    figure, (width, height) = Figure(size), size
    axes = figure.add_axes((0.75 / width, 0.55 / height, 1 - 0.95 / width, 1 - 0.9 / height), xlabel=across, ylabel=up)
    axes.spines[["top", "right"]].set_visible(False)
    axes.locator_params(nbins=5)
    return figure, axes


def embed_chart(figure: Figure, file: Path | None = None) -> str:
    """Return the address with which a page holds a chart within itself, and write the chart to any `file` too."""
    figure.savefig(buffer := io.BytesIO(), format="svg", metadata={"Date": None, "Creator": None})
    if file:
        file.write_bytes(buffer.getvalue())
    return embed_image("svg+xml", buffer.getvalue())


def embed_image(kind: str, content: bytes) -> str:
    """Return the address with which a page holds an image within itself."""
    return f"data:image/{kind};base64,{base64.b64encode(content).decode()}"
