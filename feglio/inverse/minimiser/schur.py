"""The Newton step by the Schur complement of the rates (Eqs. 39 to 41).

    (H_pp - H_pk H_kk^-1 H_kp) p = b_p - H_pk H_kk^-1 b_k,        k = H_kk^-1 (b_k - H_kp p)

H is the Hessian and b the load. k is the step in the few log rates, and p the step in all other unknowns.
"""

from collections.abc import Callable

import numpy as np

from feglio.arrays import Array
from feglio.pde.discretisation.krylov import Shell
from feglio.runtime.petsc import MPI, PETSc, configure

PREFIX = "inverse_schur_"
type Product = Callable[[Array], Array]


def schur_solve(hessian: Product, load: Array, rates: int, precondition: Product, tolerance: float) -> Array:
    """Solve H s = load, where the first `rates` unknowns are eliminated and CG finds the rest.

    `precondition` approximates the inverse of H, whose lower right block is that of the Schur complement.
    """
    columns = np.array([hessian(unit) for unit in np.eye(rates, load.size)]).reshape(rates, load.size)
    h_kk, h_kp = columns[:, :rates], columns[:, rates:]

    def padded(p: Array) -> Array:
        return np.concatenate([np.zeros(rates), p])

    def complement(p: Array, out: Array) -> None:
        out[:] = hessian(padded(p))[rates:] - h_kp.T @ np.linalg.solve(h_kk, h_kp @ p)

    size = load.size - rates
    matrix = Shell(complement).as_matrix(size, MPI.COMM_SELF)
    inverse = Shell(lambda p, out: np.copyto(out, precondition(padded(p))[rates:])).as_matrix(size, MPI.COMM_SELF)
    ksp = PETSc.KSP().create(MPI.COMM_SELF)
    p, right = matrix.createVecs()
    try:
        ksp.setOptionsPrefix(PREFIX)
        ksp.setType("cg")
        ksp.getPC().setType("mat")
        ksp.setOperators(matrix, inverse)
        ksp.setNormType(PETSc.KSP.NormType.NATURAL)
        ksp.setTolerances(rtol=tolerance, max_it=10 * size)
        with configure(PREFIX):
            ksp.setFromOptions()
        right.array[:] = load[rates:] - h_kp.T @ np.linalg.solve(h_kk, load[:rates])  # Eq. 40
        ksp.solve(right, p)
        return np.concatenate([np.linalg.solve(h_kk, load[:rates] - h_kp @ p.array), p.array])  # Eq. 41
    finally:
        for item in (ksp, matrix, inverse, p, right):
            item.destroy()
