"""The splitting of doses into time steps, which keeps second order with any number of doses a step.

    s_start = mean over the step of S(t),    s_end = S(end) / s_start

S(t) is the share of the living cells that has survived the step's doses up to the day t. The step's two ends leave
s_start and s_end, so the living and the damaged cells both have the right integrals over the step. Steps end at each
resection, and at the first and last dose of each regimen.
"""

import functools
import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from feglio.arrays import Array
from feglio.pde.discretisation.protocol import Discretisation
from feglio.pde.growth.points import sample_at_points
from feglio.pde.model.medium import Medium
from feglio.pde.model.rates import RANGES
from feglio.pde.model.treatment import SENSITIVITIES, Dose, Survival, Treatment, living_share

CLASSES = 4096  # of exposure in a dose map, so that survival is computed for a table and not for a field
KILL_A_STEP = 0.4  # of the log survival, at a typical sensitivity


@dataclass(frozen=True)
class Stretch:
    """A stretch is a run of equal steps within a leg."""

    start: float
    end: float
    steps: int


class Therapy:
    """A therapy is a treatment on a mesh, where `spaces` has the discretisation of each stage.

    Without `own_steps`, courses take no more steps than asked for.
    """

    def __init__(self, treatment: Treatment, medium: Medium, spaces: Sequence[Discretisation], own_steps: bool) -> None:
        self.treatment, self.spaces, self._own_steps = treatment, spaces, own_steps
        self.classes = np.zeros(1, np.intp)
        """Each point's class of exposure. There is a single one if every dose is uniform."""
        tables: list[Array] = []
        for regimen in treatment.regimens:
            if not isinstance(regimen.exposure, np.ndarray):
                tables.append(np.full(self.classes.max() + 1, regimen.exposure))
                continue
            unit = float(regimen.exposure.max()) / (CLASSES - 1) or 1
            own = np.rint(sample_at_points(regimen.exposure, medium, spaces[0]) / unit).astype(np.intp)
            pairs, self.classes = np.unique(self.classes * CLASSES + own, return_inverse=True)
            tables = [*(table[pairs // CLASSES] for table in tables), pairs % CLASSES * unit]
        self.doses = sorted(
            (
                Dose(day, SENSITIVITIES.index(regimen.sensitivity), table)
                for regimen, table in zip(treatment.regimens, tables)
                for day in regimen.days
            ),
            key=lambda dose: dose.day,
        )

    def space_on(self, day: float) -> Discretisation:
        """Return the discretisation after all resections before that day."""
        return self.spaces[self.treatment.stage(day)]

    def between(self, start: float, end: float) -> list[Dose]:
        """Return the doses from `start` on, and before `end`."""
        return [dose for dose in self.doses if start <= dose.day < end]

    def stretches(self, start: float, end: float, steps: int) -> list[Stretch]:
        """Return the stretches of a leg that would take so many `steps` untreated."""
        courses = [[day for day in regimen.days if start <= day < end] for regimen in self.treatment.regimens]
        breaks = {day for days in courses if days for day in (days[0], days[-1])}
        breaks |= {each.day for each in self.treatment.resections if start <= each.day < end}
        stretches = []
        for first, last in itertools.pairwise(sorted({start, end, *breaks})):
            kill = sum(
                RANGES[regimen.sensitivity].typical * np.max(regimen.exposure) * sum(first < day < last for day in days)
                for regimen, days in zip(self.treatment.regimens, courses)
            )
            needed = max(steps * (last - first) / (end - start), self._own_steps * kill / KILL_A_STEP)
            stretches.append(Stretch(first, last, max(math.ceil(needed - 1e-6), 1)))
        return stretches

    def split(self, start: float, end: float) -> tuple[Survival, Survival] | None:
        """Return what the doses of one step leave at its start, and at its end."""
        if not (doses := self.between(start, end)):
            return None
        waits = np.diff([start, *(dose.day for dose in doses), end]) / (end - start)

        def so_far(kinetics: Array) -> Array:
            logs = np.cumsum([0 * doses[0].exposures, *(dose.log_survival(kinetics) for dose in doses)], axis=0)
            return np.exp(logs) + 1e-200

        def at_start(kinetics: Array) -> Array:
            return waits @ so_far(kinetics)

        return at_start, lambda kinetics: so_far(kinetics)[-1] / at_start(kinetics)

    def living_share(self, day: float) -> Survival | None:
        """Return the living share of the cells on the first scan's day, or None if no dose comes earlier."""
        doses = self.between(-math.inf, day)
        return functools.partial(living_share, doses, day) if doses else None
