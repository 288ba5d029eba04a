"""DICOM's structure sets, segmentations and doses."""

import functools
from typing import Any

import nibabel as nib
import numpy as np
import pydicom
import scipy.interpolate

from feglio.arrays import Array
from feglio.clinic import dicom
from feglio.clinic.kinds import LPS, Structure, Structures, as_image
from feglio.clinic.series import upright
from feglio.errors import InputError
from feglio.imaging.resample import resample
from feglio.imaging.volume import Grid, Source, Volume

OFF_PLANE = 0.3  # of a slice's thickness, by which a contour may miss its slice's middle


def frames_of(header: Any) -> set[str]:
    """The frames of reference that an object names."""
    holders = [header, *header.get("ReferencedFrameOfReferenceSequence", ())]
    found = {holder.get("FrameOfReferenceUID") for holder in holders}
    found |= {roi.get("ReferencedFrameOfReferenceUID") for roi in header.get("StructureSetROISequence", ())}
    return {str(uid) for uid in found if uid}


def structure_set(source: Source, header: Any, grid: Grid) -> Structures:
    """An RTSTRUCT, on the grid of the image that it was drawn on."""
    contours = {int(roi.ReferencedROINumber): roi.get("ContourSequence", ()) for roi in header.ROIContourSequence}
    structures = [Structure(str(roi.get("ROIName", "")), int(roi.ROINumber)) for roi in header.StructureSetROISequence]
    masks = {each: functools.partial(_filled, source, each, contours.get(each.number, ()), grid) for each in structures}
    return Structures(source, "an RTSTRUCT", grid.affine, grid.shape, masks)


def _filled(source: Source, structure: Structure, contours: Any, grid: Grid) -> Array:
    with dicom.reading(source):
        return _inside(source, structure, contours, grid)


def _inside(source: Source, structure: Structure, contours: Any, grid: Grid) -> Array:
    """The voxels whose centres lie within an odd number of contours, so that an inner one is a hole."""
    from matplotlib.path import Path

    mask = np.zeros(grid.shape, bool)
    to_index = np.linalg.inv(grid.affine) @ LPS
    for contour in contours:
        if not contour.ContourGeometricType.startswith("CLOSED"):
            continue
        points = nib.affines.apply_affine(to_index, np.reshape(np.array(contour.ContourData, float), (-1, 3)))
        off = np.abs(points - np.rint(points.mean(axis=0))).max(axis=0)
        across = 2 if off[2] <= OFF_PLANE else int(off.argmin())
        place = round(points[0, across])
        plane = np.delete(points, across, axis=1)
        if off[across] > OFF_PLANE or not 0 <= place < grid.shape[across]:
            raise InputError(
                f'{source}: a contour of "{structure.name}" lies in no slice of the scan\'s image; '
                "give as image the whole series that it was drawn on"
            )
        sheet = np.moveaxis(mask, across, 0)[place]
        low, high = (np.clip(end, 0, sheet.shape).astype(int) for end in (plane.min(axis=0), plane.max(axis=0) + 1))
        centres = np.moveaxis(np.mgrid[low[0] : high[0], low[1] : high[1]], 0, -1)
        if centres.size and len(plane) > 2:
            inside = Path(plane).contains_points(centres.reshape(-1, 2))
            sheet[low[0] : high[0], low[1] : high[1]] ^= inside.reshape(centres.shape[:2])
    return mask


def segmentation(source: Source, header: Any, grid: Grid | None) -> Structures:
    """A DICOM SEG. It leaves out empty slices, so it takes the grid of its image where there is one."""
    import highdicom

    stored = highdicom.seg.segread(header.filename)
    geometry = stored.get_volume_geometry()
    if geometry is None:
        raise InputError(f"{source}: its frames do not form an evenly spaced volume; export it again")
    shaped, affine = upright(np.broadcast_to(False, geometry.spatial_shape), geometry.affine)
    own = Grid(affine, shaped.shape)

    def mask(number: int) -> Array:
        with dicom.reading(source):
            volume = stored.get_volume(segment_numbers=[number])
        found = upright(volume.array[..., 0] >= 0.5, volume.affine)[0]
        return found if grid is None else resample(Volume(found, own), grid) >= 0.5

    segments = [Structure(str(each.SegmentLabel), int(each.SegmentNumber)) for each in stored.SegmentSequence]
    masks = {each: functools.partial(mask, each.number) for each in segments if each.number}
    return Structures(source, "a DICOM SEG", (grid or own).affine, (grid or own).shape, masks)


def dose(source: Source, header: Any) -> Any:
    """An RTDOSE in Gy. Its planes' offsets may be relative or absolute, and uneven ones are interpolated."""
    if str(header.get("DoseUnits", "GY")).upper() != "GY":
        raise InputError(f"{source}: its dose is {header.DoseUnits.lower()}; export the whole course's dose in Gy")
    pixels = pydicom.dcmread(header.filename, force=True).pixel_array
    values = pixels.reshape(-1, header.Rows, header.Columns).T * float(header.get("DoseGridScaling") or 1)
    offsets = np.atleast_1d(np.array(header.get("GridFrameOffsetVector") or 0, float))[: values.shape[2]]
    normal = dicom.normal_of(header.ImageOrientationPatient)
    position = np.array(header.ImagePositionPatient, float)
    if offsets[0]:  # then they are the planes' own z
        position[2], offsets = offsets[0], (offsets - offsets[0]) * np.sign(normal[2])
    step = offsets[-1] / (len(offsets) - 1) if len(offsets) > 1 else 1.0
    if np.abs(offsets - step * np.arange(len(offsets))).max() > 0.01:
        even = np.linspace(0, offsets[-1], round(abs(offsets[-1]) / max(np.abs(np.diff(offsets)).min(), 0.5)) + 1)
        values = scipy.interpolate.interp1d(offsets, values)(even)
        step = even[1]
    affine = dicom.affine_of(header.ImageOrientationPatient, header.PixelSpacing, position, step * normal)
    return as_image(values.astype(np.float32), affine, "an RTDOSE")
