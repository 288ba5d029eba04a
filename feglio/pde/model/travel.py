"""The anisotropic eikonal equation, by fast marching: how far each cell lies from an outline, as a front travels.

    grad(t)' K grad(t) = 1,    t = 0  on the outline

A front moves at a speed proportional to sqrt(n' K n). With K divided by the diffusivity of white matter, t is a
distance in mm of white matter. The distance rises faster through grey matter, slower along fibres, and goes around
walls.
"""

import ctypes
import itertools
import math
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy

from feglio.arrays import Array, Window, bounding_window, dilate, ratio, within
from feglio.pde.model import tensors
from feglio.pde.model.box import Box
from feglio.runtime.compiler import load_library

WALL_SPEED = 0.02  # too slow to be a short cut, but brain that no path reaches still gets a distance
WALL_DEPTH = 2  # cells: nothing crosses a wall of more than twice this
FARTHEST = 1e4  # mm
# Cells that are reached within this share of the time that the fastest takes to cross do not see each other.
BUCKET = 0.15


@dataclass(frozen=True)
class Terrain:
    """The relative diffusivity K on the cells of a box: packed tensors, or one component for a multiple of I."""

    box: Box
    diffusivity: Array
    brain: Array

    def distance(self, height: Array, known: Array, limit: float = FARTHEST) -> Array:
        """Return the signed distance from where `height` crosses 0 between two `known` cells of the brain.

        The distance is negative where the height is positive, and at most `limit` in size. An outline along a wall or
        along unknown cells is no front. Unknown cells lie on the side of the nearest known ones.
        """
        usable = known & self.brain
        inside = usable & (height >= 0)
        result = np.full(self.box.shape, limit, np.float32)
        if not inside.any():
            return result
        # Few tissues are faster than twice white matter, so the rest of the box lies beyond the limit.
        window = bounding_window(inside, math.ceil(2 * limit / min(self.box.spacing)) + 1)
        paths = self._paths(window)
        time = np.full(paths.weights.shape[:-1], np.inf, np.float32)
        _start_at_the_outline(_inner(time), height[window], usable[window], paths)
        side = np.pad(usable[window].astype(np.int8) - 2 * inside[window].astype(np.int8), 1)
        _march(time, side, paths, limit)
        np.copysign(np.minimum(_inner(time), limit), _inner(side), out=result[window])
        return result

    def distance_from(self, share: Array, limit: float = FARTHEST) -> Array:
        """Return the signed distance from a mask that covers a `share` of each cell, however small the mask is."""
        half = min(0.5, float((share * self.brain).max()) / 2)
        return self.distance(share - np.float32(half or 1), np.ones(share.shape, bool), limit)

    def _paths(self, window: Window) -> "_Paths":
        """Return K as steps to a cell's neighbours: along the axes, and for tensors along the faces' diagonals too."""
        dimension, spacing = self.box.dimension, np.array(self.box.spacing)
        steps = list(axes := np.eye(dimension, dtype=int))
        brain, packed = self.brain[window], within(self.diffusivity, window)
        if len(packed) == 1:
            weights, scales = [np.maximum(packed[0] * brain, WALL_SPEED**2)], spacing**-2
        else:
            place, areas = tensors.unpack(np.arange(len(packed))), np.outer(spacing, spacing).astype(np.float32)
            along = [np.maximum(packed[place[i, i]] * brain, WALL_SPEED**2) / areas[i, i] for i in range(dimension)]
            weights, scales = [part.copy() for part in along], np.ones(dimension**2)
            for i, j in itertools.combinations(range(dimension), 2):
                # Clipped so that every weight stays positive, which trims only the sharpest oblique fibres.
                most = 0.95 / (dimension - 1) * np.minimum(along[i], along[j])
                shear = np.clip(brain * packed[place[i, j]] / areas[i, j], -most, most)
                weights[i] -= np.abs(shear)
                weights[j] -= np.abs(shear)
                steps += [axes[i] + axes[j], axes[i] - axes[j]]
                weights += [np.maximum(shear, 0), np.maximum(-shear, 0)]
        padded, passable = np.zeros((*np.add(brain.shape, 2), len(weights)), np.float32), dilate(brain, WALL_DEPTH)
        for plane, cells in enumerate(padded[(slice(1, -1),) * dimension]):  # a plane stays in the cache
            for n, weight in enumerate(weights):
                np.multiply(weight[plane], passable[plane], out=cells[..., n])
        return _Paths(np.array(steps), padded, scales.astype(np.float32))


