"""Monte Carlo expectation-maximisation, which learns a population from patients' histories.

    mu = (w mu_0 + sum_p m_p) / (w + n)
    sigma^2 = (w (sigma_0^2 + (mu_0 - mu)^2) + sum_p (s_p^2 + (m_p - mu)^2)) / (w + n)

mu and sigma are the mean and the standard deviation of a trait's logarithm. m_p and s_p are the same in the posterior
of patient p, of n. The start mu_0 and sigma_0 weighs as w = WEIGHT_OF_THE_START patients.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from feglio.course.filtering import Filter
from feglio.course.history import History
from feglio.course.population import FAST_SHARE, FAST_SPEED, SPEED, Population, Trait

# Of expectation and maximisation. Few patients would be overfitted by many rounds, and many patients need them.
FEWEST_ROUNDS, MOST_ROUNDS, PATIENTS_A_ROUND = 12, 36, 3
LEARNING_PARTICLES = 3000  # tumours a patient: a mean needs fewer than a band does
WEIGHT_OF_THE_START = 3.0  # patients: the fewest that show a spread, so a cohort of three counts half


def learn_population(start: Population, histories: Sequence[History], *, keep_fast_share: bool = False) -> Population:
    """Return the traits that make these histories likeliest, shrunk toward `start`.

    A patient whose scans say nothing of a trait gives back the population's own median and spread, and so changes
    neither. A trait that the scans hardly show therefore stays near its start.
    """
    population = start
    histories = [history.treated_before(history.last_day) for history in histories if len(history.sizes) > 1]
    for _ in range(min(max(len(histories) // PATIENTS_A_ROUND, FEWEST_ROUNDS), MOST_ROUNDS)):
        moments = [_log_moments(population, history) for history in histories]
        names = dict.fromkeys(name for each in moments for name in each)
        found = {
            name: _pool_moments(start.trait(name), [each[name] for each in moments if name in each]) for name in names
        }
        population = population.with_traits(found)
    return population if keep_fast_share else _learn_fast_share(population, histories)


def _learn_fast_share(population: Population, histories: Sequence[History]) -> Population:
    """Return the population with the share of fast tumours that these patients' untreated scans show.

    A record that leaves out a surgery lowers the share, which suits other records of its kind, and no built-in
    population. The start counts as a few patients, as for every trait.
    """
    start, chances = population.trait(FAST_SHARE).median, []
    for history in histories:
        treated_from = min([math.inf, *(dose.day for dose in history.doses), *(each.day for each in history.removals)])
        if len(sizes := tuple(size for size in history.sizes if size.day <= treated_from)) > 1:
            untreated = replace(history, sizes=sizes, doses=(), removals=())
            tumours = Filter(population, untreated, LEARNING_PARTICLES, remember=False).run().tumours
            chances.append(float(np.mean((tumours.fast > 0.5) & ~tumours.transformed)))
    share = (WEIGHT_OF_THE_START * start + sum(chances)) / (WEIGHT_OF_THE_START + len(chances))
    return population.with_traits({FAST_SHARE: Trait(max(share, 1e-9), 0)})


def _log_moments(population: Population, history: History) -> dict[str, tuple[float, float]]:
    """Return m_p and s_p^2 for each trait that has acted on the patient."""
    found = Filter(population, history, LEARNING_PARTICLES, remember=False).run()
    of_scores = {
        name: (standard_scores.mean(), np.mean(standard_scores**2))
        for name, standard_scores in found.tumours.standard_scores.items()
    }
    del of_scores[FAST_SPEED]  # it is the published one, since a record seldom says whether a patient had surgery
    of_scores[SPEED] = tuple(np.mean(found.speed_moments, axis=0))
    moments = {}
    for name, (mean, square) in of_scores.items():
        median, spread = population.trait(name)
        moments[name] = (math.log(median) + spread * float(mean), spread**2 * float(square - mean**2))
    return moments


def _pool_moments(start: Trait, moments: list[tuple[float, float]]) -> Trait:
    means, variances = np.array([(math.log(start.median), start.spread**2), *moments]).T
    weights = [WEIGHT_OF_THE_START, *[1] * len(moments)]
    centre = np.average(means, weights=weights)
    return Trait(math.exp(centre), math.sqrt(np.average(variances + (means - centre) ** 2, weights=weights)))
