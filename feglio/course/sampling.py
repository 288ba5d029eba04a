"""A patient's likely courses: those of each population that the scans allow, grown on under any treatment."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from feglio.arrays import Array
from feglio.course import randomness
from feglio.course.filtering import Filter, advance, steps_between
from feglio.course.history import History
from feglio.course.population import DORMANT_SHARE, FAST_SHARE, OPTIONAL_TRAITS, RECOVERY_TIME, SPEED, Population, Trait
from feglio.course.tumours import LARGEST, SMALLEST, Tumours, share_of_speed
from feglio.runtime.threads import map_in_threads

SAMPLES = 4000  # courses: a band's ends are then good to a third of a centile
FIRST_STEP, STEP_GROWTH = 5.0, 0.02  # days, and the share of the time since the last scan that a later step may take
KNOWN_SPEED = 0.3  # the deviation of a given speed's logarithm: half that between patients, as it too drifts
MOST_TRUST = 0.95  # as for a scan, of which one in twenty errs grossly
BAND = (0.05, 0.5, 0.95)


@dataclass(frozen=True)
class Paths:
    """Paths are equally likely courses. `radii` has a row for each of `days`, and a column for each course, in mm.

    A radius below 0 is a tumour that has faded from sight.
    """

    days: Array
    radii: Array
    trend: Array
    """This is the radii without the wander, the jumps and the swelling since the last scan, which are no growth."""
    scan_errors: Array
    """These are the errors that a scan of each course would make."""

    def on(self, days: Sequence[float] | Array) -> Array:
        """Return the radii on any days within their span."""
        place = np.interp(days, self.days, np.arange(self.days.size))
        before = np.minimum(place.astype(int), max(self.days.size - 2, 0))
        after, share = np.minimum(before + 1, self.days.size - 1), (place - before)[:, None]
        return self.radii[before] * (1 - share) + self.radii[after] * share

    def measured(self, days: Sequence[float] | Array) -> Array:
        """Return the 5th, 50th and 95th centile of the radius that a scan would measure, each a row."""
        return np.quantile((self.on(days) + self.scan_errors).clip(0, LARGEST), BAND, axis=1)


class FittedGrowth(NamedTuple):
    """This is what the growth model's fit to several outlines says of the tumour after the last."""

    speed: float
    """This is the speed of the radius in mm a year, were all cells alive."""
    error: float
    """This is the deviation of the speed's logarithm."""
    proliferation: float
    """Living cells take the place of damaged ones at this rate, in 1/day."""

    @property
    def trust(self) -> float:
        """Return the chance that the fit is right, before the sizes are weighed.

        It halves once the error equals the drift.
        """
        return MOST_TRUST / (1 + (self.error / KNOWN_SPEED) ** 4)


class Posterior:
    """The posterior holds tumours of each population, as many as that population explains the scans.

    Treatment from the last scan on plays no part. With a `growth`, each population comes twice: as it is, and centred
    on that. The sizes then judge between the two.
    """

    def __init__(self, populations: Sequence[Population], history: History, growth: FittedGrowth | None = None) -> None:
        self.history = history.treated_before(history.last_day)
        filters = self._filtered(populations)
        evidence = np.array([each.log_evidence for each in filters])
        total = np.logaddexp.reduce(evidence)
        weights = np.exp(evidence - total)
        self.weights = dict(zip((population.name for population in populations), weights.tolist()))
        if growth:
            recovery = {RECOVERY_TIME: Trait(1 / growth.proliferation, KNOWN_SPEED)}
            centred = [centre_on_speed(each, growth.speed, history).with_traits(recovery) for each in populations]
            filters += (others := self._filtered(centred))
            odds = (
                math.log(growth.trust / (1 - growth.trust))
                + np.logaddexp.reduce([each.log_evidence for each in others])
                - total
            )
            weights = np.outer(np.exp(-np.logaddexp(0, [odds, -odds])), weights).ravel()
        self.weight_of_fit = float(weights[len(populations) :].sum())
        counts = np.diff(np.rint(SAMPLES * np.cumsum([0, *weights]))).astype(int)
        chosen = [(each, np.arange(count) * each.count // count) for each, count in zip(filters, counts) if count]
        self.groups: list[Tumours] = [each.tumours.taken(which) for each, which in chosen]
        """These are the tumours of each population on the last scan's day."""
        pasts = [each.past(which) for each, which in chosen]
        self._days, self._radii = pasts[0][0], np.hstack([radii for _, radii in pasts])

    def _filtered(self, populations: Sequence[Population]) -> list[Filter]:
        return map_in_threads(Filter.run, [Filter(population, self.history) for population in populations])

    def trait(self, name: str) -> Array:
        """Return a trait's value in each tumour. The speed is that of the radius itself, on the last scan's day."""
        return np.concatenate([group.untreated_speed() if name == SPEED else group[name] for group in self.groups])

    @property
    def chance_of_transformation(self) -> float:
        """Return the share of the tumours that turned fast between the first scan and the last."""
        return float(np.concatenate([group.transformed for group in self.groups]).mean())

    def paths(self, history: History, until: float) -> Paths:
        """Return courses from the first scan to at least that day, under the treatment of a `history`.

        The steps and their random numbers are counted from the last scan. A course is therefore the same however far
        it is followed, and up to any treatment that is added.
        """
        ahead = [self.history.last_day]
        while ahead[-1] <= until:
            ahead.append(ahead[-1] + max(FIRST_STEP, STEP_GROWTH * (ahead[-1] - ahead[0])))
        days = steps_between(np.array(ahead), history)
        grown = [_grow_paths(group, history, days, number) for number, group in enumerate(self.groups)]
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
    below = np.zeros_like(tumours.radius)
    for start, end in itertools.pairwise(days):
        before = tumours.radius
        variance = advance(tumours, history, start, end, random)
        jump_chance, jump_variance = randomness.jumps(tumours, end - start)
        jumped = np.sqrt(jump_variance) * (random.random(tumours.count) < jump_chance)
        own, swollen, jump = random.standard_normal((3, tumours.count), np.float32)
        wander = np.sqrt(variance) * own + jumped * jump
        radius = tumours.radius + below + wander
        if any(start <= removal.day < end for removal in history.removals):
            radius, wander = np.clip(radius, SMALLEST, before), 0
        swelling = np.sqrt(randomness.swelling_variance(tumours, history, start, end)) * swollen
        tumours.move_to(radius + swelling)
        below, noise = np.minimum(radius + swelling - SMALLEST, 0), noise + wander + swelling
        radii.append(tumours.radius + below)
        trends.append(radii[-1] - noise)
    return np.array(radii), np.array(trends), errors


def centre_on_speed(population: Population, speed: float, history: History) -> Population:
    """Return the population in which the last scan's radius would grow so many mm a year, were all its cells alive."""
    plane = speed / float(share_of_speed(np.array(max(history.sizes[-1].radius, SMALLEST))))
    return population.with_traits(
        {SPEED: Trait(plane, KNOWN_SPEED)} | {name: OPTIONAL_TRAITS[name] for name in (FAST_SHARE, DORMANT_SHARE)}
    )
