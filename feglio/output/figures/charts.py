"""Line charts of a result's summary: convergence, the L-curve and coverage."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from feglio.output.figures.marks import BLUE, GREY, ORANGE, Chart, Dots, Line
from feglio.output.figures.words import unit_of

L_CURVE_FILE = "l_curve.png"


def plot_convergence(summary: Mapping[str, Any]) -> Chart:
    """Plot what was left to gain at each iterate, with a line for each round."""
    chart, history = Chart("iterate", "log10 of the Newton decrement"), summary["history"]
    left = np.log10([max(entry["decrement"], 1e-4) for entry in history])
    cheap = np.array([entry["cheap"] for entry in history])
    index = np.arange(len(history))
    for run in np.split(index, [n for n in index[1:] if history[n]["iteration"] == 0]):
        chart.marks.append(Line(run, left[run], GREY))
    chart.marks.append(Dots(index[cheap], left[cheap], GREY, "coarse mesh", hollow=True))
    chart.marks.append(Dots(index[~cheap], left[~cheap], BLUE, "full mesh"))
    return chart


def plot_l_curve(summary: Mapping[str, Any]) -> Chart:
    """Plot the L-curve, with its corner marked."""
    x, y = np.log10([[point["misfit"], max(point["norm"], 1e-12)] for point in summary["l_curve"]]).T
    corner = np.array([point["regularisation"] == summary["regularisation"] for point in summary["l_curve"]])
    chart = Chart("log10 of the misfit's norm", "log10 of the solution's norm")
    chart.marks += [Line(x, y, BLUE), Dots(x, y, BLUE, hollow=True)]
    chart.marks.append(Dots(x[corner], y[corner], ORANGE, f"corner: {summary['regularisation']:.3g}"))
    return chart


def plot_coverage(summary: Mapping[str, Any]) -> Chart:
    """Plot the invisible cells that a target holds, against its volume."""
    chart = Chart(f"volume of the target ({unit_of(summary)})", "invisible cells covered (%)")
    curve = summary["margins"]["curve"]
    for name, label, colour in (("uniform", "uniform, 0 to 25 mm", ORANGE), ("model", "model's margin", BLUE)):
        x, y = curve["volume"], 100 * np.array(curve[name])
        chart.marks += [Line(x, y, colour, label), Dots(x[::5], y[::5], colour)]
    return chart
