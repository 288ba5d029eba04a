"""The Gaussian prior over all unknowns, which is the regularisation of Eq. 11.

    cost = (x - mean)' P (x - mean) / 2 + (ln(L / TYPICAL_LENGTH) / LENGTH_SPREAD)^2 / 2

P is diagonal for the scalars. For a field's coefficients P is a weight beta times the inverse of an exponential
covariance, or in Eq. 11 beta I. L = sqrt(k / rho) is the infiltration length in white matter, in mm.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from enum import Enum, auto

import numpy as np

from feglio.arrays import Array
from feglio.inverse.unknowns.layout import Field, Unknowns
from feglio.inverse.unknowns.origin import Kind
from feglio.inverse.unknowns.placement import Belief
from feglio.pde.model.rates import (
    LENGTH_SPREAD,
    PROLIFERATION,
    TYPICAL_LENGTH,
    front_slopes,
    white_matter_diffusivity,
    white_matter_terms,
)

CENTRING = 1000.0  # the precision of the patches' mean, over a single one's: it holds that to a thirtieth of them
HOLD = 0.02  # the standard deviation of a logarithm that is held: a twentieth of its prior's, and well conditioned


@dataclass(frozen=True)
class Strength:
    """The strength of one field's prior."""

    weight: float
    """The beta of Eq. 11, or 1 over the field's variance."""
    length: float
    """The field's correlation length, in spacings of its basis."""

    @property
    def deviation(self) -> float:
        return self.weight**-0.5


@dataclass(frozen=True)
class Gaussian:
    """A Gaussian prior costs half of (x - mean)' precision (x - mean)."""

    mean: Array
    precision: Array

    def times(self, rows: Array, values: Array) -> "Gaussian":
        """Return the Gaussian with the further belief that `rows` @ x is `values`, each give or take 1."""
        precision = self.precision + rows.T @ rows
        touched = rows.any(axis=0)
        pull = (rows.T @ (values - rows @ self.mean))[touched]
        return Gaussian(self.mean, precision).tilted(touched, -pull)

    def tilted(self, among: Array, slopes: Array) -> "Gaussian":
        """Return the Gaussian whose cost has further `slopes` by the unknowns marked in `among`."""
        tied = self.precision[among].any(axis=0)
        load = np.zeros(self.mean.size)
        mean = self.mean.copy()
        load[among] = slopes
        mean[tied] -= np.linalg.solve(self.precision[np.ix_(tied, tied)], load[tied])
        return Gaussian(mean, self.precision)

    def leading(self, size: int) -> "Gaussian":
        """Return the Gaussian of the first so many unknowns."""
        return Gaussian(self.mean[:size], self.precision[:size, :size])


class LengthPrior(Enum):
    """What the prior says of the infiltration length."""

    FREE = auto()
    """The prior says nothing, as in Eq. 11."""
    GUIDED = auto()
    """The length is a glioma's, and the scans may say more."""
    HELD = auto()
    """The length is a typical glioma's, as is the age of a front on an outline.

    The scans do not show how steep the front is, and would answer with the model's own errors. So the fit holds both
    values, and the intervals carry the prior's whole spread.
    """


class Prior:
    """In the prior each scalar has its own belief, each field is smooth, and physiology ties diffusivity to
    proliferation.
    """

    def __init__(self, unknowns: Unknowns, beliefs: Sequence[Belief], length_prior: LengthPrior) -> None:
        self.unknowns, self.length_prior = unknowns, length_prior
        self.start = np.array([belief.start for belief in beliefs])
        self.lower = np.array([belief.lower for belief in beliefs])
        self.upper = np.array([belief.upper for belief in beliefs])
        self.play = np.array([belief.play for belief in beliefs])
        self._mean = np.array([belief.mean for belief in beliefs])
        self._deviation = np.array([belief.deviation for belief in beliefs])
        self._smoothness: dict[tuple[Field, float], Array] = {}

    def gaussian(self, strengths: Mapping[Field, Strength], x: Array, *, centred: bool = True) -> Gaussian:
        """Return the prior as a Gaussian.

        The infiltration length is not linear in the log rates where K has several terms, and is linearised at x.
        """
        precision = np.diag(self._deviation**-2.0)
        for name, part in self.unknowns.field_parts.items():
            precision[part, part] = strengths[name].weight * self.shape(name, strengths[name].length, centred=centred)
        gaussian = Gaussian(self._mean, precision)
        slopes = self.length_slopes(x)
        if self.length_prior is LengthPrior.FREE:
            return gaussian
        if slopes.any():
            rates = self.unknowns.rates_at(x)
            length = math.sqrt(white_matter_diffusivity(rates, self.unknowns.mean_terms) / rates[PROLIFERATION])
            wanted = math.log(TYPICAL_LENGTH / length) + slopes[: x.size] @ x
            deviation = HOLD if self.length_prior is LengthPrior.HELD else LENGTH_SPREAD
            gaussian = gaussian.times(slopes[None] / deviation, np.array([wanted / deviation]))
        if self.length_prior is LengthPrior.HELD and len(age := self._held_rows(x)[1:]):
            gaussian = gaussian.times(age / HOLD, self._mean[[self._age]] / HOLD)
        return gaussian

    def unheld_loads(self, x: Array) -> Array:
        """Return the mixed derivatives -s_q d2J / (dx dq), of shape (held quantities, unknowns).

        J is the cost, q the value at which ln L or the front's log age is held, and s_q the standard deviation of that
        quantity's prior.
        """
        if self.length_prior is not LengthPrior.HELD:
            return np.zeros((0, x.size))
        rows = self._held_rows(x)
        return rows * np.array([[LENGTH_SPREAD], [self._deviation[self._age]]])[: len(rows)] / HOLD**2

    @property
    def _age(self) -> int:
        """Return the place of the front's age among the unknowns."""
        return len(self.unknowns.estimated)

    def _held_rows(self, x: Array) -> Array:
        rows = [self.length_slopes(x)]
        if self.unknowns.origin.kind is Kind.OUTLINE:
            rows.append(np.arange(self._mean.size) == self._age)
        return np.array(rows)

    def length_slopes(self, x: Array) -> Array:
        """Return the derivative of the logarithm of the infiltration length in white matter, by each unknown."""
        rates = self.unknowns.rates_at(x)
        slopes = np.zeros(self._mean.size)
        diffusivity = white_matter_diffusivity(rates, self.unknowns.mean_terms)
        if rates[PROLIFERATION] > 0 and diffusivity > 0:
            terms = white_matter_terms(self.unknowns.mean_terms)
            slopes[: len(self.unknowns.estimated)] = front_slopes(self.unknowns.estimated, rates, terms)[1]
        return slopes

    def shape(self, name: Field, length: float, *, centred: bool = True) -> Array:
        """Return a field's precision at a weight of 1.

        `centred` patches average 0, so an estimated rho is their mean.
        """
        basis = self.unknowns.fields[name]
        if name is Field.INITIAL:  # Eq. 11
            return np.eye(basis.size)
        if (name, length) not in self._smoothness:
            self._smoothness[name, length] = basis.precision(length * basis.lattice.spacing[0])
        centring = centred and name is Field.PATCHES and PROLIFERATION in self.unknowns.estimated
        return self._smoothness[name, length] + centring * CENTRING * np.outer(basis.averaging(), basis.averaging())
