"""The picture of each scan's outline over its anatomy, by which a user judges the alignment."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import scipy.ndimage
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from feglio.arrays import Array
from feglio.images.imaging.resample import resample
from feglio.images.imaging.volume import Grid, Volume
from feglio.output.figures.scene import planes_of, richest_cell
from feglio.output.figures.slices import OBSERVED, OPPOSITE
from feglio.pde.model.box import Box

FAILURE = "failed_registration.png"
COLOURS = {
    "tumour": OBSERVED,
    "core": "#ff5a4d",
    "cavity": "#ff7ad9",
    "first scan": "#ffd84d",
    "brain of the model": "#7dff6b",
}


@dataclass(frozen=True)
class Row:
    """A row shows one scan. Each array lies on the same box."""

    title: str
    picture: Array
    levels: list[Array]
    cavity: Array


def write(rows: list[Row], brain: Array, first: Array, box: Box, directions: str, path: Path) -> None:
    """Write the picture.

    All rows show the same three slices, so that anatomy in register stands still from one to the next.
    """
    planes = planes_of(box)
    centre = richest_cell(scipy.ndimage.distance_transform_edt(first >= 0.5) ** 2)
    points = box.centres()
    figure = Figure((11, 3.4 * len(rows) + 0.5), dpi=100, facecolor="black", layout="constrained")
    for row, panels in zip(rows, figure.subplots(len(rows), len(planes), squeeze=False)):
        lines = [("brain of the model", brain), ("first scan", first), ("cavity", row.cavity)]
        lines += [("core" if n else "tumour", level) for n, level in enumerate(row.levels)]
        for (across, up), axes in zip(planes, panels):
            cut = tuple(slice(None) if axis in (across, up) else at for axis, at in enumerate(centre))
            extent = [end[axis] for axis in (across, up) for end in box.bounds()]
            axes.imshow(row.picture[cut].T, "gray", vmin=0, vmax=1.1, origin="lower", extent=extent)
            for name, mask in lines:
                if (sheet := np.asarray(mask[cut].T, float)).min() < 0.5 < sheet.max():
                    width = 0.5 if name.startswith("brain") else 1.1
                    axes.contour(points[across], points[up], sheet, [0.5], colors=COLOURS[name], linewidths=width)
            sides = f"{OPPOSITE[directions[across]]} to {directions[across]}"
            axes.set_title(f"{row.title}, {sides}", color="white", size=10)
            axes.set_axis_off()
    keys = [Line2D([], [], color=colour, label=name) for name, colour in COLOURS.items()]
    figure.legend(handles=keys, loc="outside lower center", ncols=len(keys), frameon=False, labelcolor="white")
    figure.savefig(path)


def write_failure(images: dict[str, Volume], path: Path) -> None:
    """Draw two images from 0 to 1, in the same three slices through the middle of the second."""
    corner = list(images.values())[-1].grid.corners().mean(axis=0) - 130
    figure = Figure((11, 7.4), dpi=100, facecolor="black", layout="constrained")
    for (name, image), panels in zip(images.items(), figure.subplots(len(images), 3)):
        for across, axes in zip((2, 1, 0), panels):
            affine = np.diag([2.0, 2, 2, 1])
            affine[:3, 3] = corner + 130 * (np.arange(3) == across)
            sheet = resample(image, Grid(affine, tuple(1 if axis == across else 130 for axis in range(3))))
            axes.imshow(sheet.squeeze().T, "gray", vmin=0, vmax=1, origin="lower")
            axes.set_title(name, color="white", size=10)
            axes.set_axis_off()
    figure.savefig(path)
