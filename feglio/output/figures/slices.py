"""The figure of three slices for each day, over the anatomy. Pillow draws it, and loads far faster than Matplotlib."""

import functools
from pathlib import Path

import contourpy
import numpy as np
from PIL import Image, ImageDraw, ImageFont

from feglio.arrays import Array
from feglio.output.figures.scene import Scene
from feglio.pde.model.rates import MARGIN_CUTOFF

FILE = "slices.png"
MOST_DAYS = 8  # a longer timeline shows its scans and an even choice of forecasts
OBSERVED, FITTED, MARGIN = "#39e6ff", "#ffffff", "#7dff6b"
TARGET_COLOURS = {"uniform": "#ffd84d", "same_volume": "#ff7ad9", "coverage": "#8fa8ff", "isoline": "#ff9d5c"}
LETTERS = "#ffd84d"  # the colour of those that name the directions
OPPOSITE = {"R": "L", "A": "P", "S": "I"}
# Of the concentration: purple through orange to pale yellow, as the upper three quarters of Matplotlib's inferno.
ANCHORS = [(87, 16, 110), (138, 34, 106), (188, 55, 84), (228, 90, 49), (249, 142, 9), (249, 203, 53), (252, 255, 164)]
COLOURS = np.transpose([np.interp(np.linspace(0, 6, 256), range(7), part) for part in np.transpose(ANCHORS)]) / 255
PITCH, GAP, HEAD, FOOT = 320, 10, 36, 64  # in pixels: from one column to the next, between panels, above and below
FINER = 2  # A panel is drawn so many times too large, which smooths its lines.
DASH = 6  # pixels


def write(scene: Scene, path: Path) -> None:
    """Write the figure, with a column for each day. A single day has its views side by side instead."""
    days = list(scene.concentration)
    if len(days) > MOST_DAYS:
        days = sorted(
            {
                *scene.observed,
                *(set(scene.held_out) & set(days)),
                *(days[n] for n in np.linspace(0, len(days) - 1, MOST_DAYS).astype(int)),
            }
        )
    extent, planes = np.multiply(scene.box.shape, scene.box.spacing), scene.planes
    scale = (PITCH - GAP) / extent[: scene.box.dimension - 1].max()  # pixels a mm
    sizes = np.maximum(np.rint(scale * extent), 1).astype(int).tolist()
    columns = [(day, planes) for day in days] if len(days) > 1 else [(days[0], [plane]) for plane in planes]
    height = max(sum(sizes[up] + GAP for _, up in shown) for _, shown in columns)
    figure = Image.new("RGB", (max(len(columns), 3) * PITCH, HEAD + height + FOOT))
    pen = ImageDraw.Draw(figure)
    for column, (day, shown) in enumerate(columns):
        left, top = column * PITCH + GAP // 2, HEAD
        _write(pen, scene.title(day), left + PITCH / 2, HEAD / 2, "mm")
        for across, up in shown:
            right, bottom = left + sizes[across], top + sizes[up]
            figure.paste(_panel(scene, day, (across, up), (sizes[across], sizes[up])), (left, top))
            if day == days[0]:
                _write(pen, OPPOSITE[scene.directions[across]], left, (top + bottom) / 2, "lm", LETTERS)
                _write(pen, scene.directions[across], right, (top + bottom) / 2, "rm", LETTERS)
                _write(pen, scene.directions[up], (left + right) / 2, top, "ma", LETTERS)
            top = bottom + GAP
    _draw_legend(figure, HEAD + height + FOOT // 4, scale)
    figure.save(path, compress_level=3)


def blend(anatomy: Array, tumour: Array) -> Array:
    """Return the colours of a slice of concentration over one of anatomy, both from 0 to 1."""
    opacity = np.clip(1.6 * np.sqrt(tumour), 0, 0.9)[..., None]
    return (1 - opacity) * 0.62 * anatomy[..., None] + opacity * COLOURS[(255 * tumour).astype(int)]


def _panel(scene: Scene, day: float, plane: tuple[int, int], size: tuple[int, int]) -> Image.Image:
    cut = tuple(slice(None) if axis in plane else at for axis, at in enumerate(scene.centre))
    tumour = scene.concentration[day][cut].T
    tissue = scene.anatomy[day][cut] * (~scene.cavities[day][cut] if day in scene.cavities else 1)
    panel = _picture(blend(tissue.T, tumour), (FINER * size[0], FINER * size[1]))
    lines = [(tumour, MARGIN_CUTOFF, MARGIN), (tumour, scene.thresholds[day], FITTED)]
    if (outline := scene.outline(day)) is not None:
        lines.insert(1, (outline[cut].T.astype(float), 0.5, OBSERVED))
    pen, pixels_a_cell = ImageDraw.Draw(panel), np.divide(panel.size, tumour.shape[::-1])
    for values, level, colour in lines:
        for line in contourpy.contour_generator(z=values).lines(level):
            _draw_line(pen, (np.asarray(line) + 0.5) * pixels_a_cell, colour, FINER)
    return panel.reduce(FINER).transpose(Image.Transpose.FLIP_TOP_BOTTOM)


def _picture(colours: Array, size: tuple[int, int]) -> Image.Image:
    return Image.fromarray(np.rint(255 * colours).astype(np.uint8)).resize(size, Image.Resampling.NEAREST)


def _draw_line(pen: ImageDraw.ImageDraw, points: Array, colour: str, finer: int = 1) -> None:
    """Draw through points in pixels, one a row. The model's outline is dashed."""
    if colour != FITTED:
        pen.line(points.ravel().tolist(), colour, 2 * finer)
        return
    along = np.append(0, np.cumsum(np.linalg.norm(np.diff(points, axis=0), axis=1)))
    ends = finer * DASH * (np.arange(0, along[-1] / (finer * DASH), 1.5)[:, None] + [0, 1])
    for dash in np.stack([np.interp(ends, along, part) for part in points.T], axis=-1):
        pen.line(dash.ravel().tolist(), colour, 2 * finer)


def _draw_legend(figure: Image.Image, y: int, scale: float) -> None:
    pen = ImageDraw.Draw(figure)
    entries = [("observed outline", OBSERVED, 20), ("model's outline", FITTED, 190), ("1% margin", MARGIN, 350)]
    for text, colour, x in entries:
        _draw_line(pen, np.array([[x, y], [x + 24, y]]), colour)
        _write(pen, text, x + 32, y, "lm")
    pen.line([480, y, 480 + 10 * scale, y], "white", 4)
    _write(pen, "10 mm", 488 + 10 * scale, y, "lm")
    _write(pen, "concentration 0", figure.width - 146, y, "rm")
    figure.paste(_picture(COLOURS[None], (104, 12)), (figure.width - 140, y - 6))
    _write(pen, "1", figure.width - 30, y, "lm")
    _write(pen, "Research software, not a medical device", 20, y + FOOT / 2, "lm", "#999999")


def _write(pen: ImageDraw.ImageDraw, text: str, x: float, y: float, anchor: str, colour: str = "white") -> None:
    pen.text((x, y), text, colour, _font(), anchor)


@functools.cache
def _font() -> ImageFont.FreeTypeFont | ImageFont.ImageFont:
    return ImageFont.load_default(15)
