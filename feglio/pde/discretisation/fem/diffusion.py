"""The Crank-Nicolson half step (Eq. 43) on Q1 elements with lumped mass, one element a cell.

    (M + S) e = S c,    c' = c - 2 e,    M_ii = int w v_i dx,    S_ij = dt / 4 int grad v_i . K grad v_j dx

c and c' are the nodal concentrations before and after, and v_i the hat functions. K is in mm2/day, and dt in days. The
weight w is 1 in the brain, and the penalty outside.
"""

import functools
import math
from typing import Literal

import numpy as np

from feglio.arrays import Array, ratio
from feglio.pde.discretisation.fem.cell import closed_form_matrices
from feglio.pde.discretisation.fem.nodes import Nodes
from feglio.pde.discretisation.fem.stencil import Stencil, Stiffness
from feglio.pde.discretisation.krylov import FIT_TOLERANCE, TIGHT_TOLERANCE, Krylov, Shell, needs_entries
from feglio.pde.model.medium import Medium
from feglio.runtime.parallel import sum_over_ranks
from feglio.runtime.petsc import MPI

type Operator = Literal["stencil", "assembled", "closed form"]
DEFECT_CORRECTIONS = 4  # each takes out most of what is left of the blur, on all but the finest scale
UNFELT_PENALTY = 1e-9  # below it, the fictitious domain changes the brain by less than single precision does


class FiniteElements:
    """The `Discretisation` by Q1 elements on a penalised box.

    The stencil gives way to the assembled matrix when a preconditioner needs entries. The default preconditioner is the
    mass alone. The load and every Krylov vector then carry no net mass, so a half step conserves mass at any tolerance.
    """

    def __init__(
        self,
        medium: Medium,
        comm: MPI.Intracomm,
        operator: Operator = "stencil",
        tolerance: float = FIT_TOLERANCE,
        within: Array | None = None,
    ) -> None:
        """Given a mask `within` that holds the brain, the stencil stores only the nodes of the mask's cells."""
        self.medium, self.comm = medium, comm
        assembles = operator == "assembled" or needs_entries()
        self.nodes = Nodes(medium.box, comm, None if assembles or medium.penalty > UNFELT_PENALTY else within)
        self.from_grid, self.to_grid = self.nodes.from_grid, self.nodes.to_grid
        self.axes, self.planes = self.nodes.axes, self.nodes.own_cells
        self.mass = self.nodes.from_cells(medium.weight(self.planes))
        self._brain = medium.brain[self.planes].ravel()
        self._tissue = self.nodes.from_cells(self._brain)
        self.living = (self._tissue > 0).astype(np.float32)
        self.mass *= medium.box.cell_volume
        self.stencil = Stencil(self.nodes, isotropic=all(len(term) == 1 for term in medium.terms.values()))
        self._operator = operator
        self.krylov = Krylov(
            self.nodes.size, comm, min(tolerance, TIGHT_TOLERANCE) if operator == "assembled" else tolerance
        )
        self._mass_matrix = self.krylov.diagonal_matrix(self.mass)
        self._shell = Shell(np.positive)
        self._matrix = self._shell.as_matrix(self.nodes.size, comm)
        self._active: _HalfStep | None = None
        self._latest: _HalfStep | None = None
        self.assembled = None
        if assembles:
            from feglio.pde.discretisation.fem.assembled import Assembled

            self.assembled = Assembled(medium, self.nodes, self.mass, self.krylov)
        else:
            self.krylov.use(self._matrix, self._mass_matrix)
        self.storage: type = np.float64 if self.assembled else np.float32

    @functools.cached_property
    def terms(self) -> list[Stiffness]:
        """Return the stiffness of each term of K. A fit to one scan needs none."""
        matrices = _cell_matrices(self.medium.box.spacing, self._operator)
        return [self.stencil.stiffness(self.medium, name, matrices) for name in self.medium.terms]

    @functools.cached_property
    def inverse_mass(self) -> Array:
        return (1 / self.mass).astype(np.float32)

    @functools.cached_property
    def row_bounds(self) -> Array:
        """Return Gershgorin's bounds of each term's stiffness over the mass. No eigenvalue exceeds the largest."""
        return np.array([self.stencil.row_bounds(term) * self.inverse_mass for term in self.terms])

    def assemble(self) -> None:
        _ = self.terms

    def half_step(self, coefficients: Array) -> "_HalfStep":
        if self._latest is None or not np.array_equal(coefficients, self._latest.coefficients):
            self._latest = _HalfStep(self, coefficients)
        return self._latest

    def stiffness(self, term: int, state: Array) -> Array:
        if self.assembled:
            return self.assembled.stiffness(term, state)
        return self.stencil.product(self.terms[term], state, np.empty(self.nodes.size))

    def sensitivity(self, left: Array, right: Array) -> Array:
        """Return d(left' S right) / dK for each packed component of K in each cell, on a single rank."""
        shape = self.medium.box.shape
        corners = [tuple(slice(at, at + n) for at, n in zip(corner, shape)) for corner in np.ndindex((2,) * len(shape))]
        grids = (self.to_grid(state).reshape(self.nodes.shape) for state in (left, right))
        left, right = (np.array([grid[corner].ravel() for corner in corners]) for grid in grids)
        matrices = _cell_matrices(self.medium.box.spacing, self._operator)
        return np.array([np.einsum("ac,ac->c", left, matrix @ right) for matrix in matrices])

    def means(self, state: Array) -> Array:
        return self.nodes.to_cells(state)

    def means_adjoint(self, cells: Array) -> Array:
        return self.nodes.from_cells(cells)

    def state_from(self, cells: Array) -> Array:
        """Return a state with these cell means.

        Averaging cells to nodes blurs, so the defect in the cell means is averaged in a few more times.
        """
        state = ratio(self.nodes.from_cells(self._brain * cells), self._tissue)
        amount = sum_over_ranks(self.comm, self._tissue @ state.astype(float))
        for _ in range(DEFECT_CORRECTIONS):
            state += ratio(self.nodes.from_cells(self._brain * (cells - self.means(state))), self._tissue)
        state = state.clip(0, 1).astype(float)
        room = state * (1 - state)  # what clipping gained or lost is made good within the front
        return state + room * ratio(
            amount - sum_over_ranks(self.comm, self._tissue @ state), sum_over_ranks(self.comm, self._tissue @ room)
        )

    def solve(self, step: "_HalfStep", state: Array, source: Array | None, guess: Array | None) -> Array:
        """Return the e of (M + S) e = S state + source, by the KSP. A `guess` at e is overwritten."""
        if self._active is not step:
            self._active = step
            self._shell.product = functools.partial(self.stencil.product, step.matrix, mass=self.mass)
            if self.assembled:
                self.assembled.use(step.coefficients)
        if self.assembled:
            return self.assembled.change(state, source)
        if guess is None or not self.krylov.natural:
            guess = None
            load = self.stencil.product(step.matrix, state, self.krylov.load.array_w)
        else:
            load = self.stencil.product(step.matrix, state, self.krylov.load.array_w, self.mass, guess)
        if source is not None:
            load += source
        if guess is None:
            return self.krylov.solve().copy()
        guess += self.krylov.solve(math.sqrt(sum_over_ranks(self.comm, guess @ guess) * self.medium.box.cell_volume))
        return guess

    def close(self) -> None:
        self._active, self._latest, self._shell.product = None, None, np.positive
        self.krylov.close()
        self._matrix.destroy()
        self._mass_matrix.destroy()
        if self.assembled:
            self.assembled.close()


