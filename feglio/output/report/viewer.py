"""A scene packed into a page, for its viewer of slices."""

import base64
from typing import Any

import numpy as np

from feglio.arrays import Array, block_mean, ratio
from feglio.output.figures import slices
from feglio.output.figures.scene import Scene, viewer_coarsening
from feglio.output.figures.words import TARGETS
from feglio.pde.model.box import Box
from feglio.pde.model.rates import MARGIN_CUTOFF

CHANCE_COLOURS = slices.COLOURS[np.linspace(0, 140, 256).astype(int)]  # The lines stand out on this dark half.
FAR_LAYERS = {"probability": "chance", "chance_visible": "visible"}
FAR_CELLS = 2_000_000  # over all days, for the smooth maps beyond the tumour's box


def _run_lengths(levels: Array) -> str:
    """Return pairs of a value and a count.

    Unlike deflate, a page can unpack these before it is first painted or printed.
    """
    begins = np.r_[True, levels[1:] != levels[:-1]]
    begins[::255] = True
    starts = np.flatnonzero(begins)
    pairs = np.column_stack([levels[starts], np.diff(starts, append=levels.size)]).astype(np.uint8)
    return base64.b64encode(pairs.tobytes()).decode()


def pack_scene(scene: Scene) -> dict[str, Any]:
    """Return what templates/viewer.js reads."""
    factor = viewer_coarsening(scene.box, len(scene.concentration))

    def packed(values: Array, factor: int = factor) -> str:
        levels = np.rint(255 * block_mean(values, (factor,) * values.ndim).astype(np.float32)).astype(np.uint8)
        return _run_lengths(levels.ravel())

    def placed(box: Box) -> dict[str, Any]:
        return {"corner": box.corner, "spacing": box.spacing, "shape": box.shape}

    wide = scene.wide_box or scene.box
    far_factor = int(
        np.ceil((wide.cells * (1 + sum(map(len, scene.far.values()))) / FAR_CELLS) ** (1 / wide.dimension))
    )

    def packed_far(values: Array) -> str:
        """Wider cells take the mean of the brain in them, so that a chance does not fade toward the skull."""
        blocks = (far_factor,) * values.ndim
        return packed(np.rint(100 * ratio(block_mean(values, blocks), block_mean(values > 0, blocks))) / 100, 1)

    days = []
    for day, concentration in scene.concentration.items():
        layers = {
            "root": np.sqrt(concentration),
            "observed": scene.outline(day),
            "chance": scene.probability.get(day),
            "visible": scene.chance_visible.get(day),
            "cavity": scene.cavities.get(day),
        }
        days.append(
            {"day": day, "title": scene.title(day), "fitted": day in scene.observed, "threshold": scene.thresholds[day]}
            | {"layers": {name: packed(values) for name, values in layers.items() if values is not None}}
            | {"far": {FAR_LAYERS[kind]: packed_far(values) for kind, values in scene.far.get(day, {}).items()}}
        )
    return {
        "box": placed(scene.box.coarsened(factor)),
        "headBox": placed(scene.head_box),
        "head": packed(np.rint(scene.head * 31) / 31, 1),
        "days": days,
        "targets": {name: packed(target, 1) for name, target in scene.targets.items()},
        "targetLines": [(name, TARGETS[name], slices.TARGET_COLOURS[name]) for name in scene.targets],
        "risk": packed(scene.risk, 1) if scene.risk is not None else None,
        "farBox": placed(wide.coarsened(far_factor)),
        "farRisk": packed_far(scene.far_risk) if scene.far_risk is not None else None,
        "centre": scene.box.position(np.array(scene.centre)).tolist(),
        "planes": scene.planes,
        "directions": scene.directions,
        "cutoff": MARGIN_CUTOFF,
        "colours": np.rint(255 * slices.COLOURS).astype(int).tolist(),
        "chanceColours": np.rint(255 * CHANCE_COLOURS).astype(int).tolist(),
    }
