"""Phrases that the console and the report share."""

import datetime
from typing import Any

import numpy as np

TARGETS = {"uniform": "Uniform margin", "same_volume": "Model's, same volume", "coverage": "Model's, by coverage"}
TARGETS["isoline"] = "Model's, by isoline"


def format_number(value: float) -> str:
    """Return a number with three significant digits, and without an exponent."""
    return np.format_float_positional(value, precision=3, fractional=False, trim="-")


def unit_of(summary: Any) -> str:
    """Return the unit of a result's volumes, as it is printed."""
    return summary["volume_unit"].replace("2", "²")


def name_day(summary: Any, day: float) -> str:
    """Return a day with its date, if the scans have dates."""
    first = summary["scans"][0]
    if "date" not in first:
        return f"day {day:.10g}"
    return f"{datetime.date.fromisoformat(first['date']) + datetime.timedelta(day - first['day'])} (day {day:.10g})"


def kind_of_day(summary: Any, day: float) -> str:
    """Return what a day of a result is: a scan, held out, an interpolation before the last scan, or a forecast."""
    for kind, key in (("scan", "scans"), ("held out", "held_out")):
        if any(row["day"] == day for row in summary.get(key, ())):
            return kind
    return "interpolation" if day < summary["scans"][-1]["day"] else "forecast"


def format_chance(share: float) -> str:
    """Return a chance in percent. None that is sampled is certain, so the ends read <1% and >99%."""
    return "<1%" if share < 0.01 else ">99%" if share > 0.99 else f"{share:.0%}"


def describe_progression(summary: Any) -> list[str]:
    """Return what a summary's `response` says, a sentence each."""
    response, last = summary["response"], summary["volumes"][-1]
    until, name = response.get("followed_until", summary["days"][-1]), "progression"
    lines = [
        f"Progression, counted from day {response['since']:.10g}: "
        f"{describe_milestone(response['day_of_progression'], until)}."
    ]
    if response.get("already_progressed"):
        day, name = response["day_of_progression"]["value"], "further_progression"
        lines = [
            f"The tumour has already progressed, by about day {day:.0f}, counted from day {response['since']:.10g}."
        ]
        if further := response.get("day_of_further_progression"):
            lines.append(f"Further progression, counted from the last scan: {describe_milestone(further, until)}.")
    if "intervals" in summary and f"chance_of_{name}" in last and last["day"] > summary["scans"][-1]["day"]:
        lines.append(
            f"Chance of {name.replace('_', ' ')} by day {last['day']}: {format_chance(last[f'chance_of_{name}'])}."
        )
        lines += explain_chance(summary, last)
    if due := response.get("day_of_next_scan"):
        grown = response.get("day_of_next_scan_by_growth")
        also = f", and without the noise by day {grown}" if grown else ""
        lines.append(f"As a guide to the next scan, the chance reaches 10% by day {due}{also}.")
    return lines


def pending_chance(row: Any) -> float | None:
    """Return a day's chance of the progression that is still to come, from its row of `volumes`."""
    return row.get("chance_of_further_progression", row.get("chance_of_progression"))


def explain_chance(summary: Any, row: Any) -> list[str]:
    """Return the volume that counts as progression, and how much of a day's chance may be noise."""
    response, lines = summary["response"], []
    if row["day"] <= response["since"]:
        return [f"Nothing counts before the plan's baseline, on day {response['since']:.10g}."]
    if "threshold" in response:
        about = "about " * (response["since"] > summary["scans"][-1]["day"])
        volume = f"{about}{format_number(response['threshold'])} {unit_of(summary)}"
        lines.append(f"That takes a scan of {volume}, or less if the tumour shrinks first.")
    if "chance_by_noise" in row:
        points = round(100 * row["chance_by_noise"])
        lines.append(
            f"Of that chance, {points} point{'s' * (points != 1)} may be noise: oedema, swelling or a scan's error."
            if points
            else "Next to none of that chance is noise in the scans."
        )
    return lines


def describe_milestone(entry: dict[str, Any], last_day: float) -> str:
    """Return a day of the response, with its interval. None lies beyond the last day that was followed."""

    def day(value: float | None) -> str:
        return f"after day {last_day:.0f}" if value is None else f"day {value:.0f}"

    low, high = entry.get("interval", (None, None))
    return day(entry["value"]) + ("" if low is None else f" (90%: {day(low)} to {day(high)})")


def describe_held_out(row: dict[str, Any]) -> str:
    """Return one row of scores, in a line."""
    parts = []
    if "dice" in row:
        names = ("no_change", "uniform_growth") if "dice_no_change" in row else ()
        obvious = ", ".join(f"{name.replace('_', ' ')} {row[f'dice_{name}']:.3f}" for name in names)
        parts.append(f"Dice {row['dice']:.3f} ({obvious or 'no baseline'})")
    elif "observed_volume" in row:
        parts.append(f"{row['observed_volume']:.3g} mL against the model's {row['model_volume']:.3g}")
    if "in_band" in row:
        parts[-1] += f", {'inside' if row['in_band'] else 'outside'} its band"
    if row.get("interpolation"):
        parts.append("an interpolation, and no forecast")
    elif "coverage" in row:
        shares = (f"{name.replace('_', ' ')} {share:.0%}" for name, share in row["coverage"].items())
        parts.append(f"the targets cover: {', '.join(shares)}")
    return "; ".join(parts)


def judge_population(comparison: dict[str, Any]) -> list[str]:
    """Return what the cross-validation of a learnt population shows, in three lines."""
    lines = [
        f"{name}: error {scores['error']:.3f}, {scores['in_band']:.0%} in the band, "
        f"interval score {scores['interval_score']:.2f}"
        for name, scores in (("Learnt, on unseen patients", comparison["learnt"]), ("Built in", comparison["built_in"]))
    ]
    if comparison["better"]:
        return [*lines, "It forecasts better than the built-in population."]
    return [*lines, "It does not forecast clearly better than the built-in population, so keep to that."]