class _Paths(NamedTuple):
    """Paths give K as a sum of w e e' over the `steps` e. Each w is a cell's weight times the step's scale."""

    steps: Array
    weights: Array
    """The last axis has a weight for each step, or one for all. A rim of cells with weights of 0 surrounds the box."""
    scales: Array


def outline_height(share: Array, usable: Array, *, noisy: bool = False) -> Array:
    """Return a field that is positive where `share` reaches one half, and whose zeros lie between the voxels' steps.

    Where the voxels of the edge are `noisy`, each takes the side of the most of its neighbours.
    """
    height = np.full(share.shape, -0.5, np.float32)
    if share.any():
        near = bounding_window(share > 0, 4)
        parts = (share[near] * usable[near], usable[near])
        height[near] = smooth = (
            ratio(*(scipy.ndimage.gaussian_filter(part, 0.8, truncate=2.5, output=np.float32) for part in parts)) - 0.5
        )
        if not (noisy and smooth.max() > 0):
            height[near] = np.where(share[near] >= 0.5, np.maximum(smooth, 0.02), np.minimum(smooth, -0.02))
    return height


def _start_at_the_outline(times: Array, height: Array, usable: Array, paths: _Paths) -> None:
    """Give each cell that touches the outline its time, from where the outline cuts each axis."""
    near = bounding_window(usable & (height >= 0), 1)
    heights = np.full(np.add(usable[near].shape, 2), np.nan, np.float32)  # An unusable cell lies on neither side.
    np.copyto(_inner(heights), height[near], where=usable[near])
    inside, outside = heights >= 0, heights < 0
    cells = np.flatnonzero(edge := (inside & dilate(outside)) | (outside & dilate(inside)))
    own, weights = heights.take(cells), paths.weights[(slice(1, -1),) * height.ndim][near][_inner(edge)]
    total = np.zeros(own.size, np.float32)
    for axis, stride in enumerate(np.array(heights.strides) // heights.itemsize):
        cut = np.full(own.size, np.inf, np.float32)
        for other in (heights.take(cells - stride), heights.take(cells + stride)):
            crosses = np.where(own >= 0, other < 0, other >= 0)
            cut = np.minimum(cut, np.divide(own, own - other, out=cut.copy(), where=crosses))
        total += weights[:, axis % weights.shape[1]] * paths.scales[axis] / np.maximum(cut, 1e-3) ** 2
    times[near][_inner(edge)] = np.divide(1, np.sqrt(total), out=np.full_like(total, np.inf), where=total > 0)


class _March(ctypes.Structure):
    _fields_ = (
        ("cells", ctypes.c_long),
        ("directions", ctypes.c_long),
        ("offset", ctypes.c_void_p),
        ("components", ctypes.c_long),
        ("weight", ctypes.c_void_p),
        ("scale", ctypes.c_void_p),
        ("bucket_width", ctypes.c_float),
        ("limit", ctypes.c_float),
        ("time", ctypes.c_void_p),
        ("side", ctypes.c_void_p),
    )


def _march(time: Array, side: Array, paths: _Paths, limit: float) -> None:
    """Fill in `time` and `side` outward from the cells whose time is finite."""
    steps, weights, scales = paths
    offsets = (steps @ np.cumprod((1, *time.shape[:0:-1]))[::-1]).astype(np.long)
    width = max(BUCKET / math.sqrt(weights.max() * scales.max()), 1e-6 * limit)
    ways = (len(steps), offsets.ctypes.data, weights.shape[-1], weights.ctypes.data, scales.ctypes.data)
    work = _March(time.size, *ways, width, limit, time.ctypes.data, side.ctypes.data)
    if not load_library(Path(__file__).with_suffix(".c")).march(ctypes.byref(work)):
        raise MemoryError


def _inner(padded: Array) -> Array:
    return padded[(slice(1, -1),) * padded.ndim]
