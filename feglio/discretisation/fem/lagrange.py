"""Diffusion in any scalar Lagrange space of DOLFINx, on its own distributed mesh, with PETSc's matrices and KSP."""

from typing import Any

import numpy as np

from feglio.arrays import Array
from feglio.discretisation.fem.forms import compile_form, fem, mass_form, stiffness_form, ufl
from feglio.discretisation.krylov import STUDY_TOLERANCE, Krylov
from feglio.discretisation.protocol import FullMassStep
from feglio.runtime.petsc import PETSc

MASS_TOLERANCE = 1e-12  # of a solve with a consistent mass, which takes a few dozen iterations on any mesh


class LagrangeElements:
    """This is the part of a `Discretisation` that time stepping uses. A state holds this rank's own degrees of freedom.

    The mass of degree 1 is lumped, as on a patient's box. Any higher degree keeps the consistent mass, since its row
    sums may vanish, and lumping would cost an order. Gradients are taken by the Functions in `unknowns`.
    """

    storage: type = np.float64

    def __init__(self, space: Any, diffusivity: Any, proliferation: Any, weight: Any) -> None:
        self.space, self.comm = space, space.mesh.comm
        self.size = space.dofmap.index_map.size_local
        self.mass = self.living = np.ones(self.size)
        self._lumped, self._diffusivity = space.ufl_element().degree == 1, diffusivity
        varies = max(map(ufl.algorithms.estimate_total_polynomial_degree, (diffusivity, proliferation, weight)))
        # The rule is exact on affine cells, for a coefficient of up to the second degree.
        self._dx = dx = ufl.dx(domain=space.mesh, degree=2 * space.ufl_element().degree + min(varies, 2))
        trial, test = ufl.TrialFunction(space), ufl.TestFunction(space)
        self.stiffness_form = stiffness_form(diffusivity, trial, test, dx)
        self.mass_form = mass_form(weight, 1 if self._lumped else trial, test, dx)
        self._left, self._right = fem.Function(space), fem.Function(space)
        self._growth = mass_form(weight, proliferation, self._left, dx)
        forms = (self.stiffness_form, self.mass_form, mass_form(weight, proliferation, test, dx))
        self._forms = [compile_form(form) for form in forms]
        self._assembled_for: list[list[Array]] = [[], [], []]
        self._inputs = [(*form.coefficients(), *form.constants()) for form in forms]
        self._derivatives: dict[Any, Any] = {}
        self.unknowns: list[Any] = []
        self.krylov = Krylov(self.size, self.comm, STUDY_TOLERANCE)
        self._vector = self.krylov.load.duplicate()
        self._matrix = self._coefficient = None
        self.assemble()
        self._use(0.0)

    def assemble(self) -> None:
        """Assemble again whatever depends on a coefficient that the user has changed."""
        from dolfinx.fem.petsc import assemble_matrix

        stiffness, mass, growth = (self._has_changed(n) for n in range(3))
        if stiffness:
            self.stiffness_matrix = assemble_matrix(self._forms[0])
            self.stiffness_matrix.assemble()
        if mass and self._lumped:
            self.mass_matrix = self.krylov.diagonal_matrix(_owned_sums(self._forms[1]))
        elif mass:
            self.mass_matrix = assemble_matrix(self._forms[1])
            self.mass_matrix.assemble()
        if stiffness or mass:
            self._coefficient, self.diagonal = None, self.mass_matrix.getDiagonal().array.copy()
        if growth:
            self.proliferation = self._projected(_owned_sums(self._forms[2]))
            """This is the proliferation at each node, as the L2 projection of the coefficient."""

    def half_step(self, coefficients: Array) -> "_LagrangeHalfStep":
        return _LagrangeHalfStep(self, float(coefficients[0]))

    def sensitivity(self, left: Array, right: Array) -> Array:
        """Return the derivatives of left' S right by this rank's degrees of freedom of all `unknowns`, in a row."""
        set_owned(self._left, left)
        set_owned(self._right, right)
        energy = stiffness_form(self._diffusivity, self._right, self._left, self._dx)
        return np.concatenate([np.zeros(0), *(self._derivative("K", energy, each) for each in self.unknowns)])

    def by_proliferation(self, by_nodes: Array, unknown: Any) -> Array:
        """Carry a gradient by the proliferation at the nodes back to a Function that the coefficient depends on."""
        set_owned(self._left, self._projected(by_nodes))
        return self._derivative("rho", self._growth, unknown)

    def times(self, matrix: Any, values: Array) -> Array:
        """Return a product, as a view that the next one overwrites."""
        self.krylov.solution.array_w[:] = values
        matrix.mult(self.krylov.solution, self._vector)
        return np.asarray(self._vector.array_r)

    def solve(self, coefficient: float, load: Array, corrected: float = 0) -> Array:
        """Return the e of (M + coefficient S) e = load. It may be the correction to a guess of that size."""
        if coefficient != self._coefficient:
            self._use(coefficient)
        self.krylov.load.array_w[:] = load
        return self.krylov.solve(corrected).copy()

    def _use(self, coefficient: float) -> None:
        if self._matrix is None:
            self._matrix = self.stiffness_matrix.duplicate()
        matrix, same = self._matrix, PETSc.Mat.Structure.SAME_NONZERO_PATTERN
        assert matrix is not None
        matrix.zeroEntries()
        matrix.axpy(coefficient, self.stiffness_matrix, same)
        if self._lumped:
            matrix.setDiagonal(self.mass_matrix.getDiagonal(), PETSc.InsertMode.ADD)
        else:
            matrix.axpy(1, self.mass_matrix, same)
        matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        self._coefficient = coefficient
        self.krylov.use(matrix, matrix)

    def _has_changed(self, form: int) -> bool:
        values = [each.value if isinstance(each, fem.Constant) else each.x.array for each in self._inputs[form]]
        values.append(self.space.mesh.geometry.x)
        before = self._assembled_for[form]
        if not self.comm.allreduce(not (before and all(map(np.array_equal, values, before)))):
            return False
        for each in self._inputs[form]:
            if isinstance(each, fem.Function):  # the user may have set the owned values alone
                each.x.scatter_forward()
        self._assembled_for[form] = [np.array(each) for each in values]
        return True

    def _projected(self, load: Array) -> Array:
        """Return the x of M x = load."""
        if self._lumped:
            return load / self.diagonal
        ksp = PETSc.KSP().create(self.comm)
        ksp.setType("cg")
        ksp.getPC().setType("jacobi")
        ksp.setTolerances(rtol=MASS_TOLERANCE)
        ksp.setOperators(self.mass_matrix)
        ksp.setErrorIfNotConverged(True)
        self.krylov.load.array_w[:] = load
        ksp.solve(self.krylov.load, self._vector)
        ksp.destroy()
        return np.array(self._vector.array_r)

    def _derivative(self, name: str, functional: Any, unknown: Any) -> Array:
        """Return a functional's derivative by this rank's own degrees of freedom of a Function."""
        if unknown not in functional.coefficients():
            return np.zeros(owned(unknown).size)
        if (name, unknown) not in self._derivatives:
            self._derivatives[name, unknown] = compile_form(ufl.derivative(functional, unknown))
        return _owned_sums(self._derivatives[name, unknown])


