"""The picture of the targets with the recurrence that they were meant to hold."""

import io
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from feglio.images.imaging.volume import Volume
from feglio.output.figures.scene import planes_of
from feglio.output.figures.slices import OBSERVED, OPPOSITE, TARGET_COLOURS
from feglio.output.figures.words import TARGETS
from feglio.output.report.pictures import head_box_of, head_picture
from feglio.pde.model.uncertainty import average_over_shifts

if TYPE_CHECKING:
    from feglio.forecasts.prediction.maps import Maps

RED = "#ff3b30"


def draw_recurrence(maps: "Maps") -> bytes:
    """Return a PNG of the whole head, in three slices through the first held-out outline after the last fitted one."""
    study, frame = maps.study, maps.study.frame
    first, box = study.scans[-1], head_box_of(study)
    later = next(scan for scan in study.held_out if scan.day > first.day)
    whole, core = (study.share_on(box, mask, later) for mask in (later.visible, later.core))
    lines = {"tumour before": (study.share_on(box, first.visible, first), OBSERVED), "recurrence": (whole, RED)}
    for name in ("uniform", "same_volume"):
        lines[TARGETS[name]] = frame.onto(box, Volume(maps.targets[name], maps.grid)), TARGET_COLOURS[name]
    head, centre, points = (
        head_picture(study, box, first.image),
        np.unravel_index(average_over_shifts(whole + core, box).argmax(), box.shape),
        box.centres(),
    )
    figure = Figure((9.6, 3.9), dpi=100, facecolor="black")
    figure.subplots_adjust(0.01, 0.12, 0.99, 0.93, 0.02)
    for (across, up), axes in zip(planes := planes_of(box), figure.subplots(1, len(planes), squeeze=False)[0]):
        cut = tuple(slice(None) if axis in (across, up) else at for axis, at in enumerate(centre))
        colours = 0.7 * head[cut].T[..., None] * np.ones(3)
        colours += (0.6 * core[cut].T[..., None]) * (np.array([1, 0.23, 0.19]) - colours)
        axes.imshow(colours.clip(0, 1), origin="lower", extent=[end[n] for n in (across, up) for end in box.bounds()])
        for mask, colour in lines.values():
            if (sheet := mask[cut].T).min() < 0.5 < sheet.max():
                axes.contour(points[across], points[up], sheet, [0.5], colors=colour, linewidths=1.1)
        axes.set_title(f"{OPPOSITE[frame.letters[across]]} to {frame.letters[across]}", color="white", size=9)
        axes.set_axis_off()
    keys = [Line2D([], [], color=colour, label=name) for name, (_, colour) in lines.items()]
    figure.legend(handles=keys, loc="lower center", ncols=len(keys), frameon=False, labelcolor="white", fontsize=9)
    figure.savefig(buffer := io.BytesIO(), format="png")
    return buffer.getvalue()
