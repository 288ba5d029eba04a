"""A DICOM series, plain or enhanced, as one volume."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from feglio.arrays import Array
from feglio.errors import InputError
from feglio.images.clinic import dicom
from feglio.images.clinic.kinds import as_image, is_dicom
from feglio.images.clinic.planes import SAME_PLACE, SLACK, Stack, whole_steps
from feglio.images.imaging.log import Log
from feglio.images.imaging.volume import Source

ORIGIN = "a DICOM series"  # no path: one often holds a name or an identifier


@dataclass(frozen=True)
class Series:
    """A series is an `image`, with the header of each of its `slices` if each is a file of its own."""

    image: Any
    header: Any
    slices: list[Any]


def read(source: Source, headers: list[Any], log: Log) -> Series:
    """Read a series as one image. Slices of two spacings are interpolated onto the finer."""
    stack = Stack(source, headers)
    first, heights = stack.planes[0], stack.heights
    if len(heights) == 1 and source.image.is_file() and _has_siblings(source, first.header):
        raise InputError(f"{source}: is one slice of a series; name its folder")
    if (gaps := np.diff(heights)).min(initial=1) < SAME_PLACE:
        raise InputError(f"{source}: has several images at one position, as of echoes or times; keep one volume")
    places = _even_places(source, heights, gaps) if gaps.size else heights
    step = float(places[1] - places[0]) if gaps.size else next(iter(first.stated_steps[::-1]), 1.0)
    shape, affine = stack.shape(len(places)), stack.placed(step, places[0])

    values, stored = np.empty((*shape[:2], len(heights)), np.float32, order="F"), (None, np.empty(0))
    for at, plane in sorted(enumerate(stack.planes), key=lambda pair: id(pair[1].header)):
        if plane.header is not stored[0]:
            stored = plane.header, dicom.read_pixels(source, plane.header)
        slope, intercept = (
            plane.get("PixelValueTransformationSequence", f"Rescale{key}") for key in ("Slope", "Intercept")
        )
        values[:, :, at] = stored[1][plane.number].T * float(slope or 1) + float(intercept or 0)
    even = len(places) == len(heights) and np.abs(places - heights).max() <= SLACK * step
    if not even:
        log.note(f"{source.key}: its slices lie {gaps.min():.3g} to {gaps.max():.3g} mm apart, and are interpolated")
        values = interpolate_slices(values, heights, places)
    own_files = even and len({id(plane.header) for plane in stack.planes}) == len(heights)
    return Series(as_image(values, affine, ORIGIN), first.header, [plane.header for plane in stack.planes] * own_files)


def interpolate_slices(values: Array, heights: Array, places: Array) -> Array:
    """Interpolate linearly, from planes at rising `heights` along the last axis to those at other `places`."""
    index = np.interp(places, heights, np.arange(len(heights)))
    below = np.minimum(index.astype(int), len(heights) - 2)
    share = (index - below).astype(np.float32)
    return values[:, :, below] * (1 - share) + values[:, :, below + 1] * share


def _even_places(source: Source, heights: Array, gaps: Array) -> Array:
    """Return evenly spaced heights for the slices.

    A change of spacing goes on for some slices. A lone gap that is wider than those beside it is a lost slice.
    """
    step = whole_steps(heights, float(np.median(gaps)))
    if step and round(heights[-1] / step) == gaps.size:
        return step * np.arange(len(heights))
    beside = np.maximum(np.r_[0, gaps[:-1]], np.r_[gaps[1:], 0])
    if (lone := gaps > 1.5 * beside).any():
        at = int(lone.argmax())
        raise InputError(
            f"{source}: a slice is missing: there are {gaps[at]:.3g} mm after slice {at + 1}, and {beside[at]:.3g} mm "
            "beside that; export the whole series again"
        )
    # The finest spacing that lasts, since the one step between two spacings may be any.
    lasting = np.flatnonzero(np.abs(np.diff(gaps)) <= SLACK * gaps[:-1])
    finest = int(lasting[gaps[lasting].argmin()] if lasting.size else gaps.argmin())
    step, anchor = float(np.mean(gaps[np.abs(gaps / gaps[finest] - 1) <= SLACK])), heights[finest]
    return anchor + step * np.arange(-int(anchor / step + SLACK), int((heights[-1] - anchor) / step + SLACK) + 1)


def _has_siblings(source: Source, own: Any) -> bool:
    others = (dicom.read_header(file) for file in source.image.parent.iterdir() if file.is_file() and is_dicom(file))
    series, instance = own.get("SeriesInstanceUID"), own.get("SOPInstanceUID")
    return any(each.get("SeriesInstanceUID") == series and each.get("SOPInstanceUID") != instance for each in others)
