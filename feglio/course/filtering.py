"""A Rao-Blackwellised particle filter, which weighs a population's tumours by the scans.

    weight = sum over jump j and error e of  P(j) P(e) N(y; m, P + Q_j + R_e)
    m <- m + G (y - m),    P <- (1 - G) (P + Q_j),    G = (P + Q_j) / (P + Q_j + R_e)

Each particle is a tumour's traits and speed. Given those, the radius is normal with the mean m in mm and the variance P
in mm2, and Kalman's gain G updates both by the scan's radius y. Q_j is the variance of a jump or of none, and R_e that
of a usual or a gross error. j and e are summed over before they are drawn, so a wild scan leaves many particles alive.
"""

import itertools
import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from feglio.arrays import Array
from feglio.course import randomness
from feglio.course.history import SURE_SHRINKAGE, History, Size
from feglio.course.population import SPEED, Population
from feglio.course.tumours import LARGEST_RADIUS, SMALLEST_RADIUS, Tumours

PARTICLES = 16_000  # tumours; a median is then good to about 1% of the volume
SEED = 0  # fixed, so that a case always gives the same course
MOST_DAYS_A_STEP = 21.0  # days: under a cycle of any drug
FEWEST_STEPS_A_GAP, MOST_STEPS_A_GAP = 2, 48  # between two scans
LEAST_EXPONENT = -40.0  # of a normal density, which keeps it clear of single precision's slow subnormal numbers
MOMENT = 1e-3  # days that surgery takes


def steps_between(days: Array, history: History) -> list[float]:
    """Return the given days, and a moment for each operation in between."""
    cuts = (each.day + offset for each in history.removals if days[0] <= each.day < days[-1] for offset in (0, MOMENT))
    return sorted({*days.tolist(), *(day for day in cuts if day < days[-1])})


def advance(tumours: Tumours, history: History, start: float, end: float, random: np.random.Generator) -> Array:
    """Treat and grow over one step. Return the variance that each radius gains, but for swelling and jumps."""
    variance = randomness.wander_variance(tumours, end - start)
    for removal in history.removals:
        if start <= removal.day < end:
            mean, deviation = randomness.share_left_by_surgery(removal, history.dimension)
            variance += (deviation * tumours.radius) ** 2
            tumours.operate(mean * tumours.radius)
    middle = (start + end) / 2  # each dose acts at the nearer end of its step
    tumours.treat(dose for dose in history.doses if start <= dose.day < middle)
    tumours.grow(end - start, random)
    tumours.treat(dose for dose in history.doses if middle <= dose.day < end)
    return variance


class _Leg(NamedTuple):
    """A leg holds the way from one scan to the next. `means` and `variances` have each tumour's radius on each day."""

    days: list[float]
    means: list[Array]
    variances: list[Array]
    parents: Array
    """The tumours that the later scan kept."""
    jump_variances: Array
    """The variance Q_j that any jump added to each of the `parents`."""


