"""Phrases that the console and the report share."""

from typing import Any


def milestone(entry: dict[str, Any], last_day: float) -> str:
    """A day of the response, with its interval. None lies beyond the forecast."""

    def day(value: float | None) -> str:
        return f"after day {last_day:.10g}" if value is None else f"day {value:.0f}"

    low, high = entry.get("interval", (None, None))
    return day(entry["value"]) + ("" if low is None else f" (90%: {day(low)} to {day(high)})")
