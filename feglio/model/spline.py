"""Cubic splines on evenly spaced knots. They need no search, and spare the slow import of scipy.interpolate."""

import numpy as np
import scipy

from feglio.arrays import Array

RIM = 8  # knots that carry each end's slope on, over which the filter's own mirror image fades
POWERS = np.array([[1, 4, 1, 0], [-3, 0, 3, 0], [3, -6, 3, 0], [-1, 3, -3, 1]]) / 6  # of four neighbouring B-splines


class Spline:
    """A spline runs through `values`, whose first axis runs over the `knots`. It is constant beyond them."""

    def __init__(self, knots: Array, values: Array) -> None:
        self._first, self._step = float(knots[0]), float(knots[1] - knots[0])
        extended = np.pad(values, [(RIM, RIM)] + [(0, 0)] * (values.ndim - 1), "reflect", reflect_type="odd")
        weights = scipy.ndimage.spline_filter1d(extended, axis=0)
        self._pieces = np.tensordot(POWERS, [weights[RIM + n - 1 :][: len(knots) - 1] for n in range(4)], 1)

    def __call__(self, x: Array) -> Array:
        """Evaluate the spline. For values with further axes, x must be a single number."""
        t, (a, b, c, d) = self._placed(x)
        return a + t * (b + t * (c + t * d))

    def slope(self, x: Array) -> Array:
        t, (_, b, c, d) = self._placed(x)
        return (b + t * (2 * c + 3 * t * d)) / self._step

    def _placed(self, x: Array) -> tuple[Array, list[Array]]:
        count = self._pieces.shape[1]
        place = np.clip((x - self._first) / self._step, 0, count)
        piece = np.minimum(np.floor(place), count - 1)
        index = piece.astype(np.intp)
        return place - piece, [np.take(row.astype(place.dtype), index, 0, mode="clip") for row in self._pieces]
