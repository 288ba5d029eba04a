"""One page that tells the whole result."""

from pathlib import Path
from typing import TYPE_CHECKING

import tomli_w

from feglio.course.population import meaning_of
from feglio.figures import charts, course, slices
from feglio.figures.answers import answer_questions
from feglio.figures.charts import embed_chart
from feglio.figures.words import RECURRENCE, TARGETS, kind_of_day, milestone, name_day, progression
from feglio.model.rates import MOSTLY_PRIOR, UNITS
from feglio.report import html, paraview, recurrence
from feglio.report.pictures import scene_of
from feglio.report.viewer import packed_scene
from feglio.results.summary import Summary

if TYPE_CHECKING:
    from feglio.prediction.maps import Maps

NAMES = {
    "proliferation": "Proliferation",
    "white_diffusivity": "Diffusivity in white matter",
    "fibre_diffusivity": "Diffusivity along fibres",
    "isotropic_diffusivity": "Isotropic part of the fibre tensor",
    "white_grey_ratio": "White to grey diffusivity ratio",
    "radiosensitivity": "Radiosensitivity",
    "chemosensitivity": "Chemosensitivity",
    "clearance_time": "Clearance time of damaged cells",
    "alpha_beta": "Alpha over beta, in Gy",
    "front_speed": "Front speed",
    "wave_speed": "Speed of a plane front",
    "radial_speed": "Growth of the radius",
    "infiltration_length": "Infiltration length",
}


def write(summary: Summary, maps: "Maps | None", folder: Path, patient: str | None = None) -> None:
    """Write the figures, the page that embeds them, and any export. Sizes alone have no maps."""
    pictures, scene = {}, scene_of(maps, summary) if maps else None
    if maps and maps.study.case.output.paraview:
        paraview.write(maps, folder)
    if scene:
        slices.write(scene, folder / slices.FILE)
        pictures["slices"] = html.address("png", (folder / slices.FILE).read_bytes())
        pictures["coverage"] = embed_chart(charts.coverage(summary))
    if maps and any("recurrence" in row for row in summary.get("held_out", ())):
        pictures["recurrence"] = html.address("png", recurrence.picture(maps))
    if len(summary["volumes"]) > 1:
        pictures["volumes"] = embed_chart(course.course_figure(summary), folder / course.FILE)
    if summary.get("history"):
        pictures["convergence"] = embed_chart(charts.convergence(summary))
    if summary.get("l_curve"):
        charts.l_curve(summary).savefig(folder / charts.L_CURVE_FILE, dpi=130)
        pictures["l_curve"] = html.address("png", (folder / charts.L_CURVE_FILE).read_bytes())
    html.write(
        "page.html",
        folder,
        result=summary,
        patient=patient,
        answers=answer_questions(summary, scene.describe_spread() if scene else ""),
        name_day=name_day,
        kind_of_day=kind_of_day,
        pictures=pictures,
        viewer=scene and packed_scene(scene),
        names=NAMES,
        targets=TARGETS,
        recurrence=RECURRENCE,
        units=UNITS,
        mostly=MOSTLY_PRIOR,
        settings=tomli_w.dumps(summary["settings"]),
        milestone=milestone,
        progression=progression,
        meaning_of=meaning_of,
    )
