"""Pointwise misfits: measured values, one-sided bounds, and the censored likelihood of unseen cells.

    Values:  r = sqrt(n) (c - d)
    Bounds:  r = sqrt(V) (c - clip(c, lower, upper))
    Unseen:  r = s sqrt(-2 n ln Phi((c_d - c) / s))

c is the model's mean concentration in a cell of V mm3, and d the mean of n measurements there. c_d is the detection
threshold, s the noise, and Phi the normal distribution function.
"""

import numpy as np
import scipy.sparse
import scipy.special

from feglio.arrays import Array
from feglio.inverse.evidence.misfit import Residuals


class Values:
    """The observation operator of Eq. 11. `measure` counts the measurements averaged in each cell."""

    shared, fixed_rows = False, True

    def __init__(self, scan: int, values: Array, measure: Array, positions: Array) -> None:
        self.scan, self._cells = scan, np.flatnonzero(measure)
        self.measure = measure[self._cells].astype(float)
        self.positions = positions
        self._values = values[self._cells]
        self._jacobian = _diagonal(np.sqrt(self.measure))

    def residuals(self, means: Array) -> Residuals:
        """Return sqrt(measure) (c - measured), in each measured cell."""
        return Residuals(np.sqrt(self.measure) * (means[self._cells] - self._values), self._cells, self._jacobian)


class Bounds:
    """The misfit of a concentration beyond what each cell's label allows."""

    shared, fixed_rows = False, False

    def __init__(self, scan: int, lower: Array, upper: Array, cell_volume: float) -> None:
        self.scan = scan
        self._lower = lower
        self._upper = upper
        self._root = np.sqrt(cell_volume)

    def residuals(self, means: Array) -> Residuals:
        """Return sqrt(cell volume) times the excess over a bound, in each cell that has any."""
        cells = np.flatnonzero((means < self._lower) | (means > self._upper))
        excess = means[cells] - np.clip(means[cells], self._lower[cells], self._upper[cells])
        return Residuals(self._root * excess, cells, _diagonal(np.full(cells.size, self._root)))


class Unseen:
    """The deviance of cells whose noisy value fell below the threshold, in units of concentration."""

    shared, fixed_rows = False, False

    def __init__(self, scan: int, measure: Array, threshold: float) -> None:
        self.scan, self._measure, self._threshold = scan, measure, threshold
        self.noise = 0.1 * threshold  # until residuals tell better

    def residuals(self, means: Array) -> Residuals:
        """Return noise sqrt(-2 measure log Phi((threshold - c) / noise)), in each cell near the threshold."""
        cells = np.flatnonzero((self._measure > 0) & (means > self._threshold - 6 * self.noise))
        room = (self._threshold - means[cells]) / self.noise
        log_chance = scipy.special.log_ndtr(room)
        deviance = np.sqrt(-2 * log_chance)
        root = np.sqrt(self._measure[cells])
        slope = np.exp(-(room**2) / 2 - log_chance) / np.sqrt(2 * np.pi) / deviance
        return Residuals(root * self.noise * deviance, cells, _diagonal(root * slope))


def _diagonal(entries: Array) -> scipy.sparse.csr_array:
    rows = np.arange(entries.size + 1)
    return scipy.sparse.csr_array((entries, rows[:-1], rows), shape=(entries.size, entries.size))
