"""Bayesian model averaging, and Monte Carlo paths of the radius under any treatment.

    P(h | scans) ~ P(h) p(scans | h)

h is a hypothesis, and the particle filter gives the evidence p(scans | h). Each hypothesis gets that share of the
`SAMPLES` courses. A course is smoothed backward to the first scan, and grown forward with fresh noise.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from feglio.arrays import Array
from feglio.course import randomness
from feglio.course.filtering import Filter, advance, steps_between
from feglio.course.history import History
from feglio.course.hypotheses import QUIET, Hypothesis
from feglio.course.population import SPEED, Population
from feglio.course.tumours import LARGEST_RADIUS, SMALLEST_RADIUS, Tumours
from feglio.runtime.threads import map_in_threads

SAMPLES = 4000  # courses: a band's ends are then good to a third of a centile
FIRST_STEP, STEP_GROWTH = 5.0, 0.02  # days, and the share of the time since the last scan that a later step may take
DAYS_AT_ONCE = 256  # which keeps the memory from growing with the days asked for
BAND_CENTILES = (0.05, 0.5, 0.95)


@dataclass(frozen=True)
class Paths:
    """Paths are equally likely courses. `radii` has a row for each of `days`, and a column for each course, in mm.

    A radius below 0 is a tumour that has faded from sight.
    """

    days: Array
    radii: Array
    trend: Array
    """The radii without the wander, the jumps and the swelling since the last scan, which are no growth."""
    scan_errors: Array
    """The errors that a scan of each course would make."""

    def on(self, days: Sequence[float] | Array) -> Array:
        """Return the radii on any days within their span."""
        place = np.interp(days, self.days, np.arange(self.days.size))
        before = np.minimum(place.astype(int), max(self.days.size - 2, 0))
        after, share = np.minimum(before + 1, self.days.size - 1), (place - before)[:, None]
        return self.radii[before] * (1 - share) + self.radii[after] * share

    def measured(self, days: Sequence[float] | Array) -> Array:
        """Return the 5th, 50th and 95th centile of the radius that a scan would measure, each a row."""
        parts = np.array_split(np.asarray(days), len(days) // DAYS_AT_ONCE + 1)
        return np.hstack(
            [np.quantile((self.on(own) + self.scan_errors).clip(0, LARGEST_RADIUS), BAND_CENTILES, 1) for own in parts]
        )


class Posterior:
    """Equally likely tumours, with a number for each hypothesis in proportion to P(h | scans).

    Treatment from the last scan on plays no part. Plain populations are equally likely beforehand.
    """

    def __init__(self, hypotheses: Sequence[Hypothesis | Population], history: History) -> None:
        self.history = history.treated_before(history.last_day)
        self.hypotheses = [each if isinstance(each, Hypothesis) else Hypothesis(each, 1) for each in hypotheses]
        filters = map_in_threads(self._filtered, self.hypotheses)
        self._log_weights = np.log([each.chance for each in self.hypotheses]) + [each.log_evidence for each in filters]
        self._log_weights -= np.logaddexp.reduce(self._log_weights)
        counts = np.diff(np.rint(SAMPLES * np.cumsum([0, *np.exp(self._log_weights)]))).astype(int)
        chosen = [(each, np.arange(count) * each.count // count) for each, count in zip(filters, counts) if count]
        self.groups: dict[int, Tumours] = {filters.index(each): each.tumours.taken(which) for each, which in chosen}
        """The tumours on the last scan's day, by the number of their hypothesis."""
        pasts = [each.past(which) for each, which in chosen]
        self._days, self._radii = pasts[0][0], np.hstack([radii for _, radii in pasts])

    def _filtered(self, hypothesis: Hypothesis) -> Filter:
        population = hypothesis.population
        found = Filter(population.with_traits(QUIET if hypothesis.is_steady else {}), self.history).run()
        found.tumours.population, found.tumours.is_past = population, False  # a quiet past promises no quiet future
        return found

    def weight(self, holds: Callable[[Hypothesis], bool]) -> float:
        """Return the chance, given the scans, of the hypotheses of which something holds."""
        return float(np.exp(self._log_weights) @ [holds(each) for each in self.hypotheses])

    @property
    def weights(self) -> dict[str, float]:
        """Return the chance of each population by its name, were the tumour not steady."""
        logs: dict[str, float] = {}
        for each, log_weight in zip(self.hypotheses, self._log_weights):
            if not each.is_steady:
                logs[each.population.name] = np.logaddexp(logs.get(each.population.name, -np.inf), log_weight)
        return {name: math.exp(value - np.logaddexp.reduce([*logs.values()])) for name, value in logs.items()}

    def trait(self, name: str) -> Array:
        """Return a trait's value in each tumour. The speed is that of the radius itself, on the last scan's day."""
        groups = self.groups.values()
        return np.concatenate([group.untreated_speed() if name == SPEED else group[name] for group in groups])

    @property
    def chance_of_transformation(self) -> float:
        """Return the share of the tumours that turned fast between the first scan and the last."""
        return float(np.concatenate([group.transformed for group in self.groups.values()]).mean())

    def paths(self, history: History, until: float) -> Paths:
        """Return courses from the first scan to at least that day, under the treatment of a `history`.

        The steps and their random numbers are counted from the last scan. So neither a later end nor a later treatment
        changes an earlier day.
        """
        ahead = [self.history.last_day]
        while ahead[-1] <= until:
            ahead.append(ahead[-1] + max(FIRST_STEP, STEP_GROWTH * (ahead[-1] - ahead[0])))
        days = steps_between(np.array(ahead), history)
        grown = [_grow_paths(group, history, days, number) for number, group in self.groups.items()]
        radii, trend, errors = (np.hstack(parts) for parts in zip(*grown))
        return Paths(
            np.array([*self._days, *days[1:]]), np.vstack([self._radii, radii]), np.vstack([self._radii, trend]), errors
        )


def _grow_paths(group: Tumours, history: History, days: list[float], seed: int) -> tuple[Array, Array, Array]:
    """Return the radii and their trend on each day but the first, and a scan's error for each tumour."""
    tumours, random = group.taken(np.arange(group.count)), np.random.default_rng([2, seed])
    errors = randomness.scan_errors(tumours, random)
    radii, trends, noise = [], [], np.zeros_like(tumours.radius)
    # Chance may take a radius below the smallest, and must then bring it back. A floor would push every median up.
    below, swelled = np.zeros((2, tumours.count), np.float32)
    for start, end in itertools.pairwise(days):
        before = tumours.radius
        variance = advance(tumours, history, start, end, random)
        jump_chance, jump_variance = randomness.jumps(tumours, end - start)
        jumped = np.sqrt(jump_variance) * (random.random(tumours.count) < jump_chance)
        own, swollen, jump = random.standard_normal((3, tumours.count), np.float32)
        wander = np.sqrt(variance) * own + jumped * jump
        radius = tumours.radius + below + wander
        if any(start <= removal.day < end for removal in history.removals):
            radius, wander, swelled = np.clip(radius, SMALLEST_RADIUS, before), 0, 0 * swelled
        swelling = np.sqrt(randomness.swelling_variance(tumours, history, start, end)) * swollen
        swelling -= randomness.share_subsiding(history, start, end) * swelled
        swelled = swelled + swelling
        tumours.move_to(radius + swelling)
        below, noise = np.minimum(radius + swelling - SMALLEST_RADIUS, 0), noise + wander + swelling
        radii.append(tumours.radius + below)
        trends.append(radii[-1] - noise)
    return np.array(radii), np.array(trends), errors
