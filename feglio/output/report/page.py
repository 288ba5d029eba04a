"""One page that tells the whole result."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import tomli_w

from feglio.course.population import meaning_of
from feglio.forecasts.summary import Summary
from feglio.output.figures import charts, course
from feglio.output.figures.answers import Spread, answer_questions
from feglio.output.figures.svg import embed_chart, embed_image
from feglio.output.figures.verdicts import RECURRENCE
from feglio.output.figures.words import TARGETS, describe_milestone, describe_progression, kind_of_day, name_day
from feglio.output.report import html
from feglio.pde.model.rates import MOSTLY_PRIOR, UNITS

if TYPE_CHECKING:
    from feglio.forecasts.prediction.maps import Maps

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
    pictures, direction, of_maps = (
        _draw_maps(summary, maps, folder) if maps else ({}, None, {"viewer": None, "doses": []})
    )
    if len(summary["volumes"]) > 1:
        pictures["volumes"] = embed_chart(*course.plot_course(summary), file=folder / course.FILE)
    if summary.get("history"):
        pictures["convergence"] = embed_chart(charts.plot_convergence(summary))
    if summary.get("l_curve"):
        from feglio.output.figures.axes import save_chart

        save_chart(charts.plot_l_curve(summary), folder / charts.L_CURVE_FILE)
        pictures["l_curve"] = embed_image("png", (folder / charts.L_CURVE_FILE).read_bytes())
    html.write(
        "page.html",
        folder,
        result=summary,
        patient=patient,
        answers=answer_questions(summary, direction),
        name_day=name_day,
        kind_of_day=kind_of_day,
        pictures=pictures,
        names=NAMES,
        targets=TARGETS,
        recurrence=RECURRENCE,
        units=UNITS,
        mostly=MOSTLY_PRIOR,
        settings=tomli_w.dumps(summary["settings"]),
        milestone=describe_milestone,
        progression=describe_progression,
        meaning_of=meaning_of,
        **of_maps,
    )


def _draw_maps(summary: Summary, maps: "Maps", folder: Path) -> tuple[dict[str, str], Spread | None, dict[str, Any]]:
    """Write the slices and any export. Return the page's pictures, where the tumour spreads, and its other parts."""
    from feglio.output.figures import slices
    from feglio.output.report import doses, paraview
    from feglio.output.report.pictures import build_scene
    from feglio.output.report.viewer import pack_scene

    if maps.study.case.output.paraview:
        paraview.write(maps, folder)
    slices.write(scene := build_scene(maps, summary), folder / slices.FILE)
    pictures = {"slices": embed_image("png", (folder / slices.FILE).read_bytes())}
    pictures["coverage"] = embed_chart(charts.plot_coverage(summary))
    if any("recurrence" in row for row in summary.get("held_out", ())):
        from feglio.output.report.recurrence import draw_recurrence

        pictures["recurrence"] = embed_image("png", draw_recurrence(maps))
    if maps.displacements:
        from feglio.output.report.mass_effect import draw_mass_effect

        pictures |= draw_mass_effect(summary, maps, scene)
    parts = {"doses": doses.draw_doses(summary, maps, scene), "structures_of": doses.structures_of}
    return pictures, scene.describe_spread(), parts | {"viewer": pack_scene(scene)}
