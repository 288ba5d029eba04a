"""Nonlinear least squares: what every kind of evidence offers.

    cost = |r(c)|^2 / (2 variance),    dr = (A + U V) dc

r are the residuals, and c the model's mean concentration in each cell. The Jacobian is a sparse A, plus any U V of low
rank.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
import scipy.sparse

from feglio.arrays import Array


@dataclass(frozen=True)
class Residuals:
    """Residuals, each times the root of its row's `measure`, with their derivative by the cell means.

    The `jacobian` has a column for each of the `cells`, which are the rank's only cells that matter.
    """

    values: Array
    cells: Array
    jacobian: scipy.sparse.csr_array
    low_rank: tuple[Array, Array] | None = None
    """A few columns and as many rows, whose product is added to the sparse `jacobian`."""

    def push(self, change: Array) -> Array:
        """Return the derivative times a change in all cell means; for a stack of changes, one column each."""
        change = np.take(change, self.cells, axis=-1)
        rows = self.jacobian.astype(change.dtype, copy=False) @ change.T
        if self.low_rank:
            left, right = self.low_rank
            rows += left @ (change @ right.T.astype(change.dtype)).T
        return rows

    def pull(self, rows: Array, load: Array) -> None:
        """Add the transpose of `push` to a `load` on all cells."""
        own = self.jacobian.T @ rows
        if self.low_rank:
            left, right = self.low_rank
            own += (rows @ left) @ right
        load[self.cells] += own


class Misfit(Protocol):
    """One kind of evidence from one scan."""

    scan: int
    shared: bool
    """Every rank holds all rows, and products with the Jacobian are summed over ranks. Otherwise rows are dealt."""
    fixed_rows: bool
    """Whether each row stands for the same thing at every iterate."""

    def residuals(self, means: Array) -> Residuals:
        """Return the residuals for the model's mean concentration in each of the rank's cells, flat."""
        ...
