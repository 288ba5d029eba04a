"""A problem on each of the meshes that a fit uses, built when first needed."""

from collections.abc import Sequence
from enum import Enum, auto

import numpy as np

from feglio.arrays import block_mean
from feglio.discretisation import Discretisation
from feglio.inverse.evidence.misfit import Misfit
from feglio.inverse.functional import Functional
from feglio.inverse.problem import Problem
from feglio.inverse.unknowns.layout import Unknowns
from feglio.inverse.unknowns.sampling import Sampler
from feglio.model.rates import Rates, relative_to_white_matter
from feglio.spaces import Spaces, coarsening


class Mesh(Enum):
    FULL = auto()
    COARSE = auto()
    MEAN = auto()
    """The paper's preconditioner: the coarse cells, with K replaced by its mean."""


class Meshes:
    def __init__(self, problem: Problem, spaces: Spaces) -> None:
        self.problem, self.spaces = problem, spaces
        self._front: Rates | None = None
        self._spaces: dict[Mesh, Discretisation] = {}
        self._misfits: dict[Mesh, list[Misfit]] = {}
        self._sampler: Sampler | None = None

    def suit(self, front: Rates | None) -> None:
        """From now on, correct the meshes for a front of these rates, and measure distances as it would travel."""
        if front != self._front:
            self.close()
            self._front = front

    def functional(self, mesh: Mesh, unknowns: Unknowns, steps: Sequence[int]) -> Functional:
        if mesh not in self._spaces:
            self._spaces[mesh] = self._discretised(mesh)
        space = self._spaces[mesh]
        if mesh not in self._misfits:
            self._misfits[mesh] = self.problem.evidence.misfits(space)
        relative = relative_to_white_matter(self._front or self.problem.rates, unknowns.mean_terms)
        if self._sampler is None or self._sampler.relative != relative:
            self._sampler = Sampler(self.problem.medium, self.problem.observations[0], relative)
        samples = self._sampler.at(space, unknowns)
        return Functional(space, unknowns, self._misfits[mesh], self.problem.days, steps, samples)

    def close(self) -> None:
        while self._spaces:
            self._spaces.popitem()[1].close()

    def _discretised(self, mesh: Mesh) -> Discretisation:
        medium = self.problem.medium
        if mesh is Mesh.MEAN:
            from feglio.spectral.mean import MeanDiffusivity

            factor = coarsening(medium.box)
            seen = np.any([observation.visible for observation in self.problem.observations], axis=0)
            return MeanDiffusivity(medium.coarsened(factor), block_mean(seen, (factor,) * seen.ndim) > 0)
        return (self.spaces.full if mesh is Mesh.FULL else self.spaces.coarse)(medium, self._front)
