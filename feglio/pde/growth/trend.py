"""Extrapolation of the next half step's change, as a first guess that halves the iterations of the solve.

    e_(n+1) ~ e_n + (e_(n-1) - e_(n-2))

e_n is half of the change in the concentration over half step n.
"""

import numpy as np

from feglio.arrays import Array


class Trend:
    """A trend holds the last changes of one sweep.

    Half steps alternate between following a reaction and following each other.
    """

    def __init__(self) -> None:
        self._step: object = None
        self._changes: list[Array] = []

    def forget(self) -> None:
        self._changes = []

    def guess(self, step: object) -> Array | None:
        """Return the guess from the last three changes. The caller may overwrite the guess."""
        if step is not self._step:  # it may have another length
            self._step, self._changes = step, []
        if len(self._changes) < 3:
            return self._changes[-1].copy() if self._changes else None
        oldest = self._changes.pop(0)
        oldest -= self._changes[0]
        return np.subtract(self._changes[1], oldest, out=oldest)

    def note(self, change: Array) -> None:
        self._changes.append(change)
