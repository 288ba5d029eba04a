"""The Tikhonov functional that TAO minimises (Eq. 11), and dense approximations to its Hessian.

    J(x) = sum_m |r_m(x)|^2 / (2 sigma_m^2) + (x - x_0)' P (x - x_0) / 2

x holds the unknowns, and r_m the residuals of misfit m with the variance sigma_m^2. x_0 and P are the prior's mean and
precision. J is half a chi-square.
"""

from dataclasses import dataclass
from enum import Enum, auto

import numpy as np

from feglio.arrays import Array
from feglio.inverse.evidence.cells import Unseen
from feglio.inverse.functional import Functional, Iterate
from feglio.inverse.minimiser.dense import DenseHessian
from feglio.inverse.prior import Gaussian
from feglio.runtime.petsc import MPI

DAMPING = 0.01  # of its diagonal: a cheap Hessian's smallest eigenvalues say nothing about the full one's
NEARBY_RATE = 0.1  # of a log rate: the width of an interval changes by about as much
LEAST_NOISE = 0.001  # of a concentration: the mesh's own error


class HessianKind(Enum):
    """How the Hessian is applied."""

    DENSE = auto()
    GAUSS_NEWTON = auto()
    NEWTON = auto()


@dataclass(frozen=True)
class Weighting:
    """A weighting makes the cost: half of each misfit's squares over its variance, and that of the prior."""

    variances: Array
    noise: list[float | None]
    """The noise of each scan's measured values, which decides how likely a cell is to go unseen."""
    prior: Gaussian


@dataclass
class Counts:
    """The work done on the full mesh."""

    newton_iterations: int = 0
    hessian_products: int = 0
    forward_solves: int = 0


class Objective:
    """J and its derivatives.

    The `coarse` functional's Hessian judges convergence, and also preconditions unless `mean` is given.
    """

    def __init__(
        self,
        functional: Functional,
        coarse: Functional,
        dense: DenseHessian,
        counts: Counts,
        mean: Functional | None = None,
    ) -> None:
        self.functional = functional
        self.coarse = coarse
        self.dense = dense
        self.counts = counts
        self.on_coarse = functional is coarse
        self.products = HessianKind.GAUSS_NEWTON
        self.weighting = Weighting(np.zeros(0), [], Gaussian(np.zeros(0), np.zeros(0)))
        self.missing_curvature = np.zeros((0, 0))
        """Added to Gauss-Newton's Hessian of the first unknowns, which are the log rates."""
        self._mean = mean
        self._mean_dense = DenseHessian(MPI.COMM_SELF)
        self._iterate: Iterate | None = None
        self._gradient: Array | None = None
        self._products_this_step = 0

    def reweight(self, weighting: Weighting) -> None:
        """Take new weights. The trajectory is kept, and only its gradient is taken anew."""
        last, self.weighting = self.weighting, weighting
        if self._iterate is not None and not np.array_equal(weighting.variances, last.variances):
            self.weighted(self._iterate)
            self._gradient = None

    def weighted(self, iterate: Iterate) -> Iterate:
        """Return an iterate on any mesh, with its residuals taken at the present noise."""
        changed = False
        for misfit in iterate.functional.misfits:
            if isinstance(misfit, Unseen) and self.weighting.noise:
                noise = max(self.weighting.noise[misfit.scan] or 0, LEAST_NOISE)
                changed = changed or noise != misfit.noise
                misfit.noise = noise
        if changed:
            iterate.compare()
        return iterate

    def iterate(self, x: Array) -> Iterate:
        """Return the forward solve at x. The last one is kept."""
        if self._iterate is None or not np.array_equal(x, self._iterate.x):
            self._iterate = self._gradient = None  # one trajectory at a time
            self._iterate = self.weighted(Iterate(self.functional, x))
            self.counts.forward_solves += 1
        return self._iterate

    def cost_and_gradient(self, x: Array) -> tuple[float, Array]:
        """Return the cost, (sum of |r|^2 / variance + (x - mean)' precision (x - mean)) / 2, and its gradient."""
        iterate = self.iterate(x)
        variances = self.weighting.variances
        prior = self.weighting.prior
        if self._gradient is None:
            self._gradient = iterate.misfit_gradient(variances)
        pull = prior.precision @ (x - prior.mean)
        cost = ((iterate.squares / variances).sum() + (x - prior.mean) @ pull) / 2
        return float(cost), self._gradient + pull

    def coarse_iterate(self, x: Array) -> Iterate:
        """Return the forward solve at x on the coarse mesh."""
        return self.iterate(x) if self.on_coarse else self.weighted(Iterate(self.coarse, x))

    def grams(self, x: Array, *, renew: bool = False) -> Array:
        """Return the coarse model's J' J for each misfit."""
        return self.dense.at(x, lambda: self.coarse_iterate(x), renew=renew or self.products is HessianKind.DENSE)

    def grams_near(self, x: Array) -> Array:
        """Return J' J from one point alone: the last such, if no rate has since moved far, and else x."""
        there, grams = self.dense.whole
        moved = np.abs(x - there)[: len(self.coarse.unknowns.estimated)]
        return grams if (moved < NEARBY_RATE).all() else self.grams(x, renew=True)

    def data_hessian(self, x: Array, *, renew: bool = False) -> Array:
        """Return the coarse model's sum of J' J / variance, of shape (unknowns, unknowns)."""
        return np.tensordot(1 / self.weighting.variances, self.grams(x, renew=renew), 1)

    def approximate_hessian(self, x: Array) -> Array:
        """Return a dense, positive definite approximation of the Hessian."""
        self._products_this_step = 0
        return self._with_prior(self.data_hessian(x))

    def preconditioner(self, x: Array) -> Array:
        """Return the dense matrix whose inverse preconditions CG."""
        if (mean := self._mean) is None:
            return self.approximate_hessian(x)
        grams = self._mean_dense.at(x, lambda: self.weighted(Iterate(mean, x)))
        return self._with_prior(np.tensordot(1 / self.weighting.variances, grams, 1))

    def hessian_product(self, x: Array, direction: Array) -> Array:
        """Return the cost's Hessian at x times a direction, as `products` says."""
        if self.products is HessianKind.DENSE:
            return self.approximate_hessian(x) @ direction
        self.counts.hessian_products += 1
        self._products_this_step += 1
        if self.on_coarse and self._products_this_step > 2:
            self.dense.wasted_products += 1
        iterate = self.iterate(x)
        variances = self.weighting.variances
        from_prior = self.weighting.prior.precision @ direction
        if self.products is HessianKind.NEWTON:
            product = iterate.newton_product(variances, direction)
            if direction @ product > 0:  # far from a minimum it may not be, and CG would then step without end
                return product + from_prior
        product = iterate.gauss_newton_product(variances, direction.astype(iterate.space.storage)) + from_prior
        rates = len(self.missing_curvature)
        product[:rates] += self.missing_curvature @ direction[:rates]
        return product

    def _with_prior(self, hessian: Array) -> Array:
        damping = np.full(len(hessian), 1e-9)
        damping[self.functional.unknowns.scalars :] = DAMPING
        total = hessian + np.diag(damping * np.diag(hessian) + 1e-9) + self.weighting.prior.precision
        rates = len(self.missing_curvature)
        total[:rates, :rates] += self.missing_curvature
        return total
