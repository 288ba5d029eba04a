"""A greedy medial-axis cover of the first scan's tumour, whose balls are the places where seeds start.

    next centre = argmax of the distance to healthy tissue, outside 1.3 radii of each earlier ball

The distance at the centre is the ball's radius, in mm.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.ndimage

from feglio.arrays import Array, bounding_window
from feglio.pde.model.box import Box
from feglio.pde.model.medium import Medium
from feglio.pde.model.observation import Observation

MOST_FOCI = 8  # a tumour that needs more is better grown from its outline
SEED_WIDTH = 3.0  # mm: about the least that a scan shows and the coarse mesh resolves


class Focus(NamedTuple):
    """A focus is a place in mm where a seed is first put."""

    centre: Array
    radius: float
    """The radius on the first scan in mm, or 0 for a focus that appears later."""


def find_foci(medium: Medium, observations: Sequence[Observation]) -> list[Focus]:
    """Return the largest balls that make up the first scan's tumour, and any later part that touches nothing seen
    before.
    """
    window = bounding_window(np.any([observation.visible for observation in observations], axis=0), 6)
    box, found = medium.box.part(window), list[Focus]()
    seen = np.zeros(box.shape, bool)
    for observation in observations:
        solid = scipy.ndimage.gaussian_filter(observation.visible[window], 0.7, output=np.float32) > 0.4
        solid = solid if solid.any() else observation.visible[window]
        parts, _ = scipy.ndimage.label(solid, np.ones((3,) * box.dimension))
        sizes = np.bincount(parts[solid], minlength=1)
        for label in np.argsort(-sizes, kind="stable")[:MOST_FOCI]:
            part = parts == label
            if sizes[label] and sizes[label] >= 0.01 * sizes.max() and not (seen & part).any():
                balls = _balls(part, box, observation.known[window] & (medium.brain[window] > 0))
                found += balls if observation is observations[0] else [Focus(balls[0].centre, 0.0)]
        seen |= solid
    return sorted(found, key=lambda focus: -(focus.radius or SEED_WIDTH))[:MOST_FOCI]


def _balls(part: Array, box: Box, usable: Array) -> list[Focus]:
    window = bounding_window(part, 2)
    box, part = box.part(window), part[window]
    healthy = ~part & usable[window]  # a ventricle or a cavity is not the tumour's edge
    depth = scipy.ndimage.distance_transform_edt(~healthy if healthy.any() else part, box.spacing)
    depth = scipy.ndimage.gaussian_filter(depth, 0.7)[part]
    points = box.position(np.argwhere(part))
    balls = list[Focus]()
    shallowest = max(0.4 * depth.max(), 1.5)
    while len(balls) < MOST_FOCI and (not balls or depth.max() >= shallowest):
        deepest = int(np.argmax(depth.round(6)))
        balls.append(Focus(points[deepest], float(depth[deepest])))
        depth[np.linalg.norm(points - points[deepest], axis=1) <= 1.3 * depth[deepest] + max(box.spacing)] = 0
    return balls
