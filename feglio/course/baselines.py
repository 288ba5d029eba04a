"""The naive forecasts of a size, which the model has to beat. Each knows the scans that the model knew.

    no change:  r(t) = r_last,        uniform growth:  r(t) = r_last + max(v, 0) (t - t_last - days of treatment)

r is the equivalent radius in mm, t the day, and v the slope between two earlier scans in mm a day.
"""

import itertools

import numpy as np

from feglio.course.history import History, Size
from feglio.pde.model.size import radial_speed


def nearest(history: History, day: float) -> Size:
    """Return the scan that "no change" repeats: the last, or for a day between two, the nearer."""
    return min(history.sizes, key=lambda scan: abs(scan.day - day))


def uniform_radius(history: History, day: float, lone_speed: float = 0) -> float:
    """Return the radius under uniform growth, which between two scans is the straight line.

    After the last, growth at `untreated_speed`, which any doses pause. One scan has the `lone_speed`, in mm a day.
    """
    days, radii = np.array(history.sizes).T
    if day <= history.last_day:
        return float(np.interp(day, days, radii))
    dosed = [dose.day for dose in history.doses if history.last_day <= dose.day < day]
    growing = day - history.last_day - (dosed[-1] - dosed[0] if dosed else 0)
    return float(radii[-1] + growing * (untreated_speed(history) if len(radii) > 1 else lone_speed))


def untreated_speed(history: History) -> float:
    """Return the radial speed in mm a day, between the last two scans before any dose, or else the last two.

    Shrinkage is not carried on.
    """
    first_dose = history.doses[0].day if history.doses else np.inf
    legs = [
        (earlier, later)
        for earlier, later in itertools.pairwise(history.sizes)
        if not any(earlier.day <= each.day < later.day for each in history.removals)
    ]
    if not (legs := [leg for leg in legs if leg[1].day <= first_dose] or legs):
        return 0.0
    return max(radial_speed(*zip(*legs[-1])), 0)
