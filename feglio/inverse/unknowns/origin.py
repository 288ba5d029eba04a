"""Three parametrisations of the initial tumour: seeds that grew, a front on the first outline, or Eq. 14.

    seeds:      c(t_0 - a / rho) = s / (1 + s),  s a sum of Gaussians
    outline:    c(t_0) = F(d / L; a)
    Gaussians:  c(t_0) = Phi p

t_0 is the first scan's day, a the age in e-foldings, and rho the proliferation in 1/day. F is a plane front, d the
signed distance from the outline in mm, and L the infiltration length in mm. The `lead` is the days from the start to
t_0, and the `shape` holds the start's parameters. Both are analytic in the unknowns, so a complex step gives their
derivatives.
"""

from dataclasses import dataclass
from enum import StrEnum
from typing import Any, Literal, Protocol

import numpy as np

from feglio.arrays import Array
from feglio.inverse.unknowns.profile import DistanceTable, Profile
from feglio.inverse.unknowns.seeds import Seeds
from feglio.pde.discretisation.protocol import Discretisation
from feglio.pde.model.rates import PROLIFERATION, RANGES, Rates, mean_diffusivity, white_matter_diffusivity

SLOWEST_CLOCK = RANGES[PROLIFERATION].lowest  # keeps an age finite when proliferation is given as 0


class Kind(StrEnum):
    """The name of an origin."""

    SEEDS = "seeds"
    OUTLINE = "outline"
    GAUSSIANS = "gaussians"


class InitialTumour(Protocol):
    """The concentration at a discretisation's points, and its derivative by the shape parameters."""

    concentration: Array

    def tangent(self, changes: Array) -> Array:
        """Return the concentration's change for one change in the parameters, or for each in a stack."""
        ...

    def adjoint(self, load: Array) -> Array:
        """Return the rank's part of the transpose of `tangent`."""
        ...


@dataclass(frozen=True)
class FromSeeds:
    """The tumour grows from seeds.

    The unknowns are the log age in e-foldings, and then each focus's level, log width and centre. The level is the log
    concentration that the seed would have at the focus's radius, under linear growth and the mean diffusivity. The data
    fix the level nearly whatever the age, width and rates, which straightens the valleys that the minimiser has to
    follow.
    """

    radii: list[float]
    """The radii of the foci on the first scan, in mm."""
    dimension: int
    kind: Literal[Kind.SEEDS] = Kind.SEEDS

    @property
    def size(self) -> int:
        return 1 + len(self.radii) * (2 + self.dimension)

    def lead(self, own: Array, rates: Rates) -> Any:
        """Return the age in e-foldings over rho, in days."""
        return np.exp(own[0]) / (rates[PROLIFERATION] + SLOWEST_CLOCK)

    def shape(self, own: Array, rates: Rates, mean_terms: Rates) -> Array:
        """Return the table of `Seeds`."""
        age = self.lead(own, rates)
        table = own[1:].reshape(-1, 2 + self.dimension).copy()
        seed_variance = np.exp(2 * table[:, 1])
        variance = seed_variance + 2 * age * mean_diffusivity(rates, mean_terms)
        table[:, 0] += np.square(self.radii) / (2 * variance) + self.dimension / 2 * np.log(variance / seed_variance)
        table[:, 0] -= rates[PROLIFERATION] * age
        return table

    def tumour(self, shape: Array, space: Discretisation, distance: DistanceTable | None) -> InitialTumour | None:
        return Seeds(shape, space)


@dataclass(frozen=True)
class FromOutline:
    """The tumour starts as a front that stands on the first scan's outer outline.

    The one unknown is its log age in e-foldings.
    """

    level: float
    kind: Literal[Kind.OUTLINE] = Kind.OUTLINE

    @property
    def size(self) -> int:
        return 1

    def lead(self, own: Array, rates: Rates) -> Any:
        return 0

    def shape(self, own: Array, rates: Rates, mean_terms: Rates) -> Array:
        """Return the logarithms of the infiltration length in white matter and of the age."""
        diffusivity = white_matter_diffusivity(rates, mean_terms) + 1e-9
        return np.array([[np.log(diffusivity / (rates[PROLIFERATION] + SLOWEST_CLOCK / 100)) / 2, own[0]]])

    def tumour(self, shape: Array, space: Discretisation, distance: DistanceTable | None) -> InitialTumour | None:
        assert distance is not None
        return Profile(self.level, shape[0], distance)


@dataclass(frozen=True)
class FromGaussians:
    """The tumour is the field `initial`, as in Eq. 14, so there is nothing more to know."""

    kind: Literal[Kind.GAUSSIANS] = Kind.GAUSSIANS

    @property
    def size(self) -> int:
        return 0

    def lead(self, own: Array, rates: Rates) -> Any:
        return 0

    def shape(self, own: Array, rates: Rates, mean_terms: Rates) -> Array:
        return np.zeros((0, 0))

    def tumour(self, shape: Array, space: Discretisation, distance: DistanceTable | None) -> InitialTumour | None:
        return None


type Origin = FromSeeds | FromOutline | FromGaussians
