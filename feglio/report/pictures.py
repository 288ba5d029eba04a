"""Gather what the figures and the viewer draw."""

import math
from typing import TYPE_CHECKING

import numpy as np

from feglio.arrays import Array
from feglio.case.study import Study
from feglio.imaging.volume import Volume
from feglio.model.box import Box
from feglio.report.scene import Scene, mri_picture, tissue_picture

if TYPE_CHECKING:
    from feglio.prediction.maps import Maps

HEAD_CELLS = 1_500_000  # in the viewer's picture of the whole brain


def scene_of(maps: "Maps") -> Scene:
    """On the cells of the maps' box, with a coarser picture of the whole head."""
    study, evolution, box, frame = maps.study, maps.evolution, maps.box, maps.study.frame
    site, head_box = evolution.site, head_box_of(study)
    imaged = [scan for scan in study.scans if scan.image is not None]
    pictures = {scan.day: mri_picture(frame.onto(box, scan.image)) for scan in imaged if scan.image}
    if pictures:
        # The latest MRI up to each day.
        anatomy = {
            day: pictures[max((at for at in pictures if at <= day), default=min(pictures))] for day in study.days
        }
    else:
        anatomy = dict.fromkeys(study.days, tissue_picture(site.white, site.grey))
    removed = {day: study.record.removed_before(day, frame, box) for day in evolution.concentration}
    return Scene(
        box=box,
        anatomy=anatomy,
        head_box=head_box,
        head=head_picture(study, head_box, imaged[-1].image if imaged else None),
        directions=frame.letters,
        concentration=evolution.concentration,
        observed={observation.day: observation.visible for observation in site.observations},
        thresholds=maps.thresholds,
        probability={day: chance.near for day, chance in evolution.probability.items()},
        targets={name: frame.onto(box, Volume(target, maps.grid)) for name, target in maps.targets.items()},
        cavities={day: cells for day, cells in removed.items() if cells.any()},
        held_out={scan.day: frame.onto(box, Volume(scan.visible, scan.grid)) >= 0.5 for scan in study.held_out},
    )


def head_box_of(study: Study) -> Box:
    return study.domain.coarsened(math.ceil((study.domain.cells / HEAD_CELLS) ** (1 / study.domain.dimension)))


def head_picture(study: Study, box: Box, image: Volume | None) -> Array:
    """Of the patient's own MRI, or else of the tissue."""
    if image is not None:
        return mri_picture(study.frame.onto(box, image))
    white, grey = study.tissue.white, study.tissue.grey
    if white.grid.shape == grey.grid.shape and np.array_equal(white.grid.affine, grey.grid.affine):
        return study.frame.onto(box, Volume(tissue_picture(white.values, grey.values), white.grid))
    return tissue_picture(study.frame.onto(box, white), study.frame.onto(box, grey))
