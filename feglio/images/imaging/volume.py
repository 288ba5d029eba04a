"""Read any image into one form: single-precision values, and an affine to world RAS in millimetres."""

import math
import zlib
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np

from feglio.arrays import Array, Window, within
from feglio.errors import InputError
from feglio.images.imaging.log import Log
from feglio.pde.model.size import UNIT_VOLUMES

LARGEST_IMAGE = 512**3  # voxels
MILLIMETRES = {"meter": 1e3, "micron": 1e-3}
VOXEL_SIZES = (0.01, 50.0)  # mm; anything beyond is a wrong unit in the header
UNREADABLE = (OSError, EOFError, ValueError, TypeError, KeyError, OverflowError, zlib.error)


@dataclass(frozen=True)
class Source:
    """A source is a file or an image in memory, and the case key that named it."""

    key: str
    image: Path | Any

    @property
    def origin(self) -> str | None:
        """Return the path, or what an image in memory was converted from."""
        return str(self.image) if isinstance(self.image, Path) else getattr(self.image, "extra", {}).get("origin")

    def __str__(self) -> str:
        return f"{self.key} ({self.origin or 'in memory'})"


@dataclass(frozen=True)
class Forms:
    """What a NIfTI header says of the spaces that its two affines lead to."""

    sform_code: int
    qform_code: int
    to_qform: Array
    """This leads from the world that is used to the qform's, in the header's unit."""


@dataclass(frozen=True)
class Grid:
    """A grid places voxels in the world: its `affine` takes an index to the voxel's centre, in mm of RAS."""

    affine: Array
    shape: tuple[int, ...]
    unit: str = "mm"
    """The length unit in the header that the grid came from. `affine` is in mm whatever this is."""
    forms: Forms | None = None

    @property
    def dimension(self) -> int:
        return 2 if 1 in self.shape else 3

    @property
    def voxel_volume(self) -> float:
        """Return a voxel's volume in mm3, or a pixel's area in mm2 for a single slice.

        The axes need not be at right angles.
        """
        edges = self.affine[:3, :3][:, np.argsort(np.array(self.shape) == 1, kind="stable")[: self.dimension]]
        return math.sqrt(abs(np.linalg.det(edges.T @ edges)))

    def size(self, voxels: int | np.integer) -> float:
        """Return the size of so many voxels in mL, or mm2 for a single slice."""
        return int(voxels) * self.voxel_volume / UNIT_VOLUMES.get(self.dimension, 1)

    def describe_size(self, voxels: int | np.integer) -> str:
        size = self.size(voxels)
        return (
            f"{size:.0f} mm2" if self.dimension == 2 else f"{size:.1f} mL" if size >= 0.1 else f"{size * 1000:.0f} mm3"
        )

    @property
    def voxel_size(self) -> Array:
        """Return a voxel's width along each voxel axis, in mm."""
        return np.linalg.norm(self.affine[:3, :3], axis=0)

    @property
    def axes(self) -> Array:
        """Return the rotation or reflection nearest to the directions of the voxel axes, one a column."""
        left, _, right = np.linalg.svd(self.affine[:3, :3] / self.voxel_size)
        return left @ right

    def corners(self) -> Array:
        """Return the eight outer corners in the world, one a row."""
        index = np.array(list(np.ndindex(2, 2, 2))) * self.shape - 0.5
        return nib.affines.apply_affine(self.affine, index)

    def part(self, window: Window) -> "Grid":
        """Return the grid of a window, which may reach beyond the border."""
        shift = nib.affines.from_matvec(np.eye(3), [cut.start for cut in window])
        return replace(self, affine=self.affine @ shift, shape=tuple(cut.stop - cut.start for cut in window))

    def transposed(self) -> "Grid":
        """Return the same voxels, with their axes in the opposite order."""
        return Grid(self.affine[:, [2, 1, 0, 3]], self.shape[::-1])

    def moved(self, transform: Array | None) -> "Grid":
        """Return the same voxels, carried to another world."""
        return self if transform is None else Grid(transform @ self.affine, self.shape)

    def describe(self) -> str:
        sizes = " x ".join(f"{size:.3g}" for size in self.voxel_size)
        return f"{' x '.join(map(str, self.shape))} voxels of {sizes} mm, {''.join(nib.aff2axcodes(self.affine))}"

    def image(self, values: Array, window: Window = ()) -> Any:
        """Return a NIfTI image on this grid, with the unit and codes of the original header; it is 0 outside any
        `window`.
        """
        whole = np.zeros(self.shape + values.shape[3:], np.uint8 if values.dtype == bool else values.dtype, order="F")
        whole[window] = values
        affine = self.affine.copy()
        affine[:3] /= MILLIMETRES.get(self.unit, 1)
        image = nib.Nifti1Image(whole, affine)
        if self.forms:
            image.set_qform(self.forms.to_qform @ affine, self.forms.qform_code)
            image.set_sform(affine, self.forms.sform_code)
        image.header.set_xyzt_units(self.unit)
        image.header["descrip"] = b"feglio: research use only"
        return image