class _LagrangeHalfStep(FullMassStep):
    def __init__(self, elements: LagrangeElements, coefficient: float) -> None:
        self._elements, self._coefficient = elements, coefficient

    def change(self, state: Array, source: Array | None = None, guess: Array | None = None) -> Array:
        assert source is None, "only tangents have sources"
        elements, coefficient = self._elements, self._coefficient
        if guess is None or not elements.krylov.natural:
            return elements.solve(coefficient, coefficient * elements.times(elements.stiffness_matrix, state))
        residual = coefficient * elements.times(elements.stiffness_matrix, state - guess)
        residual -= (weighted := elements.times(elements.mass_matrix, guess))
        return guess + elements.solve(coefficient, residual, elements.comm.allreduce(float(guess @ weighted)) ** 0.5)

    def transposed(self, dual: Array) -> tuple[Array, Array]:
        midpoint = self._elements.solve(self._coefficient, dual)
        # This equals 2 M y - dual, but leaves the solver's error in the change alone.
        change = self._coefficient * self._elements.times(self._elements.stiffness_matrix, midpoint)
        return dual - 2 * change, midpoint


def owned(function: Any) -> Array:
    """Return a view of a Function's values, without those that belong to other ranks."""
    dofs = function.function_space.dofmap
    return function.x.array[: dofs.index_map.size_local * dofs.index_map_bs]


def set_owned(function: Any, values: Array) -> Any:
    """Give a Function this rank's own values, bring the other ranks' copies up to date, and return it."""
    owned(function)[:] = values
    function.x.scatter_forward()
    return function


def _owned_sums(form: Any) -> Array:
    from dolfinx.la import InsertMode

    vector = fem.assemble_vector(form)
    vector.scatter_reverse(InsertMode.add)
    return np.array(vector.array[: vector.index_map.size_local * vector.block_size])
