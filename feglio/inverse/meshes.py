"""The hierarchy of a fit's meshes: the full one, a coarse one, and the coarse one with a mean diffusivity.

    coarse time step = 2 dt,    as    error ~ h^2 + dt^2

h is the cells' width and dt the full mesh's time step. Each mesh is built when first needed.
"""

from collections.abc import Sequence
from enum import Enum, auto

from feglio.inverse.evidence.misfit import Misfit
from feglio.inverse.functional import Functional
from feglio.inverse.problem import Problem
from feglio.inverse.unknowns.layout import Unknowns
from feglio.inverse.unknowns.sampling import Sampler, Samples
from feglio.pde.discretisation.protocol import Discretisation
from feglio.pde.growth.controls import FEWEST_STEPS
from feglio.pde.growth.spaces import Mesh, Spaces, coarsening
from feglio.pde.model.rates import Rates


class Fidelity(Enum):
    """The case's own mesh, a coarser one, or that coarser one with K replaced by its mean."""

    FULL = auto()
    COARSE = auto()
    MEAN = auto()


class Meshes:
    """A fit's meshes, which hold PETSc objects and must be closed."""

    def __init__(self, problem: Problem, spaces: Spaces) -> None:
        self.problem, self.spaces = problem, spaces
        self._front: Rates | None = None
        self._meshes: dict[Fidelity, Mesh] = {}
        self._misfits: dict[Fidelity, list[Misfit]] = {}
        self._sampler: Sampler | None = None

    def suit(self, front: Rates | None) -> None:
        """From now on, correct the meshes and measure travel distances for a `front` with the given rates."""
        if front != self._front:
            self.close()
            self._front = front

    def functional(self, fidelity: Fidelity, unknowns: Unknowns, steps: Sequence[int]) -> Functional:
        """Return the functional on one mesh. The full mesh takes so many `steps` in each leg."""
        problem = self.problem
        if fidelity not in self._meshes:
            self._meshes[fidelity] = self._built(fidelity)
        if fidelity is not Fidelity.FULL and coarsening(problem.medium.box) > 1:
            # Both errors are of second order, so cells twice as wide go with steps twice as long.
            steps = [min(count, max(-(-count // 2), FEWEST_STEPS)) for count in steps]
        timeline = self._meshes[fidelity].timeline(steps, problem.days)
        if fidelity not in self._misfits:
            self._misfits[fidelity] = problem.evidence.misfits(timeline)
        return Functional(timeline, unknowns, self._misfits[fidelity], self.samples(timeline.space, unknowns))

    def samples(self, space: Discretisation, unknowns: Unknowns) -> Samples:
        """Return the anatomy at a discretisation's points.

        The travel distance is computed once, for as long as the front keeps its shape.
        """
        problem = self.problem
        kept = self._sampler
        self._sampler = Sampler(problem.site, self._front or problem.rates, unknowns.mean_terms)
        if kept and kept.limit >= self._sampler.limit / 1.2 and kept.relative == self._sampler.relative:
            self._sampler = kept
        return self._sampler.at(space, unknowns)

    def close(self) -> None:
        while self._meshes:
            self._meshes.popitem()[1].close()

    def _built(self, fidelity: Fidelity) -> Mesh:
        media, treatment = self.problem.site.media, self.problem.site.treatment
        if fidelity is Fidelity.MEAN:
            return self.spaces.mean(media, treatment, self.problem.site.seen)
        return (self.spaces.full if fidelity is Fidelity.FULL else self.spaces.coarse)(media, treatment, self._front)
