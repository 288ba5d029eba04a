"""The dense Gauss-Newton Hessian on a cheap mesh, lagged for as long as it serves.

    G_m = J_m' J_m,    H = sum_m G_m / sigma_m^2

J_m is the Jacobian of misfit m by all unknowns, and sigma_m^2 the misfit's variance. Each column takes a tangent sweep.
"""

from collections.abc import Callable

import numpy as np

from feglio.arrays import Array
from feglio.inverse.functional import Iterate
from feglio.inverse.unknowns.origin import Kind
from feglio.runtime.petsc import MPI

COLUMNS_A_PRODUCT = 10  # stacked tangents that cost as much as one Hessian product on the same mesh


class DenseHessian:
    """Each G_m, renewed once CG has wasted what new matrices would cost.

    The columns of the scalars are renewed at every iterate. Those columns are nearly dependent, so even a short step
    turns their weakest combination enough to spoil a preconditioner. The ranks of `workers` share the columns.
    """

    def __init__(self, workers: MPI.Intracomm) -> None:
        self.wasted_products = 0
        self.workers = workers
        self._x = np.zeros(0)
        self._all_new = False
        self._grams = np.zeros((0, 0, 0))
        self.jacobians: list[Array] = []
        self.residuals: dict[int, Array] = {}
        """The latest residuals of the misfits whose rows are the same at every x, by their numbers."""
        self.whole = self._x, self._grams
        """Where all columns were last renewed together, with the matrices there."""

    def at(self, x: Array, solved: Callable[[], Iterate], *, renew: bool = False) -> Array:
        """Return one matrix a misfit. `solved` gives the cheap model at x, and is called only if that is needed."""
        if np.array_equal(x, self._x) and (self._all_new or not renew):
            return self._grams
        iterate = solved()
        unknowns = iterate.functional.unknowns
        self._all_new = renew or self.wasted_products * COLUMNS_A_PRODUCT > x.size or x.size != self._x.size
        if self._all_new:
            self.jacobians = iterate.jacobians(unknowns.parts, self.workers)
            self._grams = iterate.inner_products(self.jacobians, self.jacobians)
            self.whole, self.wasted_products = (x, self._grams.copy()), 0
        elif unknowns.origin.kind is not Kind.GAUSSIANS:
            self._renew_scalars(iterate)
        misfits = iterate.functional.misfits
        self.residuals = {n: each.values for n, each in enumerate(iterate.residuals) if misfits[n].fixed_rows}
        self._x = x
        return self._grams

    def gradient(self, iterate: Iterate, variances: Array) -> Array:
        """Return the gradient of the misfits by the kept Jacobians.

        The exact gradient has parts that an old Hessian knows nothing of, which would pass for a very strong signal.
        """
        fixed = np.array([misfit.fixed_rows for misfit in iterate.functional.misfits])
        gradient = np.zeros(iterate.x.size)
        if iterate.squares[~fixed].any():
            gradient += iterate.misfit_gradient(np.where(fixed, np.inf, variances))
        for n in np.flatnonzero(fixed):
            gradient += iterate.residuals[n].values @ self.jacobians[n] / variances[n]
        return gradient

    def _renew_scalars(self, iterate: Iterate) -> None:
        scalars = iterate.functional.unknowns.parts[0]
        renewed = iterate.jacobians([scalars], self.workers)
        for misfit, old, new in zip(iterate.functional.misfits, self.jacobians, renewed):
            if misfit.fixed_rows:
                old[:, scalars] = new
        self._grams[:, scalars] = iterate.inner_products([rows[:, scalars] for rows in self.jacobians], self.jacobians)
        self._grams[:, :, scalars] = self._grams[:, scalars].swapaxes(1, 2).copy()
