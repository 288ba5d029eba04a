"""The controls of a trajectory, and the choice of the time step.

    rho dt <= GROWTH_A_STEP,    k dt / h^2 <= SPREAD_A_STEP

rho is the proliferation in 1/day, k the diffusivity of the fast tracts in mm2/day, h the cells' width in mm, and dt the
step in days. A leg is the time from one scan or map to the next. Over a leg of T days only rho T and k T matter, so
those integrals are the controls.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from feglio.arrays import Array
from feglio.pde.model.medium import Medium
from feglio.pde.model.rates import PROLIFERATION, Rates

GROWTH_A_STEP = 0.25  # rho dt; the splitting error is then below that of the mesh
SPREAD_A_STEP = 4.0  # k dt / h^2; beyond it Crank-Nicolson damps the finest scales poorly
FEWEST_STEPS = 2  # in a leg, so that even a short one has a step on each side of its middle


@dataclass
class Controls:
    """The controls are what a trajectory depends on. A direction of change, or a gradient, has the same form.

    A timeline is a row of legs, and the tumour is read off at the end of each. A first leg of no steps reads off the
    initial state. A stack of directions has one more leading axis on each array. None stands for zero.
    """

    initial: Array | None
    integrals: Array
    """Each leg has a row: its duration times rho, and then times each diffusivity."""
    shift: Array | None = None
    """Added to the logit of the concentration at the end of the first leg."""
    patches: Array | None = None
    """After the first leg, proliferation is rho (1 + patches)."""
    kinetics: Array | None = None
    """A treatment's rates, from `treatment.kinetics`."""
    damaged: Array | None = None
    """The damaged cells beside the `initial` living ones, for a trajectory that starts midway."""
    diffusivity: Array | None = None
    """In a gradient alone, if the timeline asks: the derivative by K as a field, times the first diffusivity."""

    def zero_gradient(self) -> "Controls":
        """Return a gradient of zeros for an adjoint sweep to add to."""
        kinetics = None if self.kinetics is None else np.zeros(self.kinetics.shape)
        return Controls(None, np.zeros(self.integrals.shape), kinetics=kinetics)


class Cells(NamedTuple):
    """The living and the damaged cells between two operations, or their tangent or adjoint. None stands for zero."""

    living: Array | None
    damaged: Array | None = None

    def total(self, zero: Array) -> Array:
        """Return c = u + v, which is what a scan sees."""
        if self.living is None:
            return zero
        return self.living if self.damaged is None else self.living + self.damaged

    def plus(self, load: Array) -> "Cells":
        """Return the transpose of `total`: the load is added to each part that there is."""
        return Cells(*(None if part is None else part + load.astype(part.dtype, copy=False) for part in self))


def rate_names(medium: Medium) -> list[str]:
    """Return the rates in the order of the columns of `Controls.integrals`."""
    return [PROLIFERATION, *medium.terms]


def integrals(medium: Medium, rates: Rates, days: Sequence[float]) -> Array:
    """Return each rate's integral over each leg, for a tumour that starts on the first of `days`."""
    return np.outer(np.diff(days, prepend=days[0]), [rates[name] for name in rate_names(medium)])


def step_counts(medium: Medium, rates: Rates, days: Sequence[float], time_step: float | None = None) -> list[int]:
    """Return the steps in each leg for a tumour that starts on the first of `days`."""
    if time_step is not None:
        return [math.ceil(span / time_step - 1e-9) for span in np.diff(days, prepend=days[0])]
    spread = medium.fast_diffusivity(rates) / min(medium.box.spacing) ** 2
    steps_a_day = max(rates[PROLIFERATION] / GROWTH_A_STEP, spread / SPREAD_A_STEP)
    return [0, *(max(math.ceil(span * steps_a_day - 0.1), FEWEST_STEPS) for span in np.diff(days))]
