"""Gather what the figures and the viewer draw."""

import math
from typing import TYPE_CHECKING

import numpy as np

from feglio.arrays import Array
from feglio.cases.study.study import Study
from feglio.forecasts.summary import Summary
from feglio.images.imaging.volume import Volume
from feglio.output.figures.scene import Scene, mri_picture, tissue_picture, viewer_coarsening, with_holes_filled
from feglio.output.figures.words import kind_of_day, name_day
from feglio.pde.model.box import Box
from feglio.runtime.slabs import by_slabs

if TYPE_CHECKING:
    from feglio.forecasts.prediction.evolution import HeadMap
    from feglio.forecasts.prediction.maps import Maps

CHANCES = ("probability", "chance_visible")
HEAD_CELLS = 1_500_000  # in the viewer's picture of the whole brain


def build_scene(maps: "Maps", summary: Summary) -> Scene:
    """Return the scene on a box that holds the maps' cells and every held-out outline, with the whole head behind."""
    study, evolution, frame = maps.study, maps.evolution, maps.study.frame
    corners = np.concatenate([frame.grid(maps.box).corners(), *(scan.corners() for scan in study.held_out)])
    box, head_box = study.domain.part(study.domain.window(*frame.bounds(corners))), head_box_of(study)

    def placed(cells: Array) -> Array:
        return cells if box == maps.box else frame.onto(box, frame.volume(maps.box, cells))

    def chance(head_map: "HeadMap") -> Array:
        if box == maps.box or head_map.far is None:
            return placed(head_map.near)
        far = frame.onto(box, frame.volume(study.whole_brain.medium.box, head_map.far))
        return np.where(placed(np.ones(maps.box.shape)) > 0, placed(head_map.near), far)

    imaged = [scan for scan in study.scans if scan.image is not None]
    pictures = {scan.day: mri_picture(frame.onto(box, scan.image)) for scan in imaged if scan.image}
    if pictures:
        # The latest MRI up to each day.
        anatomy = {
            day: pictures[max((at for at in pictures if at <= day), default=min(pictures))] for day in study.days
        }
    else:
        filled = by_slabs(with_holes_filled, head_picture(study, box, None), placed(evolution.site.medium.brain))
        anatomy = dict.fromkeys(study.days, filled)
    removed = {day: study.record.removed_before(day, frame, box) for day in evolution.concentration}
    viewed = box.coarsened(viewer_coarsening(box, len(evolution.concentration)))
    return Scene(
        box=box,
        anatomy=anatomy,
        head_box=head_box,
        head=head_picture(study, head_box, imaged[-1].image if imaged else None),
        directions=frame.letters,
        concentration={day: placed(cells) for day, cells in evolution.concentration.items()},
        observed={scan.day: placed(scan.visible) >= 0.5 for scan in evolution.site.observations},
        thresholds=maps.thresholds,
        probability={day: chance(each) for day, each in evolution.probability.items()},
        chance_visible={day: chance(each) for day, each in evolution.chance_visible.items()},
        targets={name: frame.onto(viewed, Volume(target, maps.grid)) for name, target in maps.targets.items()},
        cavities={day: cells for day, cells in removed.items() if cells.any()},
        held_out={scan.day: study.share_on(box, scan.visible, scan) >= 0.5 for scan in study.held_out},
        titles={day: _title(summary, day) for day in evolution.concentration},
        risk=frame.onto(viewed, maps.risk.on_wide_cells),
        wide_box=(wide := study.whole_brain.medium.box),
        far={
            day: {kind: far for kind in CHANCES if (far := getattr(evolution, kind)[day].far) is not None}
            for day in evolution.probability
        },
        far_risk=frame.onto(wide, maps.risk.on_wide_cells),
    )


def _title(summary: Summary, day: float) -> str:
    when = name_day(summary, day)
    return (
        f"{when[:-1]}, {kind_of_day(summary, day)})" if when.endswith(")") else f"{when} ({kind_of_day(summary, day)})"
    )


def head_box_of(study: Study) -> Box:
    return study.domain.coarsened(math.ceil((study.domain.cells / HEAD_CELLS) ** (1 / study.domain.dimension)))


def head_picture(study: Study, box: Box, image: Volume | None) -> Array:
    """Return a picture of the patient's own MRI, or else of the tissue."""
    if image is not None:
        return mri_picture(study.frame.onto(box, image))
    white, grey = study.tissue.white, study.tissue.grey
    if white.grid.shape == grey.grid.shape and np.array_equal(white.grid.affine, grey.grid.affine):
        return study.frame.onto(box, Volume(tissue_picture(white.values, grey.values), white.grid))
    return tissue_picture(study.frame.onto(box, white), study.frame.onto(box, grey))
