"""An image of a head as registration sees it: on coarse voxels, without its bias field, and with its cranium marked."""

import contextlib
import functools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import nibabel as nib
import numpy as np
import scipy.ndimage
import SimpleITK as sitk

from feglio.arrays import Array, block_mean, bounding_window, ratio
from feglio.images.imaging.log import Log
from feglio.images.imaging.mri import is_ct
from feglio.images.imaging.resample import resample
from feglio.images.imaging.tissue import atlas_file
from feglio.images.imaging.volume import Grid, Volume, read
from feglio.pde.model.nearness import widen
from feglio.runtime.threads import kernel_threads

VOXEL = 2.0  # mm: finer voxels are merged to about this
TUMOUR_RIM = 5.0  # mm left out around a tumour
SKULL = 6.0  # mm: half of the dark gap between brain and scalp, which must be closed for the head to be solid
BIAS = 25.0  # mm: a coil's field varies over more than this, and tissue over less
CRANIUM = 100.0  # mm: the skull lies within this of the brain's middle, and most of the jaw and neck beyond
BRAIN_WINDOW = (-20, 80)  # Hounsfield units: the window holds fluid, white and grey matter
LEAST_HEAD, LARGEST_BRAIN = 0.3e6, 2.1e6  # mm3: a quarter of a brain, and more than ICBM152's


@dataclass(frozen=True)
class Head:
    """A head is an image that is ready for registration, and whose `volume` runs from 0 to 1.

    `inside` marks the head, or a bare brain, and `healthy` what is free of tumour.
    """

    volume: Volume
    inside: Array
    healthy: Array

    @classmethod
    def of(cls, image: Volume, lesion: Volume | None = None) -> "Head":
        """Prepare an image for registration. The `lesion` and a rim around it take no part in any comparison."""
        if is_ct(image):  # whose air and bone would drown the brain's contrast
            image = Volume(image.values.clip(*BRAIN_WINDOW), image.grid)
        volume = merge_voxels(image, VOXEL)
        values, grid = volume.values - np.percentile(volume.values, 2), volume.grid
        top = np.percentile(values[values >= values.mean()], 95)
        inside = _find_solid_head(values > 0.12 * top, grid)
        healthy = (
            ~widen(resample(lesion, grid) > 0, grid.voxel_size, TUMOUR_RIM) if lesion else np.ones(grid.shape, bool)
        )
        if not inside.any():
            return cls(Volume(np.zeros(grid.shape, np.float32), grid), inside, healthy)
        window = bounding_window(inside, 8)
        values = _remove_bias(values.clip(0)[window], ((values > 0.12 * top) & healthy)[window], grid.part(window))
        return cls(Volume(values, grid.part(window)), inside[window], healthy[window])

    @property
    def grid(self) -> Grid:
        return self.volume.grid

    @property
    def size(self) -> float:
        """Return the head's volume in mm3."""
        return float(self.inside.sum() * self.grid.voxel_volume)

    @property
    def is_blank(self) -> bool:
        return self.grid.dimension < 3 or self.size < LEAST_HEAD or not (self.inside & self.healthy).any()

    def points(self, voxels: Array) -> Array:
        """Return the world points of the marked voxels, one a row."""
        return nib.affines.apply_affine(self.grid.affine, np.argwhere(voxels))

    @functools.cached_property
    def depth(self) -> Array:
        """Return each voxel's depth below the head's surface or the image's border, in mm."""
        return scipy.ndimage.distance_transform_edt(np.pad(self.inside, 1), self.grid.voxel_size)[1:-1, 1:-1, 1:-1]

    @functools.cached_property
    def middle(self) -> Array:
        """Return roughly the middle of the brain, since the cranium is the thickest part of a head in any pose."""
        return self.points(self.depth > 0.8 * self.depth.max()).mean(axis=0)

    @functools.cached_property
    def cranium(self) -> Array:
        """Return the head without its neck and jaw, which move by themselves."""
        if self.size < LARGEST_BRAIN:
            return self.inside
        near = np.zeros(self.grid.shape, bool)
        near[self.inside] = np.linalg.norm(self.points(self.inside) - self.middle, axis=1) < CRANIUM
        return near

    def blurred(self, width: float) -> Array:
        """Return the head blurred by a Gaussian of that deviation in mm."""
        return scipy.ndimage.gaussian_filter(self.volume.values, width / self.grid.voxel_size)


