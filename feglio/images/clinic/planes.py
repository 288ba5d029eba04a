"""The planes of a plain or a multi-frame DICOM object. Where they lie is taken from their positions alone."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from feglio.arrays import Array
from feglio.errors import InputError
from feglio.images.clinic import dicom
from feglio.images.imaging.volume import LARGEST_IMAGE, Source

SLACK = 0.1  # of a step, by which a plane may lie off its place
SAME_PLACE = 0.01  # mm


@dataclass(frozen=True)
class Plane:
    """A plane is the frame of that `number` in an object, counted from 0."""

    header: Any
    number: int

    def get(self, group: str, key: str) -> Any:
        """Return an attribute from the frame's own functional group, or the shared one, or the object itself."""
        own = self.header.get("PerFrameFunctionalGroupsSequence") or ()
        groups = [*([own[self.number]] if own else []), *(self.header.get("SharedFunctionalGroupsSequence") or ())]
        holders = [*(item for each in groups for item in each.get(group) or ()), self.header]
        return next((value for holder in holders if (value := holder.get(key)) is not None and value != ""), None)

    @property
    def position(self) -> Array:
        return np.array(self.get("PlanePositionSequence", "ImagePositionPatient"), float).reshape(3)

    @property
    def layout(self) -> Array:
        """Return the orientation, the spacing of rows and columns, and their numbers."""
        orientation = self.get("PlaneOrientationSequence", "ImageOrientationPatient")
        spacing = self.get("PixelMeasuresSequence", "PixelSpacing")
        return np.array([*orientation, *spacing, self.header.Rows, self.header.Columns], float)

    @property
    def stated_steps(self) -> list[float]:
        """Return what its tags say of the distance to the next. They are often missing, rounded or wrong."""
        tags = (self.get("PixelMeasuresSequence", key) for key in ("SpacingBetweenSlices", "SliceThickness"))
        return [abs(float(tag)) for tag in tags if tag]


class Stack:
    """A stack holds parallel planes in order along their normal, since file names and instance numbers can mislead."""

    def __init__(self, source: Source, headers: Sequence[Any]) -> None:
        self._source = source
        planes = [
            Plane(header, number)
            for header in headers
            for number in range(len(header.get("PerFrameFunctionalGroupsSequence") or [None]))
        ]
        layouts = np.array([plane.layout for plane in planes])
        self.layout = np.median(layouts, axis=0)
        alike = np.abs(layouts - self.layout).max(axis=1) < 2e-3
        if (~alike).sum() > min(3, len(planes) // 4):  # so few are an unmarked localiser
            raise InputError(f"{source}: its slices differ in direction or size, as a localiser's do; give one stack")
        self.normal = dicom.normal_of(self.layout[:6])
        self.planes = sorted(
            (plane for plane, kept in zip(planes, alike) if kept), key=lambda plane: plane.position @ self.normal
        )
        self.positions = np.array([plane.position for plane in self.planes])
        self.heights = (self.positions - self.positions[0]) @ self.normal

    def placed(self, step: float, first: float = 0) -> Array:
        """Return the affine of planes `step` mm apart, from the height `first` on.

        Under a tilted gantry they are sheared.
        """
        span = self.heights[-1]
        along = (self.positions[-1] - self.positions[0]) / span if span > SAME_PLACE else self.normal
        off_line = np.linalg.norm(self.positions - self.positions[0] - np.outer(self.heights, along), axis=1)
        if off_line.max() > 0.5 * self.layout[6:8].min():
            raise InputError(f"{self._source}: its slices are shifted against each other; give one stack")
        return dicom.affine_of(self.layout[:6], self.layout[6:8], self.positions[0] + first * along, step * along)

    def shape(self, slices: int) -> tuple[int, int, int]:
        """Return the shape of an image of so many planes.

        One that is past the limit is refused, before any pixel is read.
        """
        shape = (int(self.layout[9]), int(self.layout[8]), slices)
        if math.prod(shape) > LARGEST_IMAGE:
            size = " x ".join(map(str, shape))
            raise InputError(f"{self._source}: has {size} voxels, and the limit is 512^3; crop or resample it")
        return shape


def whole_steps(heights: Array, step: float) -> float | None:
    """Return the step near that one of which all these `heights` are multiples, if there is one."""
    counts = np.concatenate([[0], np.cumsum(np.rint(np.diff(heights) / step))])
    if not counts[-1]:
        return step if heights[-1] - heights[0] < SAME_PLACE else None
    exact = float((heights[-1] - heights[0]) / counts[-1])
    fits = np.abs(heights - heights[0] - exact * counts).max() <= SLACK * exact and abs(exact / step - 1) < SLACK
    return exact if fits else None
