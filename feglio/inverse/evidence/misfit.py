"""What every kind of evidence offers: residuals, and their derivative by the cell means."""

from dataclasses import dataclass
from typing import Protocol

import scipy.sparse

from feglio.arrays import Array


@dataclass(frozen=True)
class Residuals:
    """These are residuals, each times the root of its row's `measure`, with their derivative
    by this rank's cell means.
    """

    values: Array
    jacobian: scipy.sparse.csr_array
    low_rank: tuple[Array, Array, Array] | None = None
    """These are a few columns, some cells and as many rows, whose product is added to the sparse `jacobian`."""

    def push(self, change: Array) -> Array:
        """Return the derivative times a change in the cell means; for a stack of changes, one column each."""
        rows = self.jacobian.astype(change.dtype, copy=False) @ change.T
        if self.low_rank:
            left, cells, right = self.low_rank
            rows += left @ (right @ change[..., cells].T)
        return rows

    def pull(self, rows: Array) -> Array:
        """Return the transpose of `push`."""
        load = self.jacobian.T @ rows
        if self.low_rank:
            left, cells, right = self.low_rank
            load[cells] += (rows @ left) @ right
        return load


class Misfit(Protocol):
    """A misfit is one kind of evidence from one scan.

    It costs half the sum of its squared residuals over a variance.
    """

    scan: int
    shared: bool
    """Every rank holds all rows, and products with the Jacobian are summed over ranks. Otherwise rows are dealt."""
    fixed_rows: bool
    """This says whether each row stands for the same thing at every iterate."""

    def residuals(self, means: Array) -> Residuals:
        """Return the residuals for the model's mean concentration in each of this rank's cells, flat."""
        ...
