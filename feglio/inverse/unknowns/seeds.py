"""The small Gaussian seeds that a tumour grew from, summed and saturated.

    c = s / (1 + s),    s = sum_i A_i exp(-|x - x_i|^2 / (2 w_i^2))

c is the concentration. Seed i has the amplitude A_i, and the width w_i and the centre x_i in mm.
"""

import functools

import numpy as np

from feglio.arrays import Array
from feglio.pde.discretisation.protocol import Discretisation


class Seeds:
    """The seeds on a discretisation's points.

    Each row of `table` is a log amplitude, a log width and a centre.
    """

    def __init__(self, table: Array, space: Discretisation) -> None:
        self._space, axes = space, space.axes
        self._shape = [len(x) for x in axes]
        self._widths = np.exp(table[:, 1])
        self._offsets = [[(x - at) / width for x, at in zip(axes, row[2:])] for row, width in zip(table, self._widths)]
        logs = np.array([row[0] - self._over_axes([x**2 / 2 for x in near]) for row, near in zip(table, self._offsets)])
        largest = np.maximum(logs.max(axis=0), 0)
        shares = np.exp(np.maximum(logs - largest, -60))
        empty = np.exp(-np.minimum(largest, 60))
        total = empty + shares.sum(axis=0)
        shares *= space.living / total
        self.concentration = shares.sum(axis=0)
        self._by_log = shares * (empty / total)

    def tangent(self, changes: Array) -> Array:
        """Return the change in concentration for a change in the table, or for each in a stack."""
        result = np.zeros((*changes.shape[:-2], self.concentration.size), changes.dtype)
        for *stack, seed in np.argwhere(changes.any(axis=-1)):
            amplitude, width, *centre = changes[(*stack, seed)]
            parts = [width * x**2 + move * x / self._widths[seed] for x, move in zip(self._offsets[seed], centre)]
            result[tuple(stack)] += self._by_log[seed] * (amplitude + self._over_axes(parts))
        return result

    def adjoint(self, load: Array) -> Array:
        """Return the transpose of `tangent`."""
        rows = []
        for by_log, offsets, width in zip(self._by_log, self._offsets, self._widths):
            weighted = self._space.to_grid(by_log * load).reshape(self._shape)
            axes = range(len(self._shape))
            margins = [weighted.sum(axis=tuple(other for other in axes if other != axis)) for axis in axes]
            spread = sum(margin @ x**2 for margin, x in zip(margins, offsets))
            rows.append([margins[0].sum(), spread, *(margin @ x / width for margin, x in zip(margins, offsets))])
        return np.array(rows)

    def _over_axes(self, parts: list[Array]) -> Array:
        return self._space.from_grid(functools.reduce(np.add.outer, parts).ravel())
