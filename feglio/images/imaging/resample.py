"""Carry values from one grid to another through their affines."""

import math
from collections.abc import Sequence

import nibabel as nib
import numpy as np

from feglio.arrays import Array, Window, along_axes, block_mean, within
from feglio.images.imaging.volume import Grid, Volume
from feglio.runtime.threads import map_in_threads

SLAB_SAMPLES = 1_000_000  # that one thread interpolates at a time, which bounds the memory
SAME_GRID = 0.02  # voxels: grids that differ by less are one grid


def resample(volume: Volume, target: Grid) -> Array:
    """Return the values on `target`, 0 beyond the volume: copied where voxels coincide, else
    interpolated and averaged.
    """
    lead = volume.values.shape[:-3]
    result = np.zeros(lead + target.shape, np.float32)
    window = overlap(target, volume.grid)
    if any(cut.start == cut.stop for cut in window):
        return result
    target = target.part(window)
    near = overlap(volume.grid, target, 1)
    volume = Volume(within(volume.values, near), volume.grid.part(near))
    if volume.values.size:
        for component in np.ndindex(lead):
            result[(*component, *window)] = _scalars(volume.values[component], volume.grid, target)
    return result


def share_within(bounds: Grid, target: Grid) -> Array:
    """Return the share of each voxel of `target` that lies within the outer faces of another grid."""
    index = nib.affines.apply_affine(np.linalg.inv(bounds.affine), target.corners()) + 0.5
    if ((index > -SAME_GRID) & (index < np.add(bounds.shape, SAME_GRID))).all():
        return np.ones(target.shape, np.float32)
    return resample(Volume(np.broadcast_to(True, bounds.shape), bounds), target)


def overlap(grid: Grid, other: Grid, margin: int = 0) -> Window:
    """Return the voxels of `grid` within the bounds of `other`, and `margin` more."""
    first, last = _index_bounds(grid, other.corners())
    first = np.clip(first - margin, 0, grid.shape)
    return tuple(slice(int(a), int(b)) for a, b in zip(first, np.clip(last + margin, first, grid.shape)))


def span(grid: Grid, points: Array) -> Window:
    """Return the voxels that hold these world points, were `grid` to go on beyond its border. A slice stays one."""
    bounds = zip(*_index_bounds(grid, points), grid.shape)
    return tuple(slice(int(first), int(last)) if length > 1 else slice(0, 1) for first, last, length in bounds)


def _index_bounds(grid: Grid, points: Array) -> tuple[Array, Array]:
    index = nib.affines.apply_affine(np.linalg.inv(grid.affine), points) + 0.5
    return np.floor(index.min(axis=0) + SAME_GRID), np.ceil(index.max(axis=0) - SAME_GRID)


def _scalars(values: Array, grid: Grid, target: Grid) -> Array:
    mapping = np.linalg.solve(grid.affine, target.affine)[:3]
    whole = np.rint(mapping)
    coincide = (np.abs(mapping - whole) @ [*target.shape, 1]).max() < SAME_GRID
    if coincide and np.array_equal(whole[:, :3] @ whole[:, :3].T, np.eye(3)):
        order = np.abs(whole[:, :3]).argmax(axis=0)
        values = values.transpose(order)
        for axis, (old, length) in enumerate(zip(order, target.shape)):
            start = int(whole[old, 3])
            step = int(whole[old, axis])
            stop = start + step * length
            values = values[(slice(None),) * axis + (slice(start, stop if stop >= 0 else None, step),)]
        return values
    samples = np.maximum(np.ceil(np.linalg.norm(mapping[:, :3], axis=0) - 0.25), 1).astype(int)
    order = np.abs(mapping[:, :3]).argmax(axis=0)
    askew = np.abs(mapping[:, :3]) * (np.arange(3)[:, None] != order)
    if len(set(order)) == 3 and (askew @ target.shape).max() < SAME_GRID / 10:
        lines = zip(mapping[order, 3], mapping[order, range(3)], target.shape, samples, np.take(values.shape, order))
        matrices, values = [_along_a_line(*line) for line in lines], values.transpose(order)
        if values.size > math.prod(target.shape) and values.strides[0] < values.strides[2]:
            return along_axes(matrices[::-1], values.T.astype(np.float32)).T  # The smaller array is turned round.
        return along_axes(matrices, values.astype(np.float32, "C"))
    matrix = mapping[:, :3] / samples
    offset = mapping[:, 3] + matrix @ ((1 - samples) / 2)
    return _interpolate_obliquely(values, matrix, offset, samples, target.shape)


def _interpolate_obliquely(values: Array, matrix: Array, offset: Array, samples: Array, shape: Sequence[int]) -> Array:
    """Interpolate at so many samples in each voxel, and average. ITK does that four times as fast as SciPy."""
    import SimpleITK as sitk

    if values.strides[0] < values.strides[2]:  # Turning the values round would cost half as much as interpolating them.
        values, matrix, offset = values.T, matrix[::-1], offset[::-1]
    image = sitk.GetImageFromArray(np.ascontiguousarray(values, np.float32))

    def slab(rows: Array) -> Array:
        start = offset + matrix[:, 0] * samples[0] * rows[0]
        resampler = sitk.ResampleImageFilter()  # It counts the axes backward, and gives 0 beyond the voxels' faces.
        resampler.SetNumberOfThreads(1)
        resampler.SetSize((samples * (len(rows), *shape[1:]))[::-1].tolist())
        resampler.SetTransform(sitk.AffineTransform(matrix[::-1, ::-1].ravel().tolist(), start[::-1].tolist()))
        return block_mean(sitk.GetArrayFromImage(resampler.Execute(sitk.Image(image))), samples.tolist())

    slabs = min(int(samples.prod() * math.prod(shape) // SLAB_SAMPLES) + 1, shape[0])
    return np.concatenate(map_in_threads(slab, np.array_split(np.arange(shape[0]), slabs)))


def _along_a_line(start: float, step: float, count: int, samples: int, length: int) -> Array:
    """Return the matrix that interpolates `length` values at `samples` in each of `count` voxels, and averages."""
    index = start + step * ((np.arange(count * samples) + 0.5) / samples - 0.5)
    hats = np.maximum(1 - np.abs(index.clip(0, length - 1)[:, None] - np.arange(length)), 0)
    hats *= ((index >= -0.5) & (index < length - 0.5))[:, None]
    return hats.reshape(count, samples, length).mean(axis=1)
