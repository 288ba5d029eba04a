"""Finite-element assembly of UFL forms, into distributed arrays and PETSc matrices.

    A_ij = a(v_j, v_i),    b_i = l(v_i)

a is a bilinear form, l a linear one, and v_i the basis. A matrix is assembled anew when the user changes a coefficient.
"""

from typing import Any

import numpy as np

from feglio.arrays import Array
from feglio.pde.discretisation.fem.forms import compile_form, fem, mass_form, ufl


class Operator:
    """The matrix of a bilinear form. A linear form stands for the diagonal matrix of its entries."""

    def __init__(self, form: Any) -> None:
        from dolfinx.fem.petsc import create_matrix

        self.form, self._compiled = form, compile_form(form)
        self._mesh, self._inputs = self._compiled.mesh, (*form.coefficients(), *form.constants())
        self._assembled_for: list[Array] = []
        self.diagonal: Array = np.zeros(0)
        self.matrix: Any = create_matrix(self._compiled) if len(form.arguments()) == 2 else None
        if self.matrix is not None:
            self._vectors = self.matrix.createVecs()

    def update(self) -> bool:
        """Assemble again, into the same matrix, if a coefficient has changed or the mesh has moved. Tell whether."""
        from dolfinx.fem.petsc import assemble_matrix

        values = [each.value if isinstance(each, fem.Constant) else owned(each) for each in self._inputs]
        values.append(self._mesh.geometry.x)
        same = bool(self._assembled_for) and all(map(np.array_equal, values, self._assembled_for))
        if not self._mesh.comm.allreduce(not same):
            return False
        for each in self._inputs:
            if isinstance(each, fem.Function):  # the user may have set the owned values alone
                each.x.scatter_forward()
        self._assembled_for = [np.array(each) for each in values]
        if self.matrix is None:
            self.diagonal = owned_sums(self._compiled)
        else:
            self.matrix.zeroEntries()
            assemble_matrix(self.matrix, self._compiled).assemble()
            self.diagonal = self.matrix.getDiagonal(self._vectors[1]).array_r.copy()
        return True

    def times(self, values: Array) -> Array:
        if self.matrix is None:
            return self.diagonal * values
        given, product = self._vectors
        given.array_w[:] = values
        self.matrix.mult(given, product)
        return np.array(product.array_r)


def assembled(form: Any) -> Operator:
    """Return a form's operator, for the present coefficients."""
    (operator := Operator(form)).update()
    return operator


def nodal_volumes(space: Any, weight: Any = 1) -> Array:
    """Return the weighted volume that each of the rank's degrees of freedom stands for.

    The volumes are the mass matrix's diagonal, scaled to keep the total (Hinton, Rock and Zienkiewicz, 1976). Unlike
    row sums, the diagonal is positive at any degree.
    """
    dx = ufl.dx(domain=space.mesh, degree=2 * space.ufl_element().degree)
    mass = assembled(mass_form(weight, ufl.TrialFunction(space), ufl.TestFunction(space), dx))
    total, trace = space.mesh.comm.allreduce(np.array([mass.times(np.ones(mass.diagonal.size)), mass.diagonal]).sum(1))
    mass.matrix.destroy()
    return mass.diagonal * total / trace


def owned(function: Any) -> Array:
    """Return a view of a Function's values, without the ghosts."""
    dofs = function.function_space.dofmap
    return function.x.array[: dofs.index_map.size_local * dofs.index_map_bs]


def set_owned(function: Any, values: Array) -> Any:
    """Set the rank's own values of a Function, update the ghosts, and return the Function."""
    owned(function)[:] = values
    function.x.scatter_forward()
    return function


def owned_sums(form: Any) -> Array:
    """Return the rank's own entries of a compiled linear form."""
    return gathered_home(fem.assemble_vector(form))


def gathered_home(vector: Any) -> Array:
    """Return the rank's own entries of a DOLFINx vector, with the other ranks' ghosts added in."""
    from dolfinx.la import InsertMode

    vector.scatter_reverse(InsertMode.add)
    return np.array(vector.array[: vector.index_map.size_local * vector.block_size])
