"""The chart of a tumour's volume against time, with its scans, its treatment and its band."""

import datetime
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from feglio.arrays import Array
from feglio.output.figures.marks import BLUE, GREY, ORANGE, Band, Chart, Dots, Line, Mark, Span
from feglio.output.figures.ticks import EPOCH
from feglio.output.figures.words import unit_of

FILE = "course.svg"
TREATMENTS = {"surgery": "#222222", "radiotherapy": "#b0208c", "chemotherapy": "#2a9d4b"}


def plot_course(summary: Mapping[str, Any]) -> list[Chart]:
    """Return the chart of the volume, and that of the chance of progression if the result has one."""
    charts, curve = [plot_volume(summary)], summary["volume_curve"]
    if "chance_of_progression" in curve and "intervals" in summary:
        followed = np.array(curve["days"]) >= summary["response"]["since"]
        times, chances = _times(summary, curve["days"])[followed], np.array(curve["chance_of_progression"])[followed]
        marks: list[Mark] = [Band(times, 0 * chances, 100 * chances, GREY), Line(times, 100 * chances, GREY)]
        charts.append(Chart(charts[0].across, "chance of\nprogression (%)", marks, bottom=0, top=103))
    return charts


def plot_volume(summary: Mapping[str, Any]) -> Chart:
    """Plot the volume against dates if the scans have them, and else against days."""
    curve, is_dated = summary["volume_curve"], "date" in summary["scans"][0]
    chart = Chart("date" if is_dated else "time (days)", f"volume ({unit_of(summary)})", bottom=0, is_dated=is_dated)
    times = _times(summary, curve["days"])
    for name, label, colour in (("margin", "down to 1%", ORANGE), ("visible", "visible", BLUE)):
        if name in curve:
            chart.marks.append(Line(times, curve[name], colour, f"model, {label}"))
        if f"{name}_low" in curve:
            chart.marks.append(Band(times, curve[f"{name}_low"], curve[f"{name}_high"], colour))
    chart.marks += _mark_treatment(summary)
    held_out = [scan for scan in summary.get("held_out", ()) if "observed_volume" in scan and scan["day"] is not None]
    for scans, label in ((summary["scans"], "observed"), (held_out, "held out")):
        if scans:
            days, volumes = ([scan[key] for scan in scans] for key in ("day", "observed_volume"))
            chart.marks.append(Dots(_times(summary, days), volumes, "black", label, hollow=scans is held_out))
    return chart


def _times(summary: Mapping[str, Any], days: Any) -> Array:
    """Return days as places on the axis, which count from `EPOCH` if the scans have dates."""
    first = summary["scans"][0]
    if "date" not in first:
        return np.asarray(days)
    return np.asarray(days) + ((datetime.date.fromisoformat(first["date"]) - EPOCH).days - first["day"])


def _mark_treatment(summary: Mapping[str, Any]) -> Iterator[Mark]:
    first, last = summary["volumes"][0]["day"], summary["days"][-1]
    shown = [item for item in summary.get("treatments", ()) if item["end"] >= first and item["start"] <= last]
    for n, item in enumerate(shown):
        label = "" if any(item["kind"] == earlier["kind"] for earlier in shown[:n]) else item["kind"]
        start, end = _times(summary, [max(item["start"], first), min(item["end"], last)])
        yield Span((start, end), TREATMENTS[item["kind"]], label)
    if "no_further_treatment" in summary:
        curve = summary["no_further_treatment"]["volume_curve"]
        ahead = slice(curve["days"].index(summary["scans"][-1]["day"]), None)
        times = _times(summary, curve["days"][ahead])
        yield Line(times, curve["visible"][ahead], GREY, "no further treatment", dashed=True)
    if shown and (least := summary.get("response", {}).get("day_of_least_volume", {}).get("value")) and least <= last:
        yield Dots(_times(summary, [least]), [summary["response"]["least_volume"]["value"]], BLUE, "least volume")
