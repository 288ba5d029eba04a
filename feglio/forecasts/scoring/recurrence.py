"""The coverage of a recurrence and Brier's score, beside the standard margin and plain distance.

    gain = (|R and plan| - |R and standard plan|) / |R|,        Brier = sum (P - y)^2 / sum (y_last - y)^2

R is the later tumour, and y its mask. P is the chance of visible tumour, and y_last the last fitted outline's mask.
"""

from typing import TYPE_CHECKING

import numpy as np
import scipy.ndimage

from feglio.arrays import Array
from feglio.images.imaging.resample import resample, span
from feglio.images.imaging.scans import Scan
from feglio.images.imaging.volume import Volume
from feglio.pde.model.uncertainty import fill_brain
from feglio.runtime.threads import map_in_threads

if TYPE_CHECKING:
    from feglio.forecasts.prediction.maps import Maps

SURPRISE = 0.005  # a chance so small that a map has as good as ruled the voxel out
CHANCES = (0, SURPRISE, 0.05, 0.2, 0.4, 0.6, 0.8, 0.95, 1.001)  # the edges of the classes of a reliability plot


def score_recurrence(later: Scan, maps: "Maps") -> tuple[dict[str, float], dict[str, list[float]]]:
    """Return the scores, and for each class of chance its voxels, their summed chances, and how many became tumour.

    The standard plan is the core and the brain within `margins.width`. The model's plan has as many voxels, from the
    top of the risk. The `exported` gains compare target_same_volume with target_uniform, which heed barriers and
    organs. With no map for the scan's day, the risk stands in for the forecast and there are no classes.
    """
    study, first = maps.study, maps.study.scans[-1]
    site, frame, box = study.whole_brain, study.frame, study.whole_brain.medium.box
    window = span(study.output_scan.whole, frame.grid(study.domain).corners())
    grid = study.output_scan.whole.part(window)

    def mask(values: Array, scan: Scan) -> Array:
        return resample(Volume(values, scan.grid), grid) >= 0.5

    before, after = mask(first.visible, first), mask(later.visible, later)
    core = mask(first.core, first) if first.core.any() else before
    core = core | (study.cavity_on(grid) >= 0.5)
    if not (after.any() and core.any()):
        return {}, {}
    closed = fill_brain((site.medium.brain > 0) | site.wall, box)
    brain = (resample(frame.volume(box, closed), grid) >= 0.5) | before
    from_core, from_edge = map_in_threads(
        lambda own: scipy.ndimage.distance_transform_edt(~own, grid.voxel_size)[brain],
        (core, before if before.any() else core),
    )
    risk, standard = maps.risk.on(grid)[brain], from_core <= study.case.margins.width
    plan, scores = _highest(risk, np.count_nonzero(standard)), dict[str, float]()
    enhancing = mask(later.cellular_core(), later) if later.core.any() else np.zeros_like(after)
    own, uniform = (resample(Volume(maps.targets[name], maps.grid), grid) >= 0.5 for name in ("same_volume", "uniform"))
    for name, tumour in (("whole", after), ("enhancing", enhancing)):
        if size := np.count_nonzero(tumour):
            held = [np.count_nonzero(each & tumour[brain]) / size for each in (plan, standard)]
            scores |= {name: held[0] - held[1], "standard": held[1]}
            scores[f"{name}_exported"] = (np.count_nonzero(own & tumour) - np.count_nonzero(uniform & tumour)) / size
    dated = later.day in maps.evolution.chance_visible
    chance = maps.chance("chance_visible", later.day, window)[brain] if dated else risk
    healthy, after = ~before[brain], after[brain]
    if count := np.count_nonzero(new := after[healthy]):
        ranks = {"new": chance, "new_uniform": -from_edge}
        scores |= {name: float(_highest(rank[healthy], count)[new].mean()) for name, rank in ranks.items()}
    if not dated or not after.any():
        return scores, {}
    if changed := np.count_nonzero(after == healthy):
        scores["brier"] = float(np.square(chance - after).sum(dtype=float) / changed)
    scores["surprise"] = float(np.mean(chance[after] < SURPRISE))
    sums = {"voxels": np.ones(chance.size), "promised": chance.astype(float), "found": after.astype(float)}
    return scores, {name: np.histogram(chance, CHANCES, weights=part)[0].tolist() for name, part in sums.items()}


def _highest(values: Array, count: int | np.integer) -> Array:
    chosen = np.zeros(values.size, bool)
    chosen[np.argpartition(-values, max(count - 1, 0))[:count]] = True
    return chosen