@functools.cache
def atlas_head() -> Head:
    """Return ICBM152's T1, which is a bare brain."""
    return Head.of(read(atlas_file("t1"), Log()))


def merge_voxels(image: Volume, width: float) -> Volume:
    """Return the volume with its voxels merged to about that width in mm."""
    factors = np.maximum(np.rint(width / image.grid.voxel_size), 1).astype(int)
    whole = tuple(slice(max(length // factor, 1) * factor) for length, factor in zip(image.grid.shape, factors))
    values = block_mean(image.values[whole], factors.tolist()).astype(np.float32)
    affine = image.grid.affine @ nib.affines.from_matvec(np.diag(1.0 * factors), (factors - 1) / 2)
    return Volume(values, Grid(affine, values.shape))


def as_itk(values: Array, grid: Grid) -> Any:
    """Return the values as an ITK image. ITK's world is taken as RAS here, which is all one to a registration."""
    image = sitk.GetImageFromArray(np.ascontiguousarray(values.T))
    image.SetSpacing(grid.voxel_size.tolist())
    image.SetOrigin(grid.affine[:3, 3].tolist())
    image.SetDirection((grid.affine[:3, :3] / grid.voxel_size).ravel().tolist())
    return image


def _find_solid_head(bright: Array, grid: Grid) -> Array:
    """Return the largest bright thing, closed and filled. A head that the image cuts open is filled slice by slice."""
    parts, count = scipy.ndimage.label(widen(bright, grid.voxel_size, SKULL))
    if not count:
        return bright
    solid = parts == 1 + np.bincount(parts.ravel())[1:].argmax()
    for axis in range(3):
        in_plane = scipy.ndimage.generate_binary_structure(3, 1)
        np.moveaxis(in_plane, axis, 0)[[0, 2]] = False
        gaps, _ = scipy.ndimage.label(np.pad(~solid, 1, constant_values=True), in_plane)
        outside = np.isin(gaps, np.moveaxis(gaps, axis, 0)[:, 0, 0])[1:-1, 1:-1, 1:-1]
        solid = ~outside
    return ~widen(~solid, grid.voxel_size, SKULL)


def _remove_bias(values: Array, tissue: Array, grid: Grid) -> Array:
    """Divide the values by their smooth mean, and spread them by rank so that fat or bone leave the brain its share."""
    if not tissue.any():
        return np.zeros(values.shape, np.float32)
    capped = np.minimum(values, np.percentile(values[tissue], 80))
    total, weight = (block_mean(part.astype(np.float32), (3, 3, 3)) for part in (capped * tissue, tissue))
    width = BIAS / (3 * grid.voxel_size)
    field = ratio(*(scipy.ndimage.gaussian_filter(part, width, mode="constant") for part in (total, weight)))
    field = scipy.ndimage.affine_transform(field, np.eye(3) / 3, -1 / 3, values.shape, order=1, mode="nearest")
    values = ratio(values, np.maximum(field, 0.3 * np.median(values[tissue])))
    centiles = np.percentile(values[tissue], np.linspace(1, 99, 15))
    ranks = np.interp(values, [0, *centiles], np.linspace(0, 1, 16))
    return ((ranks + np.minimum(values / centiles[-1], 1)) / 2).astype(np.float32)


@contextlib.contextmanager
def limit_itk_threads() -> Iterator[None]:
    """Hold SimpleITK's filters to this rank's threads, as they would take every core whatever OMP_NUM_THREADS says."""
    before = sitk.ProcessObject.GetGlobalDefaultNumberOfThreads()
    sitk.ProcessObject.SetGlobalDefaultNumberOfThreads(kernel_threads())
    try:
        yield
    finally:
        sitk.ProcessObject.SetGlobalDefaultNumberOfThreads(before)
