"""Carry values from one grid to another through their affines."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import nibabel as nib
import numpy as np

from feglio.arrays import Array, Window, along_axes, block_mean, used_columns, within
from feglio.images.imaging.volume import Grid, Volume
from feglio.runtime.ranks import ALONE
from feglio.runtime.slabs import Sharing, fill_by_slabs

SAME_GRID = 0.02  # voxels: grids that differ by less are one grid


class _Resampler(NamedTuple):
    """A function from a slab of the target to its values, and how many samples all the slabs take."""

    planes: Callable[[slice], Array]
    samples: int


def resample(volume: Volume, target: Grid, comm: Sharing = ALONE) -> Array:
    """Return the values on `target`, 0 beyond the volume: copied where voxels coincide, else
    interpolated and averaged.

    Each rank of `comm` resamples only its own slabs.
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
            _fill(result[component], window, _resampler(volume.values[component], volume.grid, target), comm)
    return result


def _fill(result: Array, window: Window, resampler: _Resampler, comm: Sharing) -> None:
    def fill(planes: slice) -> None:
        result[window][planes] = resampler.planes(planes)

    fill_by_slabs([result[window[0]]], fill, resampler.samples, comm)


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


def _resampler(values: Array, grid: Grid, target: Grid) -> _Resampler:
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
        return _Resampler(values.__getitem__, values.size)
    samples = np.maximum(np.ceil(np.linalg.norm(mapping[:, :3], axis=0) - 0.25), 1).astype(int)
    order = np.abs(mapping[:, :3]).argmax(axis=0)
    askew = np.abs(mapping[:, :3]) * (np.arange(3)[:, None] != order)
    if len(set(order)) == 3 and (askew @ target.shape).max() < SAME_GRID / 10:
        lines = zip(mapping[order, 3], mapping[order, range(3)], target.shape, samples, np.take(values.shape, order))
        return _along_lines([_along_a_line(*line) for line in lines], values.transpose(order))
    matrix = mapping[:, :3] / samples
    offset = mapping[:, 3] + matrix @ ((1 - samples) / 2)
    return _obliquely(values, matrix, offset, samples, target.shape)


def _along_lines(matrices: list[Array], values: Array) -> _Resampler:
    """Interpolate between grids with parallel axes, by one matrix for each."""
    voxels = math.prod(map(len, matrices))
    if values.size > voxels and values.strides[0] < values.strides[2]:  # The smaller array is turned round.
        return _Resampler(along_axes(matrices[::-1], values.T.astype(np.float32)).T.__getitem__, voxels)
    first, *others = (matrix.astype(np.float32) for matrix in matrices)

    def planes(rows: slice) -> Array:
        used = used_columns(first[rows])
        return along_axes([first[rows, used], *others], np.ascontiguousarray(values[used], np.float32))

    return _Resampler(planes, max(voxels, values.size))


def _obliquely(values: Array, matrix: Array, offset: Array, samples: Array, shape: Sequence[int]) -> _Resampler:
    """Interpolate at so many samples in each voxel, and average. ITK does that four times as fast as SciPy."""
    import SimpleITK as sitk

    if values.strides[0] < values.strides[2]:  # Turning the values round would cost half as much as interpolating them.
        values, matrix, offset = values.T, matrix[::-1], offset[::-1]
    image = sitk.GetImageFromArray(np.ascontiguousarray(values, np.float32))

    def planes(rows: slice) -> Array:
        start = offset + matrix[:, 0] * samples[0] * rows.start
        resampler = sitk.ResampleImageFilter()  # It counts the axes backward, and gives 0 beyond the voxels' faces.
        resampler.SetNumberOfThreads(1)
        resampler.SetSize((samples * (rows.stop - rows.start, *shape[1:]))[::-1].tolist())
        resampler.SetTransform(sitk.AffineTransform(matrix[::-1, ::-1].ravel().tolist(), start[::-1].tolist()))
        return block_mean(sitk.GetArrayFromImage(resampler.Execute(sitk.Image(image))), samples.tolist())

    return _Resampler(planes, int(samples.prod()) * math.prod(shape))


def _along_a_line(start: float, step: float, count: int, samples: int, length: int) -> Array:
    """Return the matrix that interpolates `length` values at `samples` in each of `count` voxels, and averages."""
    index = start + step * ((np.arange(count * samples) + 0.5) / samples - 0.5)
    hats = np.maximum(1 - np.abs(index.clip(0, length - 1)[:, None] - np.arange(length)), 0)
    hats *= ((index >= -0.5) & (index < length - 0.5))[:, None]
    return hats.reshape(count, samples, length).mean(axis=1)
