"""Tell from two outlines of one tumour whether they are out of register.

Of two outlines in register the smaller lies within the larger, and both end at the same walls. If it lies much better
within after a shift, the scans were probably never aligned.
"""

import numpy as np
import scipy

from feglio.arrays import Array

FARTHEST, LEAST = 15.0, 2.0  # mm: a larger shift shows at a glance, and a smaller is two outlines' error
BETTER = 0.015  # of the smaller tumour: simulated outlines in register gain nothing, and 4 mm apart more than this


def apparent_shift(earlier: Array, later: Array, spacing: Array) -> float | None:
    """Return the least shift in mm that nests two masks about as well as any, if that is notably better than none."""
    smaller = min(np.count_nonzero(earlier), np.count_nonzero(later))
    most_shift = np.ceil(FARTHEST / spacing).astype(int)
    shape = [scipy.fft.next_fast_len(int(n), True) for n in earlier.shape + most_shift]
    first, second = (scipy.fft.rfftn(mask.astype(np.float32), shape) for mask in (earlier, later))
    steps = [np.arange(-n, n + 1) for n in most_shift]
    overlap = scipy.fft.irfftn(first.conj() * second, shape)[np.ix_(*(step % n for step, n in zip(steps, shape)))]
    gain = (overlap - overlap[tuple(most_shift)]) / max(smaller, 1)
    lengths = np.linalg.norm(np.meshgrid(*(step * width for step, width in zip(steps, spacing)), indexing="ij"), axis=0)
    shift = float(lengths[gain >= 0.9 * gain.max()].min())
    return shift if gain.max() > BETTER and shift >= LEAST else None
