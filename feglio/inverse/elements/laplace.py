"""Laplace's approximation of the posterior, in low rank (Bui-Thanh, Ghattas, Martin and Stadler, 2013).

    L' H L V = V diag(lambda),    covariance = L (I - V D V') L',    root = L (I - V P V')
    D = lambda / (1 + lambda),    P = 1 - 1 / sqrt(1 + lambda)

L L' is the prior's covariance, and H the misfits' Hessian. SLEPc finds the largest eigenvalues lambda and their vectors
V.
"""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from feglio.arrays import Array
from feglio.errors import SolverError
from feglio.inverse.elements.newton import as_matrix, as_vector
from feglio.inverse.elements.objective import ReducedCost
from feglio.inverse.elements.probes import Probes
from feglio.runtime.petsc import configure

PREFIX = "posterior_"
LEAST_EIGENVALUE = 0.01  # all below it together narrow no standard deviation by more than 0.5%
EIGENPAIR_TOLERANCE = 1e-5  # of each pair's residual, relative to 1 + lambda
KEPT_ENTRIES, LEAST_RANK = 10**7, 200  # of V, unless a rank is asked for: SLEPc holds twice as many meanwhile


class LowRankLaplace:
    """The Gaussian about the present values of the variables."""

    def __init__(self, cost: ReducedCost, probes: Mapping[Any, Probes], rank: int | None) -> None:
        self._cost, self._probes, self._centre = cost, probes, cost.variables.x
        self.eigenvalues, self._vectors = _eigenpairs(cost, self._centre, rank)
        self._shrinking = 1 - 1 / np.sqrt(1 + self.eigenvalues)

    def sample(self, random: np.random.Generator) -> Array:
        noise = np.concatenate([each.white_noise(random) for each in self._probes.values()])
        noise -= (self._shrinking * self._cost.comm.allreduce(self._vectors @ noise)) @ self._vectors
        return self._centre + self._cost.by_prior("root", noise)

    def variances(self, unknown: Any) -> Array:
        """Return the posterior variances of the rank's entries of one unknown."""
        prior, comm = self._cost.priors[unknown], self._cost.comm
        own = self._vectors[:, self._cost.variables.parts[unknown]]
        shapes = np.array([prior.root(each) for each in own]).reshape(own.shape)
        if (known := getattr(prior, "variance", None)) is not None:
            return np.maximum(known - self.eigenvalues / (1 + self.eigenvalues) @ shapes**2, 0)
        # A difference would magnify the probes' error. They take the root's columns of this unknown, and the other
        # columns are of low rank.
        shapes *= self._shrinking[:, None]
        elsewhere = np.eye(len(own)) - comm.allreduce(own @ own.T)
        probed = self._probes[unknown].variances(lambda z: prior.root(z) - comm.allreduce(own @ z) @ shapes)
        return np.asarray(probed + (shapes * (elsewhere @ shapes)).sum(axis=0))


def _eigenpairs(cost: ReducedCost, x: Array, rank: int | None) -> tuple[Array, Array]:
    """Return the falling eigenvalues, and the rank's part of each vector as a row."""
    from slepc4py import SLEPc

    def shifted(v: Array) -> Array:
        """Adding the identity lets an eigenvalue of 0 converge."""
        return v + cost.by_prior("root_transposed", cost.misfits_hessian_times(x, cost.by_prior("root", v)))

    size = cost.comm.allreduce(x.size)
    most = min(size, rank or max(LEAST_RANK, KEPT_ENTRIES // size))
    values, vectors, operator = list[float](), list[Any](), as_matrix(shifted, x.size, cost.comm)
    # Each round finds as many again, apart from those found, and so also the twins of a repeated eigenvalue.
    while len(values) < most:
        wanted = most - len(values) if rank else min(max(len(values), 16), most - len(values))
        eps = SLEPc.EPS().create(cost.comm)
        eps.setOptionsPrefix(PREFIX)
        eps.setOperators(operator)
        eps.setProblemType(SLEPc.EPS.ProblemType.HEP)
        eps.setWhichEigenpairs(SLEPc.EPS.Which.LARGEST_REAL)
        eps.setDimensions(wanted, min(max(2 * wanted, wanted + 15), size - len(values)))
        eps.setTolerances(EIGENPAIR_TOLERANCE)
        eps.setDeflationSpace(vectors)
        with configure(PREFIX):
            eps.setFromOptions()
        eps.solve()
        if eps.getConverged() < wanted:
            raise SolverError(f"SLEPc found too few eigenpairs; raise {PREFIX}eps_max_it in petsc_options")
        for n in range(eps.getConverged()):
            vectors.append(as_vector(np.zeros(x.size), cost.comm))
            values.append(eps.getEigenpair(n, vectors[-1]).real - 1)
        eps.destroy()
        if not rank and values[-1] < LEAST_EIGENVALUE:
            break
    order = np.argsort(values)[::-1][:most]
    if not rank and len(order) < size and values[order[-1]] > LEAST_EIGENVALUE:
        warnings.warn(
            f"the posterior stops at {most} eigenvalues, of which the last is {values[order[-1]]:.2g}, so its "
            "deviations are too wide; give a larger rank",
            stacklevel=4,
        )
    if values[order[-1]] <= -1:
        raise SolverError('the Hessian is not positive here; call solve first, or take hessian="gauss-newton"')
    return np.array(values)[order], np.array([vectors[n].array_r for n in order]).reshape(len(order), x.size)
