"""Holes that tissue maps have where a lesion is, or later will be."""

from collections.abc import Sequence

import numpy as np
import scipy.ndimage

from feglio.arrays import Array, bounding_window
from feglio.pde.model.medium import is_brain

THICK = 2.5  # mm: the radius of a ball that fits into a lesion's hole, and not into a sulcus
DONOR_REACH = 12  # cells around the holes, in which the nearest tissue is sought first
BRIDGED = 20.0  # mm: the radius of the hollows in the brain's surface that count as inside the head


def lesion_hole(brain: Array, tumours: Sequence[Array], spacing: Sequence[float]) -> Array:
    """Return the cells that are no brain because a tumour was masked out of the maps, however widely.

    Such a hole is a thick gap inside the head that holds most of one of the `tumours`. A ventricle that a tumour only
    overlaps is none. Where the hole runs on into other fluid, it ends as far from the tumours as its own wall lies.
    """

    def distance_from(mask: Array) -> Array:
        return scipy.ndimage.distance_transform_edt(~mask, spacing)

    nothing = np.zeros(brain.shape, bool)
    seen = np.any(tumours, axis=0)
    if not brain.any():
        return nothing
    gap = distance_from(brain)
    rim = [(int(BRIDGED / width) + 2,) * 2 for width in spacing]
    swollen = np.pad(gap, rim, "edge") <= BRIDGED
    inner = tuple(slice(low, -high) for low, high in rim)
    closed = swollen.all() or (distance_from(~swollen) > BRIDGED)[inner]
    in_head = scipy.ndimage.binary_fill_holes(brain | closed)
    if not (deep := in_head & (gap > THICK)).any():
        deep = in_head & ~brain & seen
    parts, _ = scipy.ndimage.label(
        in_head & ~brain & (distance_from(deep) <= THICK + max(spacing)) if deep.any() else nothing
    )
    holding = [np.bincount(parts[tumour], minlength=parts.max() + 1) / max(tumour.sum(), 1) for tumour in tumours]
    hole = np.isin(parts, 1 + np.flatnonzero(np.max(holding, axis=0)[1:] > 0.5))
    if not hole.any():
        return nothing
    away = distance_from(seen)
    wall = hole & (gap <= max(spacing))
    return hole & (away <= 2 * np.median(away[wall]) + 2 * max(spacing)) if wall.any() else hole


def fill_holes(white: Array, grey: Array, cells: Array, spacing: tuple[float, ...]) -> int:
    """Give those `cells` that the maps call a hole or fluid the tissue of the nearest brain. Returns how many."""
    brain = is_brain(white, grey)
    holes = cells & ~brain
    if not holes.any():
        return 0
    near = bounding_window(holes, DONOR_REACH)
    if brain[near].any():  # views, which spare a search of the whole box
        white, grey, brain, holes = white[near], grey[near], brain[near], holes[near]
    if brain.any():
        nearest = scipy.ndimage.distance_transform_edt(~brain, spacing, return_distances=False, return_indices=True)
        donors = tuple(nearest[:, holes])
        white[holes], grey[holes] = white[donors], grey[donors]
    else:
        white[holes], grey[holes] = 1, 0
    return int(holes.sum())
