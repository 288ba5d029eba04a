"""The fixed fields that the unknowns need, at the points of any discretisation.

    whiteness = 2 (k_0 - mean k_0) / (k_w - k_g),        grad(d)' K grad(d) = k_white,  with d = 0 on the first outline

k_0 is the tissue's isotropic diffusivity, from k_g in grey matter to k_w in white, and the mean is over the tumour. d
is the signed travel distance in mm, K the diffusion tensor, and k_white its mean in white matter.
"""

import functools
from dataclasses import dataclass

from feglio.arrays import Array
from feglio.inverse.unknowns.layout import Unknowns
from feglio.inverse.unknowns.origin import Kind
from feglio.inverse.unknowns.profile import DistanceTable
from feglio.pde.discretisation.protocol import Discretisation
from feglio.pde.growth.points import sample_at_points
from feglio.pde.model.rates import (
    PROLIFERATION,
    WHITE,
    Rates,
    infiltration_length,
    relative_to_white_matter,
    white_matter_diffusivity,
)
from feglio.pde.model.site import Site
from feglio.pde.model.travel import outline_height

NEAREST_BRAIN = 4.0  # e-folds by which a cell's weight falls in each cell width, so a coarse node takes near brain's
TAIL_LENGTHS, LONGEST_USUAL = 15, 3.0  # so many infiltration lengths away, of at least so many mm, c is below 1e-8


@dataclass(frozen=True)
class Samples:
    """Samples are flat fields over a discretisation's points. One that the unknowns do not need is None."""

    whiteness: Array | None
    """A field that is 2 more in white matter than in grey, and 0 on average over the tumour."""
    distance: DistanceTable | None
    """The signed travel distance from the first outline, where the tumour starts from that."""


class Sampler:
    """The sampler for a front with the ratios of the given `rates`.

    The distances go far enough for a longer tail too, unless the rates are `final`.
    """

    def __init__(self, site: Site, rates: Rates, mean_terms: Rates, *, final: bool = False) -> None:
        self.medium, self.first = site.medium, site.observations[0]
        self.relative = relative_to_white_matter(rates, mean_terms)
        length = infiltration_length(rates[PROLIFERATION], white_matter_diffusivity(rates, mean_terms))
        self.limit = TAIL_LENGTHS * max(length, max(self.medium.box.spacing) if final else LONGEST_USUAL)

    def at(self, space: Discretisation, unknowns: Unknowns) -> Samples:
        distance = None
        if unknowns.origin.kind is Kind.OUTLINE:
            distance = DistanceTable.of(
                sample_at_points(self._distance, self.medium, space, NEAREST_BRAIN), space.living
            )
        by_tissue = any(basis.by_tissue for basis in unknowns.fields.values())
        return Samples(sample_at_points(self.whiteness(unknowns), self.medium, space) if by_tissue else None, distance)

    def whiteness(self, unknowns: Unknowns) -> Array:
        """Return the whiteness in each of the medium's cells."""
        contrast = 1 - self.medium.grey_share
        return (self.medium.terms[WHITE][0] - unknowns.mean_terms[WHITE]) * (2 / contrast if contrast else 0)

    @functools.cached_property
    def _distance(self) -> Array:
        first = self.first
        terrain = self.medium.terrain(self.relative)
        height = outline_height(first.levels[first.threshold], first.known & terrain.brain, noisy=first.censored)
        return terrain.distance(height, first.known, self.limit)
