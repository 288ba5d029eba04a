"""A DICOM SEG. It leaves out its empty frames, so the distance between its planes takes some finding."""

import functools
from typing import Any

import nibabel as nib
import numpy as np

from feglio.arrays import Array
from feglio.errors import InputError
from feglio.images.clinic import dicom
from feglio.images.clinic.kinds import LPS, Structure, Structures
from feglio.images.clinic.planes import SAME_PLACE, SLACK, Stack, whole_steps
from feglio.images.imaging.resample import resample
from feglio.images.imaging.volume import Grid, Source, Volume

THICKEST_SLICE = 10.0  # mm: planes that are farther apart have empty ones between them


def read(source: Source, header: Any, grid: Grid | None, of_another_series: bool) -> Structures:
    """Read a SEG's segments, on the `grid` of its image where there is one, and else on its own."""
    stack = Stack(source, [header])
    step = _step(source, stack, grid, of_another_series)
    places = np.rint(stack.heights / step).astype(int)
    own = Grid(stack.placed(step), stack.shape(int(places[-1]) + 1))
    if len(set(places)) == 1 and grid and _lies_on(stack, grid):  # one plane does not show a tilt
        own = Grid(np.column_stack([own.affine[:, :2], _across(stack, grid)[1], own.affine[:, 3]]), own.shape)
    pixels = functools.cache(lambda: dicom.read_pixels(source, header))

    def mask(number: int) -> Array:
        found = np.zeros(own.shape, bool, order="F")
        with dicom.explain_dicom_errors(source):
            # Some programs write a fraction's 1 as 1, whatever they declare as its maximum.
            half = float(header.get("MaximumFractionalValue") or 1) / 2 if pixels().max() > 1 else 0.5
            for plane, place in zip(stack.planes, places):
                sheet = pixels()[plane.number].T
                if header.get("SegmentationType") == "LABELMAP":
                    found[:, :, place] |= sheet == number
                elif int(plane.get("SegmentIdentificationSequence", "ReferencedSegmentNumber") or 1) == number:
                    found[:, :, place] |= sheet >= half
        return found if grid is None else resample(Volume(found, own), grid) >= 0.5

    segments = [
        Structure(str(each.get("SegmentLabel", "")), int(each.SegmentNumber)) for each in header.SegmentSequence
    ]
    masks = {each: functools.partial(mask, each.number) for each in segments if each.number}
    return Structures(source, "a DICOM SEG", (grid or own).affine, (grid or own).shape, masks)


def _step(source: Source, stack: Stack, grid: Grid | None, of_another_series: bool) -> float:
    """Return the step of its image's slices if the SEG lies on those, and else the least between its planes.

    A tag only settles a doubt.
    """
    heights = stack.heights[np.r_[True, np.diff(stack.heights) > SAME_PLACE]]
    stated, gaps = stack.planes[0].stated_steps, np.diff(heights)
    least = [float(gaps.min())] if gaps.size else []
    confirmed = any(abs(tag / gap - 1) < SLACK for tag in stated[:1] for gap in least)
    candidates = [*least * (confirmed or (gaps.size > 1 and least[0] <= THICKEST_SLICE)), *stated, *least]
    if grid and _lies_on(stack, grid):
        position = len(candidates) if confirmed or of_another_series else 0
        candidates.insert(position, abs(float((LPS @ _across(stack, grid)[1])[:3] @ stack.normal)))
    for candidate in candidates:
        if step := whole_steps(heights, candidate):
            return step
    raise InputError(
        f"{source}: its frames lie on no evenly spaced slices; give the series that it was drawn on as image"
    )


def _across(stack: Stack, grid: Grid) -> tuple[int, Array]:
    """Return the axis of a grid that crosses the planes, and its step along their normal's side."""
    rises = (LPS @ grid.affine)[:3, :3].T @ stack.normal
    axis = int(np.abs(rises / grid.voxel_size).argmax())
    return axis, grid.affine[:, axis] * np.sign(rises[axis])


def _lies_on(stack: Stack, grid: Grid) -> bool:
    axis, far = _across(stack, grid)[0], 100 * np.reshape(stack.layout[:6], (2, 3))
    points = np.vstack([stack.positions, stack.positions[0] + far])
    index = nib.affines.apply_affine(np.linalg.inv(grid.affine) @ LPS, points)[:, axis]
    return bool(np.abs(index - np.rint(index)).max() < 2 * SLACK and np.abs(index[-2:] - index[0]).max() < 2 * SLACK)
