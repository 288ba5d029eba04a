"""A DICOM structure set, each of whose structures is a solid in a frame of reference of its own."""

import functools
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from feglio.arrays import Array
from feglio.errors import InputError
from feglio.images.clinic import dicom
from feglio.images.clinic.kinds import LPS, Structure, Structures
from feglio.images.clinic.solids import ONE_PLANE, WIDEST_STEP, Solid, area_of
from feglio.images.imaging.log import Log
from feglio.images.imaging.volume import Grid, Source

CONTOUR_DATA = 0x30060050


def read(source: Source, header: Any, grid: Grid, placement: Callable[[Any], Array], log: Log) -> Structures:
    """Read a structure set's masks on a `grid`.

    `placement` gives the transform from a structure's world to the grid's, or refuses it.
    """
    drawn = {
        int(roi.ReferencedROINumber): roi.get("ContourSequence") or () for roi in header.get("ROIContourSequence", ())
    }

    def mask(roi: Any) -> Array:
        with dicom.explain_dicom_errors(source):
            name, own = str(roi.get("ROIName", "")), grid.moved(np.linalg.inv(placement(roi)))
            solids = _solids(source, name, drawn.get(int(roi.ROINumber), ()))
            if any(solid.is_cut_by(own) for solid in solids):
                log.warn(f'{source.key}: "{name}" reaches beyond the image, which cuts it')
            parts = (solid.on(own, _plane_step(drawn.values(), solid)) for solid in solids)
            return np.any([np.zeros(grid.shape, bool), *parts], axis=0)

    rois = header.get("StructureSetROISequence", ())
    masks = {Structure(str(roi.get("ROIName", "")), int(roi.ROINumber)): functools.partial(mask, roi) for roi in rois}
    return Structures(source, "an RTSTRUCT", grid.affine, grid.shape, masks)


def _plane_step(structures: Iterable[Any], solid: Solid) -> float | None:
    """Return the spacing of the file's planes that are parallel to a solid's, if the solid's own do not show it."""
    gaps: list[float] = []
    for contours in structures if solid.has_few_planes else ():
        heights = [points @ solid.normal for points in map(_points, contours) if len(points) > 2]
        steps = np.diff(sorted(each.mean() for each in heights if np.ptp(each) < 0.5))
        gaps += list(steps[(steps > ONE_PLANE) & (steps <= WIDEST_STEP)])
    return float(np.quantile(gaps, 0.5, method="lower")) if len(gaps) > 1 else None


def _solids(source: Source, name: str, contours: Any) -> list[Solid]:
    """Return a solid for each direction that the structure was drawn in."""
    kinds = [str(contour.get("ContourGeometricType", "")) for contour in contours]
    closed = [
        points
        for contour, kind in zip(contours, kinds)
        if kind.startswith("CLOSED") and len(points := _points(contour))
    ]
    if not closed and (others := [kind for kind in kinds if not kind.startswith("CLOSED")]):
        what = "a point" if others[0] == "POINT" else "an open line"
        raise InputError(f'{source}: "{name}" is {what}, and encloses no volume; choose a structure of closed contours')
    directions: list[tuple[Array, list[Array]]] = []
    for points in sorted(closed, key=lambda points: -np.linalg.norm(area_of(points))):
        area = area_of(points)
        own = next((group for normal, group in directions if np.ptp(points @ normal) < 0.5), None)
        if own is None:
            directions.append((area / (np.linalg.norm(area) or 1), own := []))
        own.append(points)
    solids = [Solid(group, exclusive="CLOSEDPLANAR_XOR" in kinds) for _, group in directions]
    if not all(solid.is_flat for solid in solids):
        raise InputError(f'{source}: a contour of "{name}" lies in no plane; export it with planar contours')
    return solids


def _points(contour: Any) -> Array:
    """Return a contour's points in NIfTI's world.

    Data of over 64 kB are stored as plain bytes, where the value's kind is explicit.
    """
    element = contour.get_item(CONTOUR_DATA)
    numbers = element.value if element is not None else None
    if isinstance(numbers, bytes):
        numbers = numbers.strip(b" \0").split(b"\\") if numbers.strip(b" \0") else None
    return np.reshape(np.array(numbers or [], float), (-1, 3)) @ LPS[:3, :3]
