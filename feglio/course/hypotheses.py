"""The prior of a Bayesian model average: a tumour is one of a population, a steady one, or one of a given speed.

    P(steady) = STEADY_CHANCE exp(-kill / SLIGHT_KILL),    odds of a given speed = MOST_TRUST / (1 - MOST_TRUST)

kill is the log kill of the doses before the second scan. The populations share the remaining chance equally.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from feglio.course.history import History
from feglio.course.population import (
    BUILT_IN,
    DORMANT_SHARE,
    FAST_SHARE,
    JUMPS,
    OPTIONAL_TRAITS,
    RELAPSE,
    SCAN_ERROR,
    SENSITIVITY,
    SPEED,
    STEADY,
    WANDER,
    Population,
    Trait,
    name_drug_trait,
    read_built_in,
)
from feglio.course.tumours import SMALLEST_RADIUS, share_of_speed, traits_of
from feglio.pde.model.rates import CHEMOSENSITIVITY, CLEARANCE_TIME, RADIOSENSITIVITY, RANGES

STEADY_CHANCE = 0.9  # a judgement, which rules for two scans alone: more show whether the tumour keeps its speed
# A steady tumour's past. An outline that strays by a voxel in each of a hundred patches errs by a tenth of that.
QUIET = {SCAN_ERROR: Trait(0.1, 0.5), WANDER: Trait(0.1, 0.5), JUMPS: Trait(1e-3, 0)}
SLIGHT_KILL = 0.1  # of the logarithm of the living cells: about one fraction of radiation
KNOWN_SPEED = 0.3  # the standard deviation of a given speed's logarithm: half that between patients, as it too drifts
MOST_TRUST = 0.95  # in a given rate, as in a scan, of which one in twenty errs grossly


class Hypothesis(NamedTuple):
    """A population that the tumour may come from, with its relative `chance` before the scans are weighed."""

    population: Population
    chance: float
    is_given: bool = False
    """Whether the speed is centred on one that the case gives or implies."""

    @property
    def is_steady(self) -> bool:
        return self.population.name == STEADY


def steady_population() -> Population:
    """Return tumours of either grade that follow the growth model. What no rate explains is as for low grade.

    The logarithms of the speed and the radiosensitivity have their mean and variance over both built-in populations.
    The clearance time and the usual drug have the growth model's own priors.
    """
    low, high = (read_built_in(name) for name in BUILT_IN)
    traits = {FAST_SHARE: Trait((low.trait(FAST_SHARE).median + high.trait(FAST_SHARE).median) / 2, 0)}
    for name in (SPEED, RADIOSENSITIVITY):
        logs, spreads = np.array(
            [(math.log(each.trait(name).median), each.trait(name).spread) for each in (low, high)]
        ).T
        traits[name] = Trait(math.exp(logs.mean()), math.sqrt(logs.var() + np.mean(spreads**2)))
    for name, rate in (
        (CLEARANCE_TIME, CLEARANCE_TIME),
        (name_drug_trait("temozolomide", SENSITIVITY), CHEMOSENSITIVITY),
    ):
        traits[name] = Trait(RANGES[rate].typical, RANGES[rate].spread)
    return replace(low, name=STEADY).with_traits(traits)


def list_hypotheses(
    populations: Sequence[Population], history: History, speed: float | None = None
) -> list[Hypothesis]:
    """Return the hypotheses for these populations, and for a `speed` of the radius in mm a year that the case implies.

    One scan cannot contradict that speed, nor show steadiness. Several may do both.
    """
    usual = [each for each in populations if each.name != STEADY]
    if len(history.sizes) == 1:
        return [Hypothesis(_centre_on_speed(each, speed, history) if speed else each, 1, bool(speed)) for each in usual]
    # Real patients who are treated from the start keep no speed, and none of their scans could show one.
    early = [dose for dose in history.doses if dose.day < history.sizes[1].day]
    kill = sum(dose.amount * usual[0].trait(traits_of(dose.agent)[0]).median for dose in early)
    steady = STEADY_CHANCE * math.exp(-min(kill / SLIGHT_KILL, 50))
    found = [Hypothesis(each, (1 - steady) / len(usual)) for each in usual]
    found += [Hypothesis(each, steady) for each in populations if each.name == STEADY]
    if speed:
        odds = MOST_TRUST / (1 - MOST_TRUST)
        found += [Hypothesis(_centre_on_speed(each, speed, history), odds * chance, True) for each, chance, _ in found]
    return found


def _centre_on_speed(population: Population, speed: float, history: History) -> Population:
    """Return the population in which the last scan's radius would grow so many mm a year, were all its cells alive."""
    plane = speed / float(share_of_speed(np.array(max(history.sizes[-1].radius, SMALLEST_RADIUS))))
    return population.with_traits(
        {SPEED: Trait(plane, KNOWN_SPEED)}
        | {name: OPTIONAL_TRAITS[name] for name in (FAST_SHARE, DORMANT_SHARE, RELAPSE)}
    )
