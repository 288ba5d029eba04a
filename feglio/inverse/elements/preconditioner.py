"""A limited-memory BFGS preconditioner of CG, which starts from the priors' covariance (Morales and Nocedal, 2000).

    B <- (I - d y' / (y' d)) B (I - y d' / (y' d)) + d d' / (y' d),    y = H d,    from B = C

C is the priors' covariance, H the Hessian, and d a direction of an earlier Newton step's CG. C H is the identity plus a
compact operator, so CG's iterations do not grow as the mesh is refined. The pairs spare each Newton step from finding
the same large eigenvalues again.
"""

from collections import deque
from typing import Any

from feglio.arrays import Array
from feglio.inverse.elements.objective import ReducedCost

KEPT_PAIRS = 100


class Preconditioner:
    """The Python context of a PC. B stays fixed within one solve, as CG needs."""

    def __init__(self, cost: ReducedCost) -> None:
        self._cost, self._weight = cost, 1.0
        self._noted: deque[tuple[Array, Array, Array]] = deque(maxlen=KEPT_PAIRS)
        self._pairs: list[tuple[Array, Array, float]] = []

    def note(self, direction: Array, by_misfits: Array, by_priors: Array) -> None:
        """Keep a direction, and its products with the two parts of the Hessian."""
        self._noted.append((direction.copy(), by_misfits, by_priors))

    def learn(self, weight: float) -> None:
        """Use what has been noted for the next solve, in whose Hessian the priors' part has that weight."""
        self._weight, self._pairs = weight, []
        for direction, by_misfits, by_priors in self._noted:
            if (curvature := self._dot(direction, product := by_misfits + weight * by_priors)) > 0:
                self._pairs.append((direction, product, curvature))

    def forget(self) -> None:
        self._noted.clear()
        self._pairs = []

    def apply(self, _pc: Any, given: Any, found: Any) -> None:
        values, shares = given.array_r.copy(), []
        for direction, product, curvature in reversed(self._pairs):
            shares.append(self._dot(direction, values) / curvature)
            values -= shares[-1] * product
        values = self._cost.covariance_times(values) / self._weight
        for (direction, product, curvature), share in zip(self._pairs, reversed(shares)):
            values += (share - self._dot(product, values) / curvature) * direction
        found.array_w[:] = values

    def _dot(self, first: Array, second: Array) -> float:
        return float(self._cost.comm.allreduce(float(first @ second)))
