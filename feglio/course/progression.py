"""When a tumour has progressed, as RANO 2.0 has it: it is measurable, and 40% larger than the least it has been."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from feglio.arrays import Array

RISE = {3: 1.4, 2: 1.25}  # by dimension: of a volume, and of the area in a slice, as in RANO 2.0
MEASURABLE = {3: 0.5, 2: 25 * math.pi}  # by dimension, in mL or mm2: 10 mm across in each direction

type Span = tuple[float, float]


@dataclass(frozen=True)
class Milestones:
    """These are the milestones of each of many courses, from the day `since` on.

    A day that a course does not reach is infinite.
    """

    since: float
    least_volumes: Array
    """These are the least volumes before the progression."""
    least_days: Array
    progression_days: Array

    @classmethod
    def of(cls, days: Array, volumes: Array, since: float, dimension: int, flares: Sequence[Span] = ()) -> "Milestones":
        """Find them in `volumes`, which has a row a day and a column a course.

        A rise within one of the `flares` counts only if it lasts until the first day after that span. Nothing else
        that follows a progression moves it.
        """
        logs = np.log(np.maximum(volumes, 1e-9))
        first = int(np.searchsorted(days, since, "right"))
        share = (since - days[first - 1]) / (days[first] - days[first - 1])
        logs = np.vstack([logs[first - 1] * (1 - share) + logs[first] * share, logs[first:]])
        days, courses = np.array([since, *days[first:]]), np.arange(logs.shape[1])

        least = np.minimum.accumulate(logs)
        limit = np.maximum(least + math.log(RISE[dimension]), math.log(MEASURABLE[dimension]))
        risen = logs >= limit
        risen[0] = False
        for start, end in flares:
            within, after = (start <= days) & (days <= end), np.flatnonzero(days > end)[:1]
            risen[within] &= (logs[after] >= limit[within]) if after.size else False
        progressed, row = risen.any(axis=0), risen.argmax(axis=0)
        row = np.where(progressed, row, days.size - 1)
        below, above = logs[row - 1, courses], logs[row, courses]
        crossing = np.clip((limit[row, courses] - below) / np.maximum(above - below, 1e-12), 0, 1)
        progression_days = np.where(progressed, days[row - 1] + crossing * (days[row] - days[row - 1]), np.inf)
        lowest = (logs == least[row, courses]).argmax(axis=0)
        least_days = np.where(lowest < days.size - 1, days[lowest], np.inf)
        return cls(since, np.exp(least[row, courses]), least_days, progression_days)

    def day_of_chance(self, chance: float) -> float:
        """Return the day by which that share of the courses has progressed."""
        return float(np.quantile(self.progression_days, chance, method="nearest"))

    def chances(self, days: Array) -> Array:
        """Return the chance of progression by each of these days."""
        return np.searchsorted(np.sort(self.progression_days), days, "right") / self.progression_days.size

    def summary(self, last_day: float) -> dict[str, Any]:
        """Return each milestone's median and 90% interval. A day is None where it lies beyond `last_day`."""

        def entry(values: Array, decimals: int, most: float) -> dict[str, Any]:
            centiles = np.quantile(values, [0.5, 0.05, 0.95], method="nearest").tolist()
            value, *interval = (round(centile, decimals) if centile <= most else None for centile in centiles)
            return {"value": value} | ({"interval": interval} if values.size > 1 else {})

        return {
            "since": self.since,
            "least_volume": entry(self.least_volumes, 3, math.inf),
            "day_of_least_volume": entry(self.least_days, 0, last_day),
            "day_of_progression": entry(self.progression_days, 0, last_day),
        }
