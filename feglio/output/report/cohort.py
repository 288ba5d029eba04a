"""One page for a whole cohort: its table, every course in small, the spread of the rates, and the failures."""

import urllib.parse
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter

from feglio.output.figures.axes import embed_figure
from feglio.output.figures.course import TREATMENTS
from feglio.output.figures.marks import BLUE, GREY
from feglio.output.figures.words import format_number, unit_of
from feglio.output.report import html
from feglio.output.report.page import NAMES
from feglio.pde.model.rates import CHEMOSENSITIVITY, DAYS_A_YEAR, UNITS

WIDTH, HEIGHT, POINTS = 160, 60, 40  # of a small curve
COLUMNS = {
    "scans": "Scans",
    "last_scan_day": "Last scan's day",
    "observed_volume": "Volume on that scan",
    "invisible_volume": "Invisible volume",
    "radial_speed": "Growth of the radius (mm a year)",
    "front_speed": "Front speed (mm a year)",
    "target_uniform_volume": "Uniform target",
    "target_coverage_volume": "Model's target, by coverage",
    "forecast_day": "Forecast's day",
    "forecast_volume": "Volume on that day",
    "chance_of_next_progression": "Chance of progression by then",
    "already_progressed": "Progressed already",
    "day_of_progression": "Day of progression",
}


def sketch_course(summary: Mapping[str, Any]) -> dict[str, Any] | None:
    """Return a result's course in the coordinates of a small picture, or None if it has only one day."""
    curve, scans = summary["volume_curve"], summary["scans"]
    first, last = curve["days"][0], curve["days"][-1]
    if first == last:
        return None
    days = np.linspace(first, last, POINTS)
    low, median, high = (
        np.interp(days, curve["days"], curve.get(f"visible{end}", curve["visible"])) for end in ("_low", "", "_high")
    )
    largest = max(scan["observed_volume"] for scan in scans)
    top = 1.1 * max(*np.minimum(high, 2 * median.max()), largest, 1e-9)

    def across(day: float) -> float:
        return round(4 + (WIDTH - 8) * min(max((day - first) / (last - first or 1), 0), 1), 1)

    def point(day: float, volume: float) -> tuple[float, float]:
        return across(day), round(HEIGHT * (1 - float(volume) / top), 1)

    def line(days: Any, volumes: Any) -> str:
        return " ".join("{},{}".format(*point(float(day), volume)) for day, volume in zip(days, volumes))

    return {
        "band": line([*days, *days[::-1]], [*low, *high[::-1]]),
        "median": line(days, median),
        "scans": [point(scan["day"], scan["observed_volume"]) for scan in scans],
        "treatments": [
            (across(item["start"]), max(across(item["end"]) - across(item["start"]), 1), TREATMENTS[item["kind"]])
            for item in summary.get("treatments", ())
            if item["end"] >= first and item["start"] <= last
        ],
        "caption": f"{(last - first) / DAYS_A_YEAR:.1f} years; 0 to {format_number(top)} {unit_of(summary)}",
    }


def write(
    rows: Sequence[dict[str, Any]], sketches: Sequence[Any], notes: list[str], warnings: list[str], folder: Path
) -> None:
    """Write the page. A patient with no result has no sketch."""
    links = [f"./{urllib.parse.quote(row['folder'])}/{html.FILE}" if "folder" in row else None for row in rows]
    rates = _plot_rates(rows)
    rows = [row | {"front_speed": None} if "radial_speed" in row else row for row in rows]  # as its own page has it
    html.write(
        "cohort.html",
        folder,
        patients=list(zip(rows, links, sketches)),
        failures=[row for row in rows if row["status"] != "done"],
        columns={key: title for key, title in COLUMNS.items() if any(_has(row, key) for row in rows)},
        rates=rates and embed_figure(rates),
        size=(WIDTH, HEIGHT),
        notes=notes,
        warnings=warnings,
    )


def _has(row: Mapping[str, Any], key: str) -> bool:
    """Tell whether a column applies to a row. A progression that lies beyond the days followed has no day."""
    return row.get(key) is not None or (key == "day_of_progression" and key in row)


def _plot_rates(rows: Sequence[dict[str, Any]]) -> Figure | None:
    """Return a strip for each estimated rate, with a dot for each patient. Each drug has a strip of its own."""
    values: dict[str, list[float]] = {}
    for name, unit in UNITS.items():
        for row in rows:
            is_repeated = name == "front_speed" and ("radial_speed" in row or "wave_speed" in row)
            if f"{name}_low" in row and row[name] > 0 and not is_repeated:
                drugs = f" to {row['drugs']}".replace("$", "") if name == CHEMOSENSITIVITY and "drugs" in row else ""
                values.setdefault(f"{NAMES[name]}{drugs} ({unit})", []).append(row[name])
    if not values:
        return None
    figure = Figure((6.4, 0.3 + 0.95 * len(values)), layout="constrained")
    for axes, (name, found) in zip(figure.subplots(len(values), squeeze=False)[:, 0], values.items()):
        axes.plot(found, np.random.default_rng(0).uniform(-1, 1, len(found)), "o", color=BLUE, alpha=0.5, ms=4)
        axes.axvline(median := float(np.median(found)), color=GREY)
        axes.set(xscale="log", xlim=(min(found) / 2, max(found) * 2), ylim=(-1.6, 1.6), yticks=[])
        axes.xaxis.set(
            major_locator=LogLocator(subs=(1, 2, 5)), major_formatter="{x:g}", minor_formatter=NullFormatter()
        )
        axes.set_title(f"{name}: median {median:.3g} of {len(found)}", size=9, loc="left")
        axes.spines[["top", "right", "left"]].set_visible(False)
    return figure
