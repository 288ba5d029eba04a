"""The Crank-Nicolson half step (Eq. 43), as time stepping asks any discretisation of diffusion for it.

    (M + S) c' = (M - S) c,    S = dt / 4 sum_j k_j S_j

c and c' are the states before and after half of a step of dt days. M is a diagonal mass, k_j a diffusivity in mm2/day,
and S_j the stiffness of that term of K. The step is solved for e = (c - c') / 2, which is small.
"""

from typing import Protocol

from feglio.arrays import Array
from feglio.pde.model.medium import Medium
from feglio.runtime.petsc import MPI


class HalfStep(Protocol):
    """One Crank-Nicolson half step (Eq. 43), with S = sum of a_j S_j and a_j = dt k_j / 4."""

    def change(self, state: Array, source: Array | None = None, guess: Array | None = None) -> Array:
        """Return the e that solves (M + S) e = S state + source: the midpoint is state - e, and the end state - 2 e.

        A `guess` at e may be used, and overwritten. A state in single precision gets a rough answer, good to about 1%
        at the finest scales, and may be a stack with one state a row.
        """
        ...


class Discretisation(Protocol):
    """A diagonal mass M, and a symmetric stiffness S_j for each term of K, on the rank's share of a box.

    A state is a flat array over the rank's points. Some methods take a stack of states too.
    """

    medium: Medium
    comm: MPI.Intracomm
    axes: tuple[Array, ...]
    """The coordinates of a grid along each axis, in mm. The rank's points are all or some of that grid's."""
    planes: slice
    """The rank's cells along the box's first axis."""
    mass: Array
    living: Array
    """The proliferation at each point relative to rho: 1 in the brain, 0 in the fictitious domain."""
    storage: type
    """The precision in which trajectories are worth keeping."""

    def assemble(self) -> None:
        """Build the operator now, and not at the first step."""
        ...

    def half_step(self, coefficients: Array) -> HalfStep:
        """Return the half step whose S sums the terms' stiffnesses, each times its coefficient k dt / 4 in mm2."""
        ...

    def stiffness(self, term: int, state: Array) -> Array:
        """Return S_j state."""
        ...

    def sensitivity(self, left: Array, right: Array) -> Array:
        """Return the derivative of left' S right by each packed component of K in each cell."""
        ...

    def from_grid(self, values: Array) -> Array:
        """Return the state, or the stack, of flat values on the whole grid of `axes`."""
        ...

    def to_grid(self, state: Array) -> Array:
        """Return the transpose of `from_grid`."""
        ...

    def means(self, state: Array) -> Array:
        """Return the mean of a state, or of each in a stack, over each of the rank's cells, flat."""
        ...

    def means_adjoint(self, cells: Array) -> Array:
        """Return the transpose of `means`."""
        ...

    def state_from(self, cells: Array) -> Array:
        """Return a state whose means are close to the rank's flat `cells`, with the same mass."""
        ...

    def close(self) -> None:
        """Free the PETSc objects."""
        ...
