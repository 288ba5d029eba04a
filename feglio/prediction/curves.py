"""Volume against time: the maps' own volumes on their days, and the coarse model's shape and spread between them."""

from typing import Any

import numpy as np

from feglio.prediction.course import Course
from feglio.prediction.maps import Maps
from feglio.prediction.response import milestones

NINETY = 1.6449  # standard deviations either side of a 90% interval


def volumes(maps: Maps, course: Course) -> dict[str, Any]:
    """The rows of `volumes` and the columns of `volume_curve`, for the maps' own course or an alternative to it."""
    days, spread = list(course.concentration), course.spread
    own = course is maps.course
    concentrations = [
        maps.concentration(day) if own else maps.from_mesh(course.concentration[day], day, region=course.region)
        for day in days
    ]
    curve: dict[str, list[float]] = {"days": spread.days if spread else days}
    rows = [curve["days"].index(day) for day in days]
    for name, level in course.region.levels.items():
        curve[name] = [maps.volume(values >= level) for values in concentrations]
        if spread:
            shaped = _shaped(np.array(days), np.array(curve[name]), np.array(spread.days), spread.volumes[name], rows)
            curve[name] = shaped.tolist()
        if spread and spread.log_volume_changes:
            width = np.exp(NINETY * np.minimum(spread.log_volume(name), 3))
            curve |= {f"{name}_low": (shaped / width).tolist(), f"{name}_high": (shaped * width).tolist()}
    table = [{key.replace("days", "day"): column[row] for key, column in curve.items()} for row in rows]
    return {"volumes": table, "volume_curve": curve}


def response(course: Course, curve: dict[str, list[float]], since: float) -> dict[str, Any]:
    """The milestones of the visible volume, from the day `since` on."""
    changes = course.spread.log_volume_changes.get("visible") if course.spread else None
    return milestones(np.array(curve["days"]), np.array(curve["visible"]), changes, since)


def _shaped(days: Any, exact: Any, curve_days: Any, coarse: Any, rows: list[int]) -> Any:
    """The coarse curve, scaled to pass through the exact volumes. Where those are 0 they give no scale."""
    usable = exact > 0
    shaped = (
        coarse * np.interp(curve_days, days[usable], (exact / coarse[rows])[usable]) if usable.any() else 0 * coarse
    )
    shaped[rows] = exact
    return shaped
