"""The chart of a tumour's volume against time, with its scans, its treatment and its band."""

import datetime
from collections.abc import Mapping
from typing import Any

import matplotlib.dates
import numpy as np
from matplotlib.figure import Figure

from feglio.arrays import Array
from feglio.figures.charts import BLUE, GREY, ORANGE, add_legend_above
from feglio.figures.words import unit_of

FILE = "course.svg"
TREATMENTS = {"surgery": "#222222", "radiotherapy": "#b0208c", "chemotherapy": "#2a9d4b"}


def plot_course(summary: Mapping[str, Any]) -> Figure:
    """Return the chart, above the chance of progression if the result has one."""
    has_chance = "chance_of_progression" in summary["volume_curve"] and "intervals" in summary
    figure = Figure((6.4, 4.9 if has_chance else 3.9))
    axes = figure.add_axes((0.12, 0.3, 0.84, 0.55) if has_chance else (0.12, 0.14, 0.84, 0.68))
    draw_course(axes, summary)
    if has_chance:
        below = figure.add_axes((0.12, 0.11, 0.84, 0.15), sharex=axes, xlabel=axes.get_xlabel(), ylim=(0, 1.03))
        axes.set_xlabel("")
        axes.xaxis.set_tick_params(labelbottom=False)
        axes.xaxis.get_offset_text().set_visible(False)
        below.spines[["top", "right"]].set_visible(False)
        below.set(yticks=[0, 0.5, 1], yticklabels=["0", "50", "100"], ylabel="chance of\nprogression (%)")
        below.yaxis.label.set_fontsize("small")
        days, chances = (np.array(summary["volume_curve"][key]) for key in ("days", "chance_of_progression"))
        followed = days >= summary["response"]["since"]
        below.fill_between(_times(summary, days[followed]), chances[followed], color=GREY, alpha=0.4, lw=0)
    return figure


def draw_course(axes: Any, summary: Mapping[str, Any]) -> None:
    """Draw on Matplotlib's axes, against dates if the scans have them, and else against days."""
    curve = summary["volume_curve"]
    times = _times(summary, curve["days"])
    for name, label, colour in (("margin", "down to 1%", ORANGE), ("visible", "visible", BLUE)):
        if name in curve:
            axes.plot(times, curve[name], color=colour, label=f"model, {label}")
        if f"{name}_low" in curve:
            axes.fill_between(times, curve[f"{name}_low"], curve[f"{name}_high"], color=colour, alpha=0.2, lw=0)
    _draw_treatment(axes, summary)
    held_out = [scan for scan in summary.get("held_out", ()) if "observed_volume" in scan and scan["day"] is not None]
    for scans, label, face in ((summary["scans"], "observed", "black"), (held_out, "held out", "white")):
        if scans:
            days, volumes = ([scan[key] for scan in scans] for key in ("day", "observed_volume"))
            axes.plot(_times(summary, days), volumes, "ko", ms=4.5, markerfacecolor=face, label=label)
    axes.set(ylim=(0, None), xlabel="time (days)", ylabel=f"volume ({unit_of(summary)})")
    axes.spines[["top", "right"]].set_visible(False)
    if "date" in summary["scans"][0]:
        ticks = matplotlib.dates.AutoDateLocator(minticks=3, maxticks=8)
        axes.xaxis.set(major_locator=ticks, major_formatter=matplotlib.dates.ConciseDateFormatter(ticks))
        axes.set_xlabel("date")
    add_legend_above(axes)


def _times(summary: Mapping[str, Any], days: Any) -> Array:
    """Return days as positions on the axis, which are Matplotlib's numbers of dates if the scans have dates."""
    first = summary["scans"][0]
    if "date" not in first:
        return np.asarray(days)
    return np.asarray(days) + (matplotlib.dates.date2num(datetime.date.fromisoformat(first["date"])) - first["day"])


def _draw_treatment(axes: Any, summary: Mapping[str, Any]) -> None:
    first, last = summary["volumes"][0]["day"], summary["days"][-1]
    shown = [item for item in summary.get("treatments", ()) if item["end"] >= first and item["start"] <= last]
    for n, item in enumerate(shown):
        label = None if any(item["kind"] == earlier["kind"] for earlier in shown[:n]) else item["kind"]
        style = {"color": TREATMENTS[item["kind"]], "label": label}
        start, end = _times(summary, [max(item["start"], first), min(item["end"], last)])
        if item["start"] == item["end"]:
            axes.axvline(start, linewidth=1.2, alpha=0.7, **style)
        else:
            axes.axvspan(start, end, alpha=0.13, linewidth=0, **style)
    if "no_further_treatment" in summary:
        curve = summary["no_further_treatment"]["volume_curve"]
        ahead = slice(curve["days"].index(summary["scans"][-1]["day"]), None)
        times = _times(summary, curve["days"][ahead])
        axes.plot(times, curve["visible"][ahead], "--", color=GREY, label="no further treatment")
    if shown and (least := summary.get("response", {}).get("day_of_least_volume", {}).get("value")) and least <= last:
        volume = summary["response"]["least_volume"]["value"]
        axes.plot(_times(summary, least), volume, "v", color=BLUE, label="least volume")
