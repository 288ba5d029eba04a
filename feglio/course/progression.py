"""Progression by RANO 2.0, as a first passage of the volume over a threshold.

    progression:  V(t) >= max(1.4 V_least, measurable),        chance(t) = max over s <= t of P(progression on s)

V is the volume in mL that a scan would measure, and V_least the least since the baseline. A lesion that is too small to
measure must grow by 5 mm as well. P is a share of the sampled courses. Nobody is scanned daily, so a rise that soon
passes counts for little.
"""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from feglio.arrays import Array, ratio

RISE = {3: 1.4, 2: 1.25}  # by dimension: of a volume, and of the area in a slice, as in RANO 2.0
MEASURABLE = {3: 0.5, 2: 25 * math.pi}  # by dimension, in mL or mm2: 10 mm across in each direction
# RANO 2.0 has a lesion that is not measurable grow by 5 mm as well. That fades out by 11 mm, so no size is a cliff.
LEAST_GROWTH, FADED = 0.5, 1.1  # as shares of the measurable 10 mm


class Courses(NamedTuple):
    """Volumes with a row for each of the `days` and a column for each likely course. All agree up to the last scan."""

    days: Array
    trend: Array
    """Volumes by growth and treatment alone."""
    scanned: Array
    """Volumes on a scan: with the wander, the jumps, the swelling and the scan's error."""
    baseline: Array
    """The same with another error of the scan, for a baseline that is still to be taken."""

    @classmethod
    def without_noise(cls, days: Array, volumes: Array) -> "Courses":
        return cls(days, volumes, volumes, volumes)


def threshold_over(least: Any, dimension: int) -> Any:
    """Return the volume that is progression, after that `least` one."""
    width = (least / MEASURABLE[dimension]) ** (1 / dimension)
    grown = width + LEAST_GROWTH * np.clip((FADED - width) / (FADED - 1), 0, 1)
    return np.maximum(RISE[dimension] * least, MEASURABLE[dimension] * np.maximum(grown, 1) ** dimension)


@dataclass(frozen=True)
class Milestones:
    """The milestones of many courses, from the day `since` on. A milestone that never comes has an infinite day."""

    since: float
    least_volumes: Array
    """The least volume of each trend before progression."""
    least_days: Array
    progression_days: Array
    """Equally likely days on which the scans first show progression, in their order."""
    days: Array
    by_noise: Array
    """On each of the `days`, the share of the scans that show progression whose trend has not progressed."""
    threshold: float
    """The median volume that is progression, on the last scan's day or on a later baseline's."""

    @classmethod
    def of(cls, courses: Courses, since: float, last_scan: float, dimension: int) -> "Milestones":
        """Find the milestones. Nothing after a progression moves the day of that progression."""
        days, trend = _logs_from(since, courses.days, courses.trend)
        least, each = np.minimum.accumulate(trend), np.arange(trend.shape[1])
        growth_days, row = _first_crossing(days, trend, _log_thresholds(least, dimension))
        lowest = (trend == least[row, each]).argmax(axis=0)

        # The baseline is what its own scan measures, and it falls as far as the trend does.
        baseline = _logs_from(since, courses.days, courses.baseline, 2)[1][0]
        limits = _log_thresholds(least + baseline - trend[0], dimension)
        excess = _logs_from(since, courses.days, courses.scanned)[1] - limits
        by_noise = ratio(((excess >= 0) & (days[:, None] < growth_days)).mean(axis=1), (excess >= 0).mean(axis=1))
        excess = np.sort(excess, axis=1)[:, ::-1]
        excess[0] = np.minimum(excess[0], 0)
        now = min(int(np.searchsorted(days, last_scan)), days.size - 1)
        return cls(
            since,
            np.exp(least[row, each]),
            np.where(lowest < days.size - 1, days[lowest], np.inf),
            _first_crossing(days, excess, np.zeros_like(excess))[0],
            days,
            by_noise,
            float(np.exp(np.median(limits[now]))),
        )

    def followed_by(self, later: "Milestones", start: float, share: float) -> "Milestones":
        """Return these until a plan's `start`, and the `later` ones for the courses that have not progressed by then.

        Only that `share` of the courses is scanned before the plan.
        """
        early = self.progression_days[self.progression_days < start]
        early = _evenly(early, round(share * early.size))
        found = np.concatenate([early, _evenly(later.progression_days, self.progression_days.size - early.size)])
        days, before = np.union1d(self.days, later.days), early.size / found.size
        noise = share * self.chances_by_noise(np.minimum(days, start))
        noise += (1 - before) * later.chances_by_noise(days)
        usual = self if before > 0.5 else later
        return replace(usual, progression_days=found, days=days, by_noise=ratio(noise, _share_by(days, found)))

    def day_of_chance(self, chance: float) -> float:
        """Return the day by which that share of the courses has progressed."""
        return float(np.quantile(self.progression_days, chance, method="nearest"))

    def chances(self, days: Array) -> Array:
        """Return the chance of progression by each of these days."""
        return _share_by(days, self.progression_days)

    def chances_by_noise(self, days: Array) -> Array:
        """Return the part of the chance of progression that no growth explains."""
        return self.chances(days) * np.interp(days, self.days, self.by_noise)

    def summary(self, last_day: float) -> dict[str, Any]:
        """Return each milestone's median and 90% interval. A day beyond `last_day` is None."""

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


def _log_thresholds(least: Array, dimension: int) -> Array:
    """Return `threshold_over` in logarithms, where all but the smallest tumours need only a sum."""
    limits, small = least + math.log(RISE[dimension]), least < math.log(MEASURABLE[dimension] * FADED**dimension)
    limits[small] = np.log(threshold_over(np.exp(least[small]), dimension))
    return limits


def _logs_from(since: float, days: Array, volumes: Array, rows: int | None = None) -> tuple[Array, Array]:
    """Return the days from `since` on, and the logarithms of the volumes on all such days or on the first `rows`."""
    first = int(np.searchsorted(days, since, "right"))
    logs = np.log(np.maximum(volumes[first - 1 :][:rows], 1e-9))
    logs[0] += (since - days[first - 1]) / (days[first] - days[first - 1]) * (logs[1] - logs[0])
    return np.array([since, *days[first:]]), logs


def _first_crossing(days: Array, values: Array, limits: Array) -> tuple[Array, Array]:
    """Return the day on which each column first reaches its limit, and the row of that, or else the last row."""
    risen, each = values >= limits, np.arange(values.shape[1])
    risen[0] = False
    row = np.where(crossed := risen.any(axis=0), risen.argmax(axis=0), days.size - 1)
    below, above = values[row - 1, each], values[row, each]
    part = np.clip((limits[row, each] - below) / np.maximum(above - below, 1e-12), 1e-6, 1)
    return np.where(crossed, days[row - 1] + part * (days[row] - days[row - 1]), np.inf), row


def _evenly(ordered: Array, count: int) -> Array:
    return ordered[((np.arange(count) + 0.5) * ordered.size / max(count, 1)).astype(int)]


def _share_by(days: Array, events: Array) -> Array:
    return np.searchsorted(events, days, "right") / events.size