@dataclass(eq=False)
class Filter:
    """The filter weighs tumours by one scan after another.

    After `run`, the `tumours` are equally likely on the last scan's day.
    """

    population: Population
    history: History
    count: int = PARTICLES
    remember: bool = True
    """Whether the way that each tumour came is kept, for `past`."""
    log_evidence: float = 0.0
    """The logarithm of the likelihood of all scans but the first."""
    speed_moments: list[tuple[float, float]] = field(default_factory=list)
    """The mean and the mean square of the speed's scores after each scan."""
    _legs: list[_Leg] = field(default_factory=list)

    def run(self) -> "Filter":
        history, first = self.history, self.history.sizes[0]
        self._random = np.random.default_rng(SEED)
        self.tumours = Tumours(self.population, self.count, first.radius, history.dimension)
        if any(each.day < first.day for each in history.removals):
            self.tumours.operate(self.tumours.radius)
        if history.doses and history.doses[0].day < first.day:  # they set the shares of cells, whatever its size was
            for start, end in itertools.pairwise(self._days(history.doses[0].day, first.day)):
                advance(self.tumours, history, start, end, self._random)
                self.tumours.move_to(np.full(self.count, first.radius))
            self.tumours.transformed[:] = False
        kinds = np.searchsorted(np.cumsum(randomness.ERROR_CHANCES)[:-1], self._random.random(self.count))
        self._variance = randomness.error_variances(self.tumours)[kinds, np.arange(self.count)]
        for earlier, later in itertools.pairwise(history.sizes):
            # No untreated glioblastoma shrinks, whatever the record says. The surer the shrinkage, the fewer stay fast.
            lost = 1 - history.volume(later.radius) / max(history.volume(earlier.radius), 1e-9)
            self.tumours.fast = self.tumours.fast * (np.arange(self.count) % 100 >= 100 * (lost / SURE_SHRINKAGE - 0.5))
            self._go_to(later, earlier.day)
        spread = np.sqrt(self._variance) * self._random.standard_normal(self.count, np.float32)
        self.tumours.move_to(self.tumours.radius + spread)
        return self

    def past(self, which: Array) -> tuple[list[float], Array]:
        """Return the days up to the last scan's, and on each the radius of these tumours, drawn backward from their
        last.
        """
        random = np.random.default_rng(1)
        days, rows = [self.history.last_day], [self.tumours.radius[which]]
        for leg in reversed(self._legs):
            elapsed = (np.array(leg.days) - leg.days[0]) / (leg.days[-1] - leg.days[0])
            by_jumps, which = np.outer(elapsed, leg.jump_variances[which]), leg.parents[which]
            means = [mean[which] for mean in leg.means]
            variances = [variance[which] + more for variance, more in zip(leg.variances, by_jumps)]
            for n in reversed(range(len(leg.days) - 1)):
                pull = variances[n] / variances[n + 1]
                spread = np.sqrt(variances[n] * np.maximum(1 - pull, 0)) * random.standard_normal(len(which))
                rows.append(
                    np.clip(means[n] + pull * (rows[-1] - means[n + 1]) + spread, SMALLEST_RADIUS, LARGEST_RADIUS)
                )
                days.append(leg.days[n])
        return days[::-1], np.array(rows[::-1], np.float32)

    def _days(self, start: float, end: float) -> list[float]:
        steps = min(max(math.ceil((end - start) / MOST_DAYS_A_STEP), FEWEST_STEPS_A_GAP), MOST_STEPS_A_GAP)
        return steps_between(np.linspace(start, end, steps + 1), self.history)

    def _go_to(self, scan: Size, since: float) -> None:
        tumours, random, days = self.tumours, self._random, self._days(since, scan.day)
        means, variances = [tumours.radius], [self._variance]
        for start, end in itertools.pairwise(days):
            variances.append(variances[-1] + advance(tumours, self.history, start, end, random))
            variances[-1] += randomness.swelling_variance(tumours, self.history, start, end)
            means.append(tumours.radius)

        # The ways to this scan have an axis for a jump or none, one for the kinds of error, and one for the tumours.
        jump_chance, jump_variance = randomness.jumps(tumours, scan.day - since)
        own = np.array([variances[-1], variances[-1] + jump_variance])
        total = own[:, None] + randomness.error_variances(tumours)
        chances = np.array([1 - jump_chance, jump_chance])[:, None] * randomness.ERROR_CHANCES[:, None]
        miss = scan.radius - tumours.radius
        exponents = np.maximum(-0.5 * miss * miss / total, LEAST_EXPONENT)
        density = chances * np.exp(exponents) / np.sqrt(total)
        self.log_evidence += math.log(density.sum(dtype=float) / self.count / math.sqrt(2 * math.pi))
        parents, way = _resample_systematically(density.reshape(-1, self.count), random.random())
        jumped, kind = np.divmod(way, len(randomness.ERROR_CHANCES))

        gain = own[jumped, parents] / total[jumped, kind, parents]
        self._variance = own[jumped, parents] * (1 - gain) + np.float32(1e-6)
        self.tumours = tumours.taken(parents)
        self.tumours.move_to(self.tumours.radius + gain * miss[parents])
        self.tumours.diversify(random)
        speeds = self.tumours.standard_scores[SPEED]
        self.speed_moments.append((float(speeds.mean()), float(np.mean(speeds**2))))
        if self.remember:
            self._legs.append(_Leg(days, means, variances, parents, jumped * jump_variance[parents]))


def _resample_systematically(weights: Array, offset: float) -> tuple[Array, Array]:
    """Draw as many entries as `weights` has columns, at even steps of their running sum. Return each column and row."""
    count, ends = weights.shape[1], np.cumsum(weights.sum(axis=0), dtype=float)
    draws = np.ceil(ends / ends[-1] * count - offset).astype(np.intp)  # that fall before each column's end
    columns = np.repeat(np.arange(count), np.diff(draws, prepend=0))
    left = (ends[columns] - (np.arange(count) + offset) / count * ends[-1]).astype(weights.dtype)
    rows = np.zeros(count, np.intp)
    for row in weights[:0:-1]:
        left -= row[columns]
        rows += left <= 0
    return columns, rows
