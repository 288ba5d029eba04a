"""A DICOM series as one volume."""

from typing import Any

import nibabel as nib
import numpy as np
import SimpleITK as sitk

from feglio.arrays import Array
from feglio.clinic import dicom
from feglio.clinic.kinds import LPS, as_image
from feglio.errors import InputError
from feglio.imaging.volume import Source

ORIGIN = "a DICOM series"  # no path: one often holds a name or an identifier
SLACK = 0.1  # of a slice's step, by which a slice may lie off its place


def in_order(slices: list[Any]) -> list[Any]:
    """Along their normal. Neither file names nor instance numbers can be trusted for that."""
    if len(slices) == 1:
        return slices
    normal = dicom.normal_of(slices[0].ImageOrientationPatient)
    return sorted(slices, key=lambda header: float(normal @ np.array(header.ImagePositionPatient, float)))


def read(source: Source, slices: list[Any]) -> Any:
    """`slices` are the headers, in order."""
    first = slices[0]
    if int(first.get("NumberOfFrames") or 1) > 1:
        return _from_frames(source, slices)
    if source.image.is_file() and any(map(_same_series(first), source.image.parent.iterdir())):
        raise InputError(f"{source}: is one slice of a series; name its folder")
    affine = dicom.affine_of(
        first.ImageOrientationPatient, first.PixelSpacing, first.ImagePositionPatient, _step(source, slices)
    )
    planes = [sitk.ReadImage(str(header.filename), sitk.sitkFloat32, "GDCMImageIO") for header in slices]
    return as_image(np.concatenate([sitk.GetArrayViewFromImage(plane) for plane in planes]).T, affine, ORIGIN)


def _same_series(first: Any) -> Any:
    def matches(file: Any) -> bool:
        if not (file.is_file() and dicom.is_dicom(file)):
            return False
        header = dicom.header_of(file)
        return (
            header.get("SeriesInstanceUID") == first.SeriesInstanceUID and header.SOPInstanceUID != first.SOPInstanceUID
        )

    return matches


def _step(source: Source, slices: list[Any]) -> Array:
    """From one slice to the next, which under a tilted gantry is not along their normal."""
    first = slices[0]
    layouts = np.array(
        [[*each.ImageOrientationPatient, *each.PixelSpacing, each.Rows, each.Columns] for each in slices], float
    )
    if np.ptp(layouts, axis=0).max() > 1e-3:
        raise InputError(f"{source}: its slices differ in direction or size, as a localiser's do; give one stack")
    if len(slices) == 1:
        return dicom.normal_of(first.ImageOrientationPatient) * float(first.get("SliceThickness") or 1)
    positions = np.array([each.ImagePositionPatient for each in slices], float)
    gaps = np.diff(positions @ dicom.normal_of(first.ImageOrientationPatient))
    if gaps.min() < 1e-3:
        raise InputError(f"{source}: has several images at one position, as of echoes or times; keep one volume")
    step = (positions[-1] - positions[0]) / len(gaps)
    if np.abs(positions - positions[0] - np.outer(range(len(slices)), step)).max() > SLACK * gaps.min():
        raise InputError(
            f"{source}: a slice is missing, or the slices are unevenly spaced: "
            f"there are {gaps.max():.3g} mm after slice "
            f"{gaps.argmax() + 1}, and {gaps.min():.3g} mm elsewhere; export the whole series again"
        )
    return step


def _from_frames(source: Source, files: list[Any]) -> Any:
    """An enhanced image, which holds its slices in one file."""
    import highdicom

    if len(files) > 1:
        raise InputError(f"{source}: holds {len(files)} volumes; name the file of one")
    volume = highdicom.imread(files[0].filename).get_volume(dtype=np.float32)
    return as_image(*upright(volume.array, volume.affine), ORIGIN)


def upright(values: Array, affine: Array) -> tuple[Array, Array]:
    """From highdicom's slices, rows and columns to the order of a series: columns, rows, and slices up their normal."""
    values = values.swapaxes(0, 2)
    affine = LPS @ affine[:, [2, 1, 0, 3]]
    if np.linalg.det(affine) < 0:
        flip = nib.affines.from_matvec(np.diag([1, 1, -1]), [0, 0, values.shape[2] - 1])
        values, affine = values[:, :, ::-1], affine @ flip
    return values, affine
