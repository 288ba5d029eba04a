"""What figures, the viewer and the ParaView export draw, on the mesh's own axes."""

import functools
import math
from dataclasses import dataclass, field

import numpy as np
import scipy

from feglio.arrays import Array, bounding_window
from feglio.output.figures.answers import Spread
from feglio.pde.model.box import Box

LEANING = 3.0  # mm. A smaller shift of the unseen cells' centre is within the error of an outline and a registration.
MIDDLE = 5.0  # mm from the middle of the brain, within which a tumour's centre is on neither side
VIEWER_CELLS = 4_000_000  # over all days; a larger tumour is shown on coarser cells
GREY = np.float32(0.55)  # the brightness of grey matter, where white matter has 1
WAYS = {"R": ("to the left", "to the right"), "A": ("backward", "forward"), "S": ("downward", "upward")}


@dataclass
class Scene:
    """A scene is what the figures draw.

    Each array lies on `box`, but for `head`, and for the `targets` and the `risk`, which lie on the viewer's cells.
    Dictionaries go by day, and the targets by name.
    """

    box: Box
    anatomy: dict[float, Array]
    """Each day has a picture on `box` of the MRI or else of the tissue, in which 0 is black and 1 light grey."""
    head_box: Box
    head: Array
    """The same picture of the whole brain, perhaps on coarser cells."""
    directions: str
    """The letter of R, A and S that each axis points to."""
    concentration: dict[float, Array]
    observed: dict[float, Array]
    thresholds: dict[float, float]
    probability: dict[float, Array] = field(default_factory=dict)
    chance_visible: dict[float, Array] = field(default_factory=dict)
    targets: dict[str, Array] = field(default_factory=dict)
    cavities: dict[float, Array] = field(default_factory=dict)
    """The tissue that surgery has removed, on each day on which there is any."""
    held_out: dict[float, Array] = field(default_factory=dict)
    titles: dict[float, str] = field(default_factory=dict)
    risk: Array | None = None
    wide_box: Box | None = None
    far: dict[float, dict[str, Array]] = field(default_factory=dict)
    """Each day's `probability` and `chance_visible` on the `wide_box` of the whole brain, for beyond `box`."""
    far_risk: Array | None = None

    def outline(self, day: float) -> Array | None:
        """Return what a scan showed on that day, be it fitted or held out."""
        return self.observed.get(day, self.held_out.get(day))

    def title(self, day: float) -> str:
        return self.titles.get(day, f"day {day:.10g}")

    def describe_spread(self) -> Spread | None:
        """Return the tumour's side, and where the last day's likely new tumour lies from the last outline's centre."""
        outline, day = self.observed[max(self.observed)], max(self.concentration)
        outline = outline | (self.cavities.get(max(self.observed), 0) > 0.5)
        is_forecast = day > max(self.observed) and day in self.chance_visible
        new = (self.chance_visible if is_forecast else self.concentration)[day] * ~outline
        if not (outline.any() and new.any()):
            return None
        centre = _centre_of_mass(outline)
        shift = (_centre_of_mass(new) - centre) * self.box.spacing
        leading = [axis for axis in np.argsort(-np.abs(shift))[:2] if abs(shift[axis]) >= np.abs(shift).max() / 2]
        direction = " and ".join(WAYS[self.directions[axis]][int(shift[axis] > 0)] for axis in leading)
        side = ""
        if (across := self.directions.find("R")) >= 0:
            offset = (self.box.position(centre) - np.mean(self.head_box.bounds(), axis=0))[across]
            side = "near the midline" if abs(offset) < MIDDLE else f"{'right' if offset > 0 else 'left'} side"
        return Spread(side, direction, bool(np.linalg.norm(shift) > LEANING))

    @functools.cached_property
    def centre(self) -> tuple[int, ...]:
        """Return the cell where the first scan's tumour is richest, or after surgery, where
        most is left on the last.
        """
        last = max(self.observed)
        day = last if last in self.cavities and self.observed[last].any() else min(self.observed)
        return richest_cell(self.concentration[day] ** 2)

    @property
    def planes(self) -> list[tuple[int, int]]:
        return planes_of(self.box)


def viewer_coarsening(box: Box, days: int) -> int:
    """Return the width of the viewer's cells over that of the box's, for a scene of so many days."""
    return math.ceil((box.cells * days / VIEWER_CELLS) ** (1 / box.dimension))


def _centre_of_mass(values: Array) -> Array:
    window = bounding_window(values > 0)
    return np.add(scipy.ndimage.center_of_mass(values[window]), [cut.start for cut in window])


def richest_cell(tumour: Array) -> tuple[int, ...]:
    """Return the cell whose slices show most: along each axis in turn, the one richest in tumour."""
    centre = []
    while tumour.ndim:
        centre.append(int(np.argmax(tumour.reshape(len(tumour), -1).sum(axis=1))))
        tumour = tumour[centre[-1]]
    return tuple(centre)


def planes_of(box: Box) -> list[tuple[int, int]]:
    """Return the axes that run across and up in each view: axial, coronal, sagittal."""
    return [(0, 1), (0, 2), (1, 2)] if box.dimension == 3 else [(0, 1)]


def tissue_picture(white: Array, grey: Array) -> Array:
    """Return a picture that is 0 outside the brain, and up to 1 in white matter."""
    return np.clip(white + GREY * grey, 0, 1)


def with_holes_filled(picture: Array, brain: Array) -> Array:
    """Return a picture of the tissue in which the brain that the tissue maps lack is grey."""
    return np.where(picture < GREY / 2 * brain, GREY, picture)


def mri_picture(values: Array) -> Array:
    """Return an MRI windowed between two centiles, from 0 to 1."""
    low, high = np.percentile(values[(slice(None, None, 2),) * values.ndim], [1, 99.5])
    return np.clip((values - low) / (high - low or 1), 0, 1)
