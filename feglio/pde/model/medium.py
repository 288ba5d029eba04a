"""The diffusion tensor of Eq. 4, on the fictitious domain of Appendix B.

    K(x) = k_w (w + g k_g / k_w) / (w + g) I + k_f T(x) + k_i I    in the brain,    K = eps k_g I    outside

w and g are a cell's shares of white and grey matter, T is the fibre tensor, and eps the penalty. The diffusivities k_w,
k_g, k_f and k_i are in mm2/day. Only Eq. 9 has k_i. With k_g / k_w fixed, K is linear in the other three.
"""

import functools
import operator
from dataclasses import dataclass, replace

import numpy as np

from feglio.arrays import Array, block_mean, bounding_window, ratio, within
from feglio.pde.model import tensors
from feglio.pde.model.box import Box
from feglio.pde.model.rates import FIBRE, ISOTROPIC, WHITE, Rates
from feglio.pde.model.travel import Terrain
from feglio.runtime.slabs import by_slabs

BRAIN_FROM = 0.5  # the white + grey of a brain voxel: the surface then keeps its place on average
PENALTY = 1e-12  # so small that what seeps through a wall stays unseen after 20 e-foldings of growth


@dataclass(frozen=True)
class Medium:
    """K = sum of k_j terms[j] on a box.

    Outside the brain the mass is weighted by eps too, or nodes on the brain's surface would carry the mass of the cells
    beyond.
    """

    box: Box
    brain: Array
    """The share of each cell that is brain."""
    terms: dict[str, Array]
    """Each diffusivity has packed tensors, or one component for a multiple of I. Each is weighted by `brain`."""
    grey_share: float
    """The ratio k_g / k_w."""
    penalty: float = PENALTY

    @classmethod
    def of_tissue(
        cls,
        box: Box,
        white: Array,
        grey: Array,
        white_grey_ratio: float,
        fibres: Array | None = None,
        *,
        isotropic_term: bool = False,
        penalty: float = PENALTY,
    ) -> "Medium":
        """Build the medium from each cell's shares of white and grey matter, and T as packed tensors of shape (6, ...)
        or (3, ...).
        """

        def mixed(white: Array, grey: Array, brain: Array) -> Array:
            return (grey / white_grey_ratio + white) / np.maximum(white + grey, BRAIN_FROM / 2) * brain

        brain = is_brain(white, grey).astype(np.float32)
        terms = {WHITE: by_slabs(mixed, white, grey, brain)[None]}
        if fibres is not None:
            terms[FIBRE] = brain * fibres
        if isotropic_term:
            terms[ISOTROPIC] = brain[None]
        return cls(box, brain, terms, 1 / white_grey_ratio, penalty)

    def weight(self, planes: slice = slice(None)) -> Array:
        """Return what the mass of each cell is multiplied by."""
        return by_slabs(lambda brain: brain + self.penalty * (1 - brain.astype(float)), self.brain[planes])

    def penalised(self, name: str, planes: slice = slice(None)) -> Array:
        """Return one term, plus the fictitious domain's share."""
        term = self.terms[name][:, planes]
        return term + self.penalty * self.grey_share * (1 - self.brain[planes]) if name == WHITE else term

    def tensors(self, name: str, planes: slice = slice(None)) -> Array:
        """Return a penalised term as packed tensors, even a multiple of I."""
        term = self.penalised(name, planes)
        return np.multiply.outer(tensors.identity(self.box.dimension), term[0]) if len(term) == 1 else term

    def diffusivity(self, rates: Rates) -> Array:
        """Return K_eps as packed tensors."""
        return np.sum([rates[name] * self.tensors(name) for name in self.terms], axis=0)

    def mean_terms(self, where: Array) -> dict[str, float]:
        """Return what a unit of each diffusivity adds to K, averaged over directions and over the brain in `where`."""
        window = bounding_window(where)
        tissue = float(self.brain[window][where[window]].sum(dtype=float))
        parts = {name: _isotropic_part(within(term, window)[:, where[window]]) for name, term in self.terms.items()}
        return {name: float(part.sum(dtype=float)) / tissue for name, part in parts.items()}

    def mean_diffusivity(self, rates: Rates) -> Array:
        """Return K in each cell's brain, averaged over directions."""

        def mean(brain: Array, *terms: Array) -> Array:
            parts = (np.float32(rates[name]) * term for name, term in zip(self.terms, terms))
            return ratio(functools.reduce(operator.iadd, parts), brain)

        return by_slabs(mean, self.brain, *map(_isotropic_part, self.terms.values()))

    def terrain(self, rates: Rates) -> Terrain:
        """Return the terrain, with K divided by the diffusivity in which `rates` are given."""
        if FIBRE in self.terms:
            relative = np.sum([np.float32(rates[name]) * self.tensors(name) for name in self.terms], axis=0)
        else:
            relative = self.mean_diffusivity(rates)[None]
        return Terrain(self.box, relative, self.brain > 0)

    def fast_diffusivity(self, rates: Rates) -> float:
        """Return the diffusivity of the fast tracts: the 90th centile, over the brain, of K's
        largest diagonal entry.
        """
        stride = max(round((self.box.cells / 2e4) ** (1 / self.box.dimension)), 1)
        sample = (slice(None, None, stride),) * self.box.dimension
        diagonal = tensors.identity(self.box.dimension) > 0
        total = np.zeros((self.box.dimension, *self.brain[sample].shape))
        for name, term in self.terms.items():
            part = term[(slice(None), *sample)]
            total += rates[name] * (part if len(part) == 1 else part[diagonal])
        inside = total.max(axis=0)[self.brain[sample] > 0]
        return float(np.percentile(inside, 90)) if inside.size else rates[WHITE]

    def without(self, cavity: Array) -> "Medium":
        """Return the medium with the cells of a `cavity` outside the brain."""
        return replace(
            self, brain=self.brain * ~cavity, terms={name: term * ~cavity for name, term in self.terms.items()}
        )

    def coarsened(self, factor: int) -> "Medium":
        """Return the medium with the means over blocks of so many cells along each axis."""
        if factor == 1:
            return self
        factors = (factor,) * self.box.dimension
        terms = {name: block_mean(term, factors) for name, term in self.terms.items()}
        return replace(self, box=self.box.coarsened(factor), brain=block_mean(self.brain, factors), terms=terms)


def is_brain(white: Array, grey: Array) -> Array:
    """Return the mask of where the two tissues' shares make up at least half."""
    return by_slabs(lambda white, grey: white + grey >= BRAIN_FROM - 1e-6, white, grey)


def _isotropic_part(term: Array) -> Array:
    return term[0] if len(term) == 1 else tensors.trace(term) / tensors.dimension_of(term)
