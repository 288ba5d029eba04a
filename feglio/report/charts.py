"""Line charts of a result's summary: volume against time, convergence, and the L-curve."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from feglio.results.summary import Summary

BLUE, ORANGE, GREY = "#1f6fb2", "#c8551b", "#666666"
TREATMENTS = {"surgery": "#222222", "radiotherapy": "#b0208c", "chemotherapy": "#2a9d4b"}
L_CURVE_FILE = "l_curve.png"


def volumes(summary: Summary) -> Figure:
    """The volumes with their bands, the scans and any treatment, over the chance of progression if there is one."""
    figure, axes = chart("day", f"volume ({summary['volume_unit']})")
    curve = summary["volume_curve"]
    if "chance_of_progression" in curve and "intervals" in summary:
        _draw_chance_below(figure, axes, summary)
    for name, label, colour in (("margin", "down to 1%", ORANGE), ("visible", "visible", BLUE))[
        "margin" not in curve :
    ]:
        axes.plot(curve["days"], curve[name], color=colour, label=f"model, {label}")
        if f"{name}_low" in curve:
            axes.fill_between(curve["days"], curve[f"{name}_low"], curve[f"{name}_high"], color=colour, alpha=0.2, lw=0)
    scans = summary["scans"]
    _draw_treatment(axes, summary)
    axes.plot(
        [scan["day"] for scan in scans], [scan["observed_volume"] for scan in scans], "ko", ms=4.5, label="observed"
    )
    if unseen := [scan for scan in summary.get("held_out", ()) if "observed_volume" in scan]:
        points = ([scan[key] for scan in unseen] for key in ("day", "observed_volume"))
        axes.plot(*points, "ko", markerfacecolor="white", label="held out")
    axes.set_ylim(0, 1.25 * axes.get_ylim()[1])  # room for the legend
    axes.legend(frameon=False, loc="upper left", ncols=1 + 2 * ("treatments" in summary), fontsize="small")
    return figure


def _draw_chance_below(figure: Figure, above: Any, summary: Summary) -> None:
    figure.set_figheight(4.6)
    above.set(position=(0.12, 0.33, 0.85, 0.64), xlabel="")
    above.tick_params(labelbottom=False)
    axes = figure.add_axes((0.12, 0.11, 0.85, 0.17), sharex=above, xlabel="day", ylabel="progressed", ylim=(0, 1.03))
    axes.spines[["top", "right"]].set_visible(False)
    axes.set_yticks([0, 0.5, 1], ["0", "50%", "100%"])
    days, chances = (np.array(summary["volume_curve"][key]) for key in ("days", "chance_of_progression"))
    followed = days >= summary["response"]["since"]
    axes.fill_between(days[followed], chances[followed], color=GREY, alpha=0.4, lw=0)


def _draw_treatment(axes: Any, summary: Summary) -> None:
    first, last = summary["volumes"][0]["day"], summary["days"][-1]
    shown = [item for item in summary.get("treatments", ()) if item["end"] >= first and item["start"] <= last]
    for n, item in enumerate(shown):
        label = None if any(item["kind"] == earlier["kind"] for earlier in shown[:n]) else item["kind"]
        style = {"color": TREATMENTS[item["kind"]], "label": label}
        if item["start"] == item["end"]:
            axes.axvline(item["start"], linewidth=1.2, alpha=0.7, **style)
        else:
            axes.axvspan(max(item["start"], first), min(item["end"], last), alpha=0.13, linewidth=0, **style)
    if "no_further_treatment" in summary:
        curve = summary["no_further_treatment"]["volume_curve"]
        ahead = slice(curve["days"].index(summary["scans"][-1]["day"]), None)
        axes.plot(
            curve["days"][ahead], curve["visible"][ahead], "--", color=GREY, label="visible, no further treatment"
        )
    if shown and (least := summary.get("response", {}).get("day_of_least_volume", {}).get("value")) and least <= last:
        axes.plot(least, summary["response"]["least_volume"]["value"], "v", color=BLUE, label="least volume")


def convergence(summary: Summary) -> Figure:
    """What was left to gain at each iterate, with a line for each round."""
    figure, axes = chart("iterate", "log10 of the Newton decrement")
    history = summary["history"]
    left = np.log10([max(entry["decrement"], 1e-4) for entry in history])
    cheap = np.array([entry["cheap"] for entry in history])
    index = np.arange(len(history))
    for run in np.split(index, [n for n in index[1:] if history[n]["iteration"] == 0]):
        axes.plot(run, left[run], color=GREY, linewidth=1)
    axes.plot(index[cheap], left[cheap], "o", color=GREY, markerfacecolor="white", label="coarse mesh")
    axes.plot(index[~cheap], left[~cheap], "o", color=BLUE, label="full mesh")
    axes.locator_params(axis="x", integer=True)
    legend_above(axes)
    return figure


def l_curve(summary: Summary) -> Figure:
    """With its corner marked."""
    figure, axes = chart("log10 of the misfit's norm", "log10 of the solution's norm")
    points = np.log10([[point["misfit"], max(point["norm"], 1e-12)] for point in summary["l_curve"]])
    axes.plot(*points.T, "o-", color=BLUE)
    for point, place in zip(summary["l_curve"], points):
        if point["regularisation"] == summary["regularisation"]:
            axes.plot(*place, "o", color=ORANGE, markersize=11, label=f"corner: {point['regularisation']:.3g}")
    legend_above(axes)
    return figure


def coverage(summary: Summary) -> Figure:
    """Return the chart of the invisible cells that a target holds, against its volume."""
    figure, axes = chart(f"volume of the target ({unit_of(summary)})", "invisible cells covered (%)")
    curve = summary["margins"]["curve"]
    for name, label, colour in (("uniform", "uniform margin, 0 to 25 mm", ORANGE), ("model", "model's margin", BLUE)):
        axes.plot(curve["volume"], 100 * np.array(curve[name]), "o-", color=colour, label=label, markevery=5, ms=4)
    legend_above(axes)
    return figure


def unit_of(summary: Summary) -> str:
    """Return the unit of a result's volumes, as it is printed."""
    return summary["volume_unit"].replace("2", "²")


def legend_above(axes: Any, columns: int = 3) -> None:
    """Put the legend over the axes, where no line can cross it."""
    axes.legend(
        frameon=False, loc="lower left", bbox_to_anchor=(0, 1), ncols=columns, fontsize="small", borderaxespad=0.2
    )


def chart(across: str, up: str, size: tuple[float, float] = (6.4, 3.6)) -> tuple[Figure, Any]:
    """Return an empty chart of so many inches, with the titles of its axes and room for a legend above them."""
    figure, (width, height) = Figure(size), size
    axes = figure.add_axes((0.75 / width, 0.55 / height, 1 - 0.95 / width, 1 - 0.9 / height), xlabel=across, ylabel=up)
    axes.spines[["top", "right"]].set_visible(False)
    axes.locator_params(nbins=5)
    return figure, axes
