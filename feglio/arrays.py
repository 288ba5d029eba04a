"""Small array helpers that every layer shares."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

type Array = NDArray[Any]
type Window = tuple[slice, ...]

BAND = 32  # rows of a banded matrix that are applied at once: fewer would leave the vector units idle


def block_mean(values: Array, factors: Sequence[int]) -> Array:
    """Average the trailing axes over blocks of `factors` cells. Blocks that overhang count zeros there."""
    for axis, factor in enumerate(factors, start=values.ndim - len(factors)):
        if factor > 1:
            lead = (slice(None),) * axis
            total = values[(*lead, slice(0, None, factor))].astype(np.result_type(values, np.float32))
            for offset in range(1, factor):
                part = values[(*lead, slice(offset, None, factor))]
                total[(*lead, slice(0, part.shape[axis]))] += part
            values = total / factor
    return values


def along_axes(matrices: Sequence[Array], values: Array) -> Array:
    """Apply one matrix to each trailing axis: a Kronecker product that is never formed."""
    for axis, matrix in enumerate(matrices, start=values.ndim - len(matrices)):
        values = along_axis(matrix, values, axis)
    return values


def along_axis(matrix: Array, values: Array, axis: int) -> Array:
    """Apply a matrix to one axis."""
    matrix = matrix.astype(values.dtype, copy=False)
    before, after = values.shape[:axis], values.shape[axis + 1 :]
    values = values.reshape(math.prod(before), matrix.shape[1], math.prod(after))
    result = np.empty((len(values), len(matrix), values.shape[2]), values.dtype)
    for rows, columns in _split_into_bands(matrix):
        if after:
            np.matmul(matrix[rows, columns], values[:, columns], out=result[:, rows])
        else:
            np.matmul(values[:, columns, 0], matrix[rows, columns].T, out=result[:, rows, 0])
    return result.reshape(*before, len(matrix), *after)


def _split_into_bands(matrix: Array) -> list[tuple[slice, slice]]:
    """Return runs of a matrix's rows, each with the columns in which it has entries. Interpolation has few."""
    if min(matrix.shape) <= BAND:
        return [(slice(None), slice(None))]
    runs = (slice(first, first + BAND) for first in range(0, len(matrix), BAND))
    return [(rows, used_columns(matrix[rows])) for rows in runs]


def used_columns(matrix: Array) -> slice:
    """Return the run of columns that holds all of a matrix's entries, which may be none."""
    used = matrix.any(axis=0)
    return bounding_window(used)[0] if used.any() else slice(0)


def bounding_window(mask: Array, margin: int = 0) -> Window:
    """Return the smallest window that holds every true entry of a non-empty mask, widened by
    `margin` within the array.
    """
    window = [slice(None)] * mask.ndim
    for axis in sorted(range(mask.ndim), key=lambda axis: -abs(mask.strides[axis])):  # Only the first pass is long.
        hit = np.flatnonzero(mask[tuple(window)].any(axis=tuple(other for other in range(mask.ndim) if other != axis)))
        window[axis] = slice(max(int(hit[0]) - margin, 0), min(int(hit[-1]) + 1 + margin, mask.shape[axis]))
    return tuple(window)


def dilate(mask: Array, cells: int | Sequence[int] = 1) -> Array:
    """Return the mask widened by so many cells along each axis, ten times as fast as SciPy's filters would."""
    for axis in np.repeat(range(mask.ndim), cells).tolist():
        low, high = ((slice(None),) * axis + (cut,) for cut in (slice(None, -1), slice(1, None)))
        before, mask = mask, mask.copy()
        mask[low] |= before[high]
        mask[high] |= before[low]
    return mask


def unnest_window(inner: Window, outer: Window) -> Window:
    """Return a window that is counted from the start of an `outer` one, counted as that one is."""
    return tuple(slice(at.start + cut.start, at.start + cut.stop) for at, cut in zip(outer, inner))


def within(values: Array, window: Window) -> Array:
    """Return a window on the trailing axes."""
    return values[(slice(None),) * (values.ndim - len(window)) + window]


def ratio(numerator: Array, denominator: Array) -> Array:
    """Return the quotient where the denominator is positive, and 0 elsewhere."""
    shape = np.broadcast_shapes(numerator.shape, denominator.shape)
    zeros = np.zeros(shape, np.result_type(numerator, denominator, np.float32))
    return np.divide(numerator, denominator, out=zeros, where=denominator > 0)


def look_up(table: Array, knots: Array, at: Array) -> Array:
    """Interpolate a table over evenly spaced `knots`, in single precision. NumPy would search for each value."""
    first, last = knots[[0, -1]].astype(np.float32)
    place = (at.astype(np.float32, copy=False).clip(first, last) - first) * np.float32(
        (knots.size - 1) / (last - first)
    )
    table, entry = np.pad(table.astype(np.float32), (0, 2), "edge"), place.astype(np.intp)
    return table[entry] + (place - entry.astype(np.float32)) * np.diff(table)[entry]


def complex_step_slopes(function: Callable[[Array], Array], at: Array) -> Array:
    """Return the derivatives of an analytic function by each entry of `at`, along the first axis."""
    stepped = [function(at + 1e-30j * unit) for unit in np.eye(at.size)]
    return np.imag(stepped).reshape(at.size, *function(at).shape) * 1e30


def random_field(random: np.random.Generator, shape: Sequence[int], width: float) -> Array:
    """Return white noise blurred over `width` cells, with mean 0 and deviation 1."""
    import scipy.ndimage

    stride = max(int(width / 2), 1)
    coarse = scipy.ndimage.gaussian_filter(
        random.standard_normal([n // stride + 2 for n in shape]), width / stride, mode="wrap"
    )
    gaps = (np.arange(length)[:, None] / stride - np.arange(few) for length, few in zip(shape, coarse.shape))
    values = along_axes([np.maximum(1 - np.abs(gap), 0) for gap in gaps], coarse)
    return (values - values.mean()) / values.std()