@dataclass(frozen=True)
class Volume:
    """A volume is an array of values on a grid."""

    values: Array
    """Any components come first, then the three voxel axes."""
    grid: Grid

    def part(self, window: Window) -> "Volume":
        return Volume(np.ascontiguousarray(within(self.values, window)), self.grid.part(window))

    def moved(self, transform: Array | None) -> "Volume":
        return Volume(self.values, self.grid.moved(transform))


def open_image(source: Source) -> Any:
    """Return the image with its header read and its voxels not yet."""
    if not isinstance(source.image, Path):
        return source.image
    if not source.image.is_file():
        cause = "is a folder" if source.image.is_dir() else "does not exist"
        raise InputError(f"{source}: this path {cause}; name an image file, relative to the case file")
    try:
        with nib.imageglobals.LoggingOutputSuppressor():
            image = nib.load(source.image, mmap=False)
    except ImportError:  # nibabel reads MINC2 only through h5py
        raise InputError(f"{source}: is a MINC file; convert it to NIfTI, as mnc2nii does") from None
    except (*UNREADABLE, nib.filebasedimages.ImageFileError, nib.spatialimages.HeaderDataError) as error:
        raise InputError(
            f"{source}: not a readable image ({error}); give a whole NIfTI, NRRD, MHA or MGZ file, or DICOM"
        ) from None
    if not isinstance(image, nib.spatialimages.SpatialImage):
        raise InputError(f"{source}: not a voxel image; give a NIfTI or MGZ volume")
    return image


def grid_of(source: Source) -> Grid:
    """Return an image's grid from the header alone."""
    image = open_image(source)
    return _grid(image, (*(int(n) for n in image.shape), 1, 1)[:3], source, Log())


def components_of(source: Source) -> int:
    """Return how many values a voxel has, from the header alone."""
    return math.prod(open_image(source).shape[3:])


def read(source: Source, log: Log, components: int = 1, *, keep_non_finite: bool = False) -> Volume:
    """Read an image of scalars, or of so many `components`. NaN is background unless it is to be kept.

    The values are the caller's own, to change.
    """
    image = open_image(source)
    shape = (*(int(n) for n in image.shape), 1, 1)[: max(len(image.shape), 3)]
    if min(shape) < 1 or math.prod(shape[:3]) > LARGEST_IMAGE:
        size = (math.prod(shape[:3]) / LARGEST_IMAGE) ** (1 / 3) * max(image.header.get_zooms()[:3])
        mend = f"crop it, or resample it to a resolution of {size:.2g} mm or coarser" if min(shape) > 0 else "mend it"
        raise InputError(f"{source}: the header gives the shape {shape}, and the limit is 1 to 512^3 voxels; {mend}")
    if [n for n in shape[3:] if n > 1] != ([components] if components > 1 else []):
        raise InputError(
            f"{source}: has {math.prod(shape[3:])} components a voxel (shape {shape}) where {components} "
            f"{'are' if components > 1 else 'is'} needed; check that the key names the right file"
        )
    if image.get_data_dtype().kind not in "uifb":
        raise InputError(f"{source}: holds {image.get_data_dtype()} values; convert it to real numbers")
    grid = _grid(image, shape[:3], source, log)
    try:
        values = np.array(image.dataobj, dtype=np.float32) if image.in_memory else np.asarray(image.dataobj, np.float32)
    except UNREADABLE as error:
        cause = " ".join(str(error).split())
        raise InputError(f"{source}: the file is truncated or damaged ({cause}); copy or export it again") from None
    values = np.require(values, requirements="W").reshape((*shape[:3], components), order="A")
    if not keep_non_finite and not np.isfinite(values).all():
        if np.isinf(values).any():
            raise InputError(f"{source}: holds infinite values; replace them, with 0 or NaN for background")
        values = np.nan_to_num(values)
    log.note(f"{source}: {grid.describe()}")
    return Volume(np.moveaxis(values, -1, 0) if components > 1 else values[..., 0], grid)


