"""What the unknowns need to know of the anatomy and the first scan, at the points of any discretisation."""

import functools
from dataclasses import dataclass

from feglio.arrays import Array
from feglio.discretisation import Discretisation
from feglio.growth.points import at_points
from feglio.inverse.unknowns.layout import Unknowns
from feglio.inverse.unknowns.origin import Kind
from feglio.model.medium import Medium
from feglio.model.observation import Observation
from feglio.model.rates import WHITE, Rates
from feglio.model.travel import outline_height


@dataclass(frozen=True)
class Samples:
    whiteness: Array
    """2 more in white matter than in grey, and 0 on average over the tumour."""
    distance: Array | None
    """The signed travel distance from the first outline, where the tumour starts from that."""


@dataclass(frozen=True)
class Sampler:
    """Distances are those that a front would travel with these diffusivities, `relative` to that of white matter."""

    medium: Medium
    first: Observation
    relative: Rates

    def at(self, space: Discretisation, unknowns: Unknowns) -> Samples:
        from_outline = unknowns.origin.kind is Kind.OUTLINE
        distance = at_points(self._distance, self.medium, space, sharpness=4) if from_outline else None
        return Samples(at_points(self.whiteness(unknowns), self.medium, space), distance)

    def whiteness(self, unknowns: Unknowns) -> Array:
        """In each of the medium's cells."""
        contrast = 1 - self.medium.grey_share
        return (self.medium.terms[WHITE][0] - unknowns.mean_terms[WHITE]) * (2 / contrast if contrast else 0)

    @functools.cached_property
    def _distance(self) -> Array:
        first, terrain = self.first, self.medium.terrain(self.relative)
        height = outline_height(first.levels[first.threshold], first.known & terrain.brain, noisy=first.censored)
        return terrain.distance(height, first.known)
