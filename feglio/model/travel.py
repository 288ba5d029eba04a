"""How far each cell lies from an outline, along the paths that a front would take.

A front moves at a speed proportional to sqrt(n' K n), so its travel time t solves grad(t)' K grad(t) = 1. With K
relative to that of white matter, t is a distance in millimetres of white matter: it runs faster through grey matter,
slower along fibres, and goes around walls.
"""

import ctypes
import itertools
import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import scipy

from feglio.arrays import Array, bounding_window, dilate, ratio
from feglio.model import tensors
from feglio.model.box import Box
from feglio.runtime.compiler import load_library

WALL_SPEED = 0.02  # too slow to be a short cut, but brain that no path reaches still gets a distance
WALL_DEPTH = 2  # cells: nothing crosses a wall of more than twice this
FARTHEST = 1e4  # mm


@dataclass(frozen=True)
class Terrain:
    """A terrain is the relative diffusivity on the cells of a box: packed tensors, or one component for a multiple of
    I.
    """

    box: Box
    diffusivity: Array
    brain: Array

    def distance(self, height: Array, known: Array, limit: float = FARTHEST) -> Array:
        """Return the signed distance from where `height` crosses 0 between two `known` cells of the brain.

        It is negative where the height is positive, and at most `limit` in size. An outline along a wall or along
        unknown cells is no front, and those cells lie on the side of the nearest known ones.
        """
        usable = known & self.brain
        inside = usable & (height >= 0)
        result = np.full(self.box.shape, limit, np.float32)
        if not inside.any():
            return result
        # Few tissues are faster than twice white matter, so the rest of the box lies beyond the limit.
        window = bounding_window(inside, math.ceil(2 * limit / min(self.box.spacing)) + 1)
        steps, weights = self._weights(window)
        weights *= dilate(self.brain[window], WALL_DEPTH)[..., None]
        time = _first_times(height[window], usable[window], weights[..., : self.box.dimension])
        side = np.where(inside[window], -1, usable[window]).astype(np.int8)
        time, side = _march(time, side, steps, weights, limit)
        result[window] = np.minimum(time, limit) * np.where(side < 0, -1, 1)
        return result

    def distance_from(self, share: Array, limit: float = FARTHEST) -> Array:
        """Return the signed distance from a mask that covers a `share` of each cell, however small the mask is."""
        half = min(0.5, float((share * self.brain).max()) / 2)
        return self.distance(share - np.float32(half or 1), np.ones(share.shape, bool), limit)

    def _weights(self, window: tuple[slice, ...]) -> tuple[Array, Array]:
        """Return K as a sum of w e e' over steps e to a cell's neighbours: the axes first,
        then the faces' diagonals.
        """
        dimension, spacing = self.box.dimension, self.box.spacing
        axes = np.eye(dimension, dtype=int)
        brain = self.brain[window]
        packed = self.diffusivity[(slice(None), *window)]
        place = tensors.unpack(np.arange(len(packed))) if len(packed) > 1 else 0 * axes
        along = [
            np.where(brain, packed[place[i, i]], 0).clip(WALL_SPEED**2) / spacing[i] ** 2 for i in range(dimension)
        ]
        steps = list(axes)
        weights = [part.copy() for part in along]
        for i, j in itertools.combinations(range(dimension), 2) if len(packed) > 1 else ():
            # Clipped so that every weight stays positive, which trims only the sharpest oblique fibres.
            most = 0.95 * np.minimum(along[i], along[j]) / (dimension - 1)
            shear = np.clip(brain * packed[place[i, j]] / (spacing[i] * spacing[j]), -most, most)
            weights[i] -= np.abs(shear)
            weights[j] -= np.abs(shear)
            steps += [axes[i] + axes[j], axes[i] - axes[j]]
            weights += [np.maximum(shear, 0), np.maximum(-shear, 0)]
        return np.array(steps), np.stack(weights, axis=-1, dtype=np.float32)


def outline_height(share: Array, usable: Array, *, noisy: bool = False) -> Array:
    """Return a field that is positive where `share` reaches one half, and whose zeros lie between the voxels' steps.

    Where the voxels of the edge are `noisy`, each takes the side of the most of its neighbours.
    """
    smooth = np.full(share.shape, -0.5, np.float32)
    if share.any():
        near = bounding_window(share > 0, 4)
        parts = (share[near] * usable[near], usable[near])
        smooth[near] += ratio(
            *(scipy.ndimage.gaussian_filter(part.astype(np.float32), 0.8, truncate=2.5) for part in parts)
        )
    if noisy and smooth.max() > 0:
        return smooth
    return np.where(share >= 0.5, np.maximum(smooth, 0.02), np.minimum(smooth, -0.02))


def _first_times(height: Array, usable: Array, axis_weights: Array) -> Array:
    """Return the times of the cells that touch the outline, from where it cuts each axis. The others' are infinite."""
    times = np.full(height.shape, np.inf, np.float32)
    near = bounding_window(usable & (height >= 0), 1)
    height, usable, axis_weights = height[near], usable[near], axis_weights[near]
    total = np.zeros(height.shape, np.float32)
    inside = height >= 0
    for axis in range(height.ndim):
        low, high = ((slice(None),) * axis + (cut,) for cut in (slice(None, -1), slice(1, None)))
        faces = np.nonzero((inside[low] != inside[high]) & usable[low] & usable[high])
        cut = np.clip(height[low][faces] / (height[low][faces] - height[high][faces]), 1e-3, 1 - 1e-3)
        nearest = np.zeros_like(total)
        nearest[low][faces] = cut**-2
        nearest[high][faces] = np.maximum(nearest[high][faces], (1 - cut) ** -2)
        total += nearest * axis_weights[..., axis]
    np.divide(1, np.sqrt(total), out=times[near], where=total > 0)
    return times


def _march(time: Array, side: Array, steps: Array, weights: Array, limit: float) -> tuple[Array, Array]:
    rim = [(1, 1)] * time.ndim
    inner = (slice(1, -1),) * time.ndim
    time = np.ascontiguousarray(np.pad(time, rim, constant_values=np.inf))
    side = np.ascontiguousarray(np.pad(side, rim))
    weights = np.ascontiguousarray(np.pad(weights, [*rim, (0, 0)]))
    offsets = (steps @ np.cumprod((1, *time.shape[:0:-1]))[::-1]).astype(np.long)
    march = load_library(Path(__file__).with_suffix(".c")).march
    pointer = ctypes.c_void_p
    march.argtypes = [ctypes.c_long, ctypes.c_int, pointer, pointer, ctypes.c_float, pointer, pointer]
    if not march(
        time.size, len(offsets), offsets.ctypes.data, weights.ctypes.data, limit, time.ctypes.data, side.ctypes.data
    ):
        raise MemoryError
    return time[inner], side[inner]
