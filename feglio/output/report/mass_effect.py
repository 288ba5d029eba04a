"""The pictures of the mass effect: the midline's shift against time, and the pushed ventricles over the MRI."""

import io
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.figure import Figure

from feglio.forecasts.summary import Summary
from feglio.images.imaging.volume import Volume
from feglio.output.figures.marks import BLUE, Band, Chart, Dots, Line
from feglio.output.figures.scene import Scene
from feglio.output.figures.slices import OBSERVED, OPPOSITE
from feglio.output.figures.svg import embed_chart, embed_image
from feglio.output.report.pictures import head_picture

if TYPE_CHECKING:
    from feglio.forecasts.prediction.maps import Maps

STILL, PUSHED = "#ffb347", "#7dff6b"


def draw_mass_effect(summary: Summary, maps: "Maps", scene: Scene) -> dict[str, str]:
    """Return the addresses of the pictures. One day has no chart."""
    rows = [row for row in summary["volumes"] if "midline_shift" in row]
    pictures = {"ventricles": embed_image("png", _draw_ventricles(maps, scene))}
    if len(rows) > 1:
        days, middle, low, high = (
            [row[key] for row in rows] for key in ("day", "midline_shift", "midline_shift_low", "midline_shift_high")
        )
        chart = Chart("time (days)", "midline shift (mm)", bottom=0)
        chart.marks += [Band(days, low, high, BLUE), Line(days, middle, BLUE), Dots(days, middle, BLUE)]
        pictures["midline"] = embed_chart(chart)
    return pictures


def _draw_ventricles(maps: "Maps", scene: Scene) -> bytes:
    """Draw the scan whose MRI gave the pressure, or else the last that has one, or else the last."""
    study, box = maps.study, scene.head_box
    assert maps.displacements is not None
    effect, frame = maps.displacements.effect, study.frame
    scan = next((scan for scan in reversed(study.scans) if scan.image is not None), study.scans[-1])
    _, scan, image = effect.picture or ("", scan, scan.image)
    ventricles = frame.volume(effect.cranium.fine, effect.cranium.ventricles)
    pushed = effect.warp(maps.displacements.pushes[scan.day]).carried(ventricles, ventricles.grid)
    lines = {
        "the outline": (frame.onto(box, Volume(scan.visible, scan.grid)), OBSERVED),
        "ventricles at rest": (frame.onto(box, ventricles), STILL),
        f"pushed, on day {scan.day:g}": (frame.onto(box, pushed), PUSHED),
    }
    head, points = head_picture(study, box, image), box.centres()
    # The bodies of the lateral ventricles lie above the brain's middle, and the cisterns below it.
    upward, lateral = frame.letters.index("S"), lines["ventricles at rest"][0].copy()
    np.moveaxis(lateral, upward, 0)[: int(np.argwhere(head > 0.3)[:, upward].mean())] = 0
    centre = [np.moveaxis(lateral, axis, 0).sum(axis=(1, 2)).argmax() for axis in range(3)]
    figure = Figure((9.6, 5), dpi=100, facecolor="black")
    figure.subplots_adjust(0.01, 0.07, 0.99, 0.94, 0.02)
    planes = [plane for plane in scene.planes if "R" in (frame.letters[axis] for axis in plane)]
    for (across, up), axes in zip(planes, figure.subplots(1, len(planes))):
        cut = tuple(slice(None) if axis in (across, up) else at for axis, at in enumerate(centre))
        extent = [end[n] for n in (across, up) for end in box.bounds()]
        axes.imshow(head[cut].T, "gray", vmin=0, vmax=1.2, origin="lower", extent=extent, interpolation="bilinear")
        for mask, colour in lines.values():
            if np.min(sheet := mask[cut].T) < 0.5 < sheet.max():
                axes.contour(points[across], points[up], sheet, [0.5], colors=colour, linewidths=1.1)
        axes.set_title(f"{OPPOSITE[frame.letters[across]]} to {frame.letters[across]}", color="white", size=9)
        axes.set_axis_off()
    for place, (name, (_, colour)) in zip((0.25, 0.42, 0.62), lines.items()):
        figure.text(place, 0.02, name, color=colour, size=9)
    figure.savefig(buffer := io.BytesIO(), format="png", pil_kwargs={"compress_level": 3})
    return buffer.getvalue()