def _cell_matrices(spacing: tuple[float, ...], operator: Operator) -> Array:
    if operator == "closed form":
        return closed_form_matrices(spacing)
    from feglio.pde.discretisation.fem.forms import cell_matrices

    return cell_matrices(spacing)


class _HalfStep:
    def __init__(self, elements: FiniteElements, coefficients: Array) -> None:
        self.elements, self.coefficients = elements, coefficients
        self.matrix = elements.stencil.combined(coefficients, elements.terms)

    def change(self, state: Array, source: Array | None = None, guess: Array | None = None) -> Array:
        if state.dtype == np.float64:
            return self.elements.solve(self, state, source, guess)
        elements = self.elements
        return elements.stencil.polynomial(self.matrix, elements.inverse_mass, self._inverse_series, state, source)

    @functools.cached_property
    def _inverse_series(self) -> list[float]:
        """Return the coefficients of a polynomial near 1 / (1 + z) on the spectrum of S / M, and exact at 0.

        The polynomial replaces the Krylov solve in Hessians, which only shape the Newton steps and the covariance.
        """
        elements = self.elements
        largest = float((self.coefficients.astype(np.float32) @ elements.row_bounds).max())
        if elements.comm.size > 1:
            largest = elements.comm.allreduce(largest, MPI.MAX)
        spectrum = max(largest, 1e-3)
        rate = (math.sqrt(1 + spectrum) - 1) / (math.sqrt(1 + spectrum) + 1)
        degree = max(math.ceil(math.log(0.03) / math.log(rate)) - 1, 1)
        z = spectrum * (1 - np.cos(np.pi * np.arange(degree + 1) / degree)) / 2
        return [float(term) for term in np.polynomial.polynomial.polyfit(z, 1 / (1 + z), degree)]
