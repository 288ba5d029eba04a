"""The course's growth and loss under each of several doses, which say where a dose map acts.

    gain = int v (1 - D) dt,        loss = int D / tau dt

The gain is in mm of radius, and the loss is that of the volume's logarithm. v is the speed in mm a day, D the damaged
share of the cells under the dose, and tau the clearance time in days. All traits are the posterior's medians.
"""

import itertools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from feglio.arrays import Array
from feglio.course.filtering import MOST_DAYS_A_STEP, advance
from feglio.course.history import Exposure
from feglio.course.population import DORMANT_SHARE, FAST_SPEED, SPEED, TRANSFORMATION_RATE, Population, Trait
from feglio.course.prognosis import Prognosis
from feglio.course.tumours import Tumours, traits_of


class LocalRates:
    """The course's median radius in mm on each of its `days` up to the prognosis's last, and two sums up to each.

    `gains` are the mm that births have added, and `losses` what clearance has taken of the volume's logarithm. Both
    have a column for each class of dose, and follow a tumour with the posterior's median traits.
    """

    def __init__(self, prognosis: Prognosis, doses: Sequence[Exposure], classes: int) -> None:
        """Each of the `doses` has one amount for all the `classes`, or one for each."""
        history, days = replace(prognosis.history, doses=tuple(doses)), prognosis.paths.days
        earlier = np.arange(min([days[0], *(dose.day for dose in doses)]), days[0], MOST_DAYS_A_STEP)
        self.days = np.concatenate([earlier, days[: np.searchsorted(days, prognosis.until) + 1]])
        self.radii = prognosis.paths.measured(self.days)[1]
        cells, random = _typical_tumours(prognosis, classes), np.random.default_rng(0)
        steps = [np.zeros((2, classes))]
        for (start, end), radius in zip(itertools.pairwise(self.days.tolist()), self.radii):
            cells.move_to(np.full(classes, radius))
            advance(cells, history, start, end, random)
            steps.append(np.array([cells.gain, cells.loss]))
        self.gains, self.losses = np.cumsum(steps, axis=0).swapaxes(0, 1)

    def between(self, sums: Array, start: float, end: float) -> Array:
        """Return by how much the `gains` or the `losses` rise from one day to another."""
        places = np.interp([start, end], self.days, np.arange(self.days.size))
        before, after = (sums[int(at)] + at % 1 * (sums[int(np.ceil(at))] - sums[int(at)]) for at in places)
        return np.maximum(after - before, 0)


def _typical_tumours(prognosis: Prognosis, count: int) -> Tumours:
    """Return so many equal tumours, with the medians of the posterior's traits."""
    posterior, groups = prognosis.posterior, prognosis.posterior.groups.values()
    names = {SPEED, FAST_SPEED, *(name for agent in prognosis.history.agents for name in traits_of(agent))}
    traits = {name: Trait(float(np.median(np.concatenate([group[name] for group in groups]))), 0) for name in names}
    traits |= dict.fromkeys((DORMANT_SHARE, TRANSFORMATION_RATE), Trait(0, 0))
    population = Population("typical", {**posterior.hypotheses[0].population.traits, **traits})
    tumours = Tumours(population, count, prognosis.history.sizes[0].radius, prognosis.history.dimension)
    tumours.fast = np.full(count, np.concatenate([group.fast for group in groups]).mean())
    return tumours
