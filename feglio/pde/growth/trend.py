"""A guess at the change over the next half step, which halves the iterations of its solve."""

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
        """Guess the next change as d3 + (d2 - d1), from the last three. The caller may overwrite it."""
        if step is not self._step:  # it may have another length
            self._step, self._changes = step, []
        if len(self._changes) < 3:
            return self._changes[-1].copy() if self._changes else None
        oldest = self._changes.pop(0)
        oldest -= self._changes[0]
        return np.subtract(self._changes[1], oldest, out=oldest)

    def note(self, change: Array) -> None:
        self._changes.append(change)