def read_labels(source: Source, log: Log) -> tuple[Volume, set[int]]:
    """Return an image of whole numbers, however they are stored, and those that occur other than 0."""
    return whole_labels(read(source, log), source)


def whole_labels(volume: Volume, source: Source) -> tuple[Volume, set[int]]:
    """Return the volume as integers, and those that occur other than 0. Fractions are refused."""
    flat = volume.values.ravel("K")
    found = np.unique(np.append(flat[0], flat[1:][flat[1:] != flat[:-1]]))  # one of each run
    if np.abs(found - np.rint(found)).max() > 0.05:
        example = found[np.abs(found - np.rint(found)).argmax()]
        raise InputError(
            f"{source}: holds {example:.4g}, which is no label; "
            "give whole numbers, and resample label maps with nearest-neighbour interpolation"
        )
    labels = np.empty_like(volume.values, np.uint8 if 0 <= found[0] <= found[-1] <= 255 else np.int32)
    np.rint(volume.values, out=labels, casting="unsafe")
    return Volume(labels, volume.grid), {round(float(x)) for x in found} - {0}


def _grid(image: Any, shape: tuple[int, ...], source: Source, log: Log) -> Grid:
    header, unit = image.header, "mm"
    if image.affine is None:
        raise InputError(f"{source}: has no affine; give it the one that places its voxels in the world")
    affine = np.array(image.affine, float)
    oriented = isinstance(image, nib.MGHImage)
    if isinstance(header, nib.Nifti1Header):
        unit = {1: "meter", 3: "micron"}.get(int(header["xyzt_units"]) & 7, "mm")
        oriented = bool(header["sform_code"] or header["qform_code"])
        if header["sform_code"] and header["qform_code"] and _disagree(header, shape):
            log.warn(f"{source}: its qform and sform disagree; the sform is used, as the NIfTI standard orders")
    if not oriented:
        log.warn(f"{source}: the header gives no orientation, so left and right are a guess; set its sform or qform")
    affine[:3] *= MILLIMETRES.get(unit, 1)
    grid = Grid(affine, shape, unit)
    if not np.isfinite(affine).all() or abs(np.linalg.det(affine[:3, :3])) <= 1e-3 * grid.voxel_size.prod():
        raise InputError(f"{source}: its affine is singular or not finite; mend the sform or qform in the header")
    sizes = grid.voxel_size[np.array(shape) > 1]
    if ((sizes < VOXEL_SIZES[0]) | (sizes > VOXEL_SIZES[1])).any():
        raise InputError(
            f"{source}: {grid.describe()} is no brain image; mend the voxel size or its unit in the header"
        )
    return replace(grid, forms=forms_of(image))


def forms_of(image: Any) -> Forms | None:
    """Return a header's forms, or None if it gives no orientation or is not NIfTI's."""
    header = image.header
    if not isinstance(header, nib.Nifti1Header) or not (header["sform_code"] or header["qform_code"]):
        return None
    try:
        qform = header.get_qform() if header["qform_code"] and header["sform_code"] else image.affine
    except (ValueError, nib.spatialimages.HeaderDataError):
        return None
    return Forms(int(header["sform_code"]), int(header["qform_code"]), qform @ np.linalg.inv(image.affine))


def _disagree(header: Any, shape: tuple[int, ...]) -> bool:
    try:
        by_sform = Grid(header.get_sform(), shape)
        by_qform = Grid(header.get_qform(), shape)
    except (ValueError, nib.spatialimages.HeaderDataError):
        return True
    return not np.abs(by_sform.corners() - by_qform.corners()).max() < 0.1 * by_sform.voxel_size.min()
