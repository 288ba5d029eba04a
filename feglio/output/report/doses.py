"""The pictures of each planned dose and of the prescription: over three slices, and as dose-volume histograms."""

import io
import itertools
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from feglio.arrays import Array
from feglio.forecasts.planning.dosing import PRESCRIPTION
from feglio.forecasts.summary import Summary
from feglio.images.imaging.volume import Volume
from feglio.output.figures.marks import BLUE, GREY, ORANGE, Chart, Line
from feglio.output.figures.scene import Scene, richest_cell
from feglio.output.figures.slices import OBSERVED, OPPOSITE, TARGET_COLOURS
from feglio.output.figures.svg import embed_chart, embed_image
from feglio.output.figures.words import TARGETS

if TYPE_CHECKING:
    from feglio.forecasts.prediction.maps import Maps

ORGAN = "#7dff6b"
STRUCTURE_COLOURS = (BLUE, ORANGE, "#2a9d4b", "#b0208c", "#8c564b", "#17a2b8", GREY, "#9a9a12")


def draw_doses(summary: Summary, maps: "Maps", scene: Scene) -> list[tuple[str, dict[str, Any], str, str]]:
    """Return each dose's title, its figures, and the addresses of its two pictures."""
    rows = {row["key"]: (f"The dose of {row['key']}", row) for row in summary.get("doses", ())}
    rows |= {PRESCRIPTION: ("The prescription", summary["prescription"])} if "prescription" in summary else {}
    return [
        (
            title,
            row,
            embed_image("png", _draw_slices(maps.dosing.doses[key], maps, scene)),
            embed_chart(_plot_histograms(row)),
        )
        for key, (title, row) in rows.items()
    ]


def structures_of(row: Mapping[str, Any]) -> dict[str, dict[str, Any]]:
    """Return a dose's figures for each structure that is not empty, by its title."""
    found = {"Tumour": row["tumour"]} | {TARGETS[name]: own for name, own in row["targets"].items()} | row["organs"]
    return {name: own for name, own in found.items() if own}


def _plot_histograms(row: Mapping[str, Any]) -> Chart:
    chart = Chart("dose (Gy)", "share of the structure (%)", bottom=0, top=102)
    for (name, own), colour in zip(structures_of(row).items(), itertools.cycle(STRUCTURE_COLOURS)):
        shares = 100 * np.array(own["histogram"])
        chart.marks.append(Line(np.arange(shares.size), shares, colour, name, dashed=name in row["organs"]))
    return chart


def _draw_slices(dose: Volume, maps: "Maps", scene: Scene) -> bytes:
    from matplotlib.figure import Figure

    frame, box = maps.study.frame, scene.head_box
    gray, tumour = frame.onto(box, dose), frame.onto(box, Volume(maps.margins.centre, maps.grid))
    lines: list[tuple[Array, str]] = [(tumour, OBSERVED)]
    lines.append((frame.onto(box, Volume(maps.targets["uniform"], maps.grid)), TARGET_COLOURS["uniform"]))
    lines += [(frame.onto(box, organ), ORGAN) for organ in maps.study.organs.values()]
    centre, points, highest = richest_cell(tumour), box.centres(), float(gray.max())
    figure = Figure((9.6, 3.7), dpi=100, facecolor="black")
    figure.subplots_adjust(0.01, 0.09, 0.91, 0.93, 0.02)
    for (across, up), axes in zip(scene.planes, figure.subplots(1, len(scene.planes), squeeze=False)[0]):
        cut = tuple(slice(None) if axis in (across, up) else at for axis, at in enumerate(centre))
        placed: dict[str, Any] = {"origin": "lower", "extent": [end[n] for n in (across, up) for end in box.bounds()]}
        axes.imshow(scene.head[cut].T, "gray", vmin=0, vmax=1.4, **placed)
        own = gray[cut].T
        wash = axes.imshow(own, "plasma", vmin=0, vmax=highest, alpha=0.7 * np.clip(10 * own / highest, 0, 1), **placed)
        for mask, colour in lines:
            if (sheet := mask[cut].T).min() < 0.5 < sheet.max():
                axes.contour(points[across], points[up], sheet, [0.5], colors=colour, linewidths=1.1)
        axes.set_title(f"{OPPOSITE[frame.letters[across]]} to {frame.letters[across]}", color="white", size=9)
        axes.set_axis_off()
    bar = figure.colorbar(wash, figure.add_axes((0.925, 0.15, 0.015, 0.7)))
    bar.ax.tick_params(colors="white", labelsize=8)
    bar.ax.set_title("Gy", color="white", size=9)
    names = ("tumour and cavity", "uniform target", "organs")
    for place, name, (_, colour) in zip((0.25, 0.45, 0.62), names, lines):
        figure.text(place, 0.03, name, color=colour, size=9)
    figure.savefig(buffer := io.BytesIO(), format="png", pil_kwargs={"compress_level": 3})
    return buffer.getvalue()
