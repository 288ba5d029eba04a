"""The level-set misfit of an outline: how many mm the model's level set lies from each point of the outline.

    d = (logit c - logit level) / mean |grad logit c|,        r = sqrt(area) OUTLIER asinh(d / OUTLIER)

c is the model's concentration at a point, which stands for an area in mm2. The mean slope is taken across the whole
outline. The gap in the logit alone would shrink as the front flattens, and so mistake a rough outline for an
infiltrative tumour.
"""

import math
from dataclasses import dataclass

import numpy as np
import scipy.ndimage
import scipy.sparse

from feglio.arrays import Array, bounding_window, ratio
from feglio.inverse.evidence.misfit import Residuals
from feglio.pde.discretisation.protocol import Discretisation
from feglio.pde.model.box import Box
from feglio.pde.model.logistic import soft_logit, soft_logit_slope
from feglio.runtime.parallel import sum_over_ranks

FLATTEST = 0.03  # 1/mm: a floor under the logit's slope, which keeps distances finite far from the front
OUTLIER = 5.0  # mm: no drawing errs by more, so beyond it the model is wrong, and counts logarithmically


@dataclass(frozen=True)
class Surface:
    """A surface is points on an outline in mm, one a row, each of which stands for an area in
    mm2, or in 2D a length.
    """

    points: Array
    normals: Array
    """Unit vectors out of the tumour."""
    areas: Array

    @classmethod
    def of(cls, share: Array, usable: Array, box: Box) -> "Surface":
        """Return the surface where `share` crosses one half between two `usable` cells."""
        if not (inside := share >= 0.5).any():
            return cls(np.zeros((0, box.dimension)), np.zeros((0, box.dimension)), np.zeros(0))
        window = bounding_window(inside, 5)
        share = share[window]
        inside = inside[window]
        usable = usable[window]
        box = box.part(window)
        blurs = (scipy.ndimage.gaussian_filter(field, 1.5, output=np.float32) for field in (share * usable, usable))
        slope = np.gradient(ratio(*blurs), *box.spacing)
        crossings = []
        for step in np.eye(box.dimension, dtype=int):
            low = tuple(slice(None, -n or None) for n in step)
            high = tuple(slice(n, None) for n in step)
            faces = (inside[low] != inside[high]) & usable[low] & usable[high]
            along = (0.5 - share[low][faces]) / (share[high][faces] - share[low][faces])
            crossings.append(np.argwhere(faces) + along[:, None] * step)
        index = np.concatenate(crossings)
        normals = -np.array([scipy.ndimage.map_coordinates(part, index.T, order=1) for part in slope]).T
        steepness = np.linalg.norm(normals * box.spacing, axis=1)
        index, normals = index[steepness > 0.04], normals[steepness > 0.04]  # speckle has no side
        normals /= np.linalg.norm(normals, axis=1, keepdims=True)
        return cls(box.position(index), normals, box.cell_volume / (np.abs(normals) @ box.spacing))

    def merged(self, box: Box) -> "Surface":
        """Return one point for each cell of a coarser box."""
        cell = np.ravel_multi_index(
            tuple(np.floor(box.index(self.points) + 0.51).astype(int).T), box.shape, mode="clip"
        )
        _, group = np.unique(cell, return_inverse=True)
        total = scipy.sparse.csr_array(
            (self.areas, (group, np.arange(group.size))), shape=(group.max(initial=-1) + 1, group.size)
        )
        areas = total.sum(axis=1)
        normals = total @ self.normals
        lengths = np.linalg.norm(normals, axis=1)
        flat = lengths > 0.5 * areas  # two sides of a thin sheet have no common normal
        return Surface(
            (total @ self.points)[flat] / areas[flat, None], normals[flat] / lengths[flat, None], areas[flat]
        )


class Outline:
    """The misfit of one level of one scan, with a row for each point of its surface
    that lies clear of walls.
    """

    shared, fixed_rows = True, True

    def __init__(self, scan: int, level: float, surface: Surface, space: Discretisation) -> None:
        box, brain = space.medium.box, space.medium.brain
        cell_width = max(box.spacing)
        (at, _), (inner, in_inner), (outer, in_outer) = (
            _interpolation(surface.points + side * cell_width * surface.normals, box, brain) for side in (0, -1, 1)
        )
        kept = (in_inner > 0.5) & (in_outer > 0.5)  # an outline along a wall shows the wall, not the front
        plane = math.prod(box.shape[1:])
        own = slice(space.planes.start * plane, space.planes.stop * plane)
        self.scan = scan
        self.measure = surface.areas[kept]
        self.positions = surface.points[kept]
        at = at[kept][:, own]
        across = (inner - outer)[kept][:, own] / (2 * cell_width)
        self._cells = np.flatnonzero(np.bincount(np.concatenate([at.indices, across.indices])))
        self._at, self._slope = (
            at[:, self._cells],
            across[:, self._cells].T @ (self.measure / (self.measure.sum() or 1)),
        )
        self._level = float(soft_logit(level))
        self._comm = space.comm

    def residuals(self, means: Array) -> Residuals:
        """Return sqrt(area) times the distance in mm, which is positive where the model's tumour is larger."""
        logit, by_mean = soft_logit(near := means[self._cells]), soft_logit_slope(near)
        both = sum_over_ranks(self._comm, np.append(self._at @ logit, self._slope @ logit))
        steepness = np.hypot(both[-1], FLATTEST)
        distance = (both[:-1] - self._level) / steepness
        scale = np.sqrt(self.measure) / np.hypot(1, distance / OUTLIER) / steepness
        at = self._at
        entries = (at.data * by_mean[at.indices] * scale.repeat(np.diff(at.indptr)), at.indices, at.indptr)
        return Residuals(
            np.sqrt(self.measure) * OUTLIER * np.arcsinh(distance / OUTLIER),
            self._cells,
            scipy.sparse.csr_array(entries, shape=at.shape),
            ((-scale * distance * both[-1] / steepness)[:, None], (self._slope * by_mean)[None]),
        )


def _interpolation(points: Array, box: Box, brain: Array) -> tuple[scipy.sparse.csr_array, Array]:
    """Return multilinear interpolation among the brain's cells, and the share of each point's neighbours that are
    brain.
    """
    index = box.index(points)
    cells, weights = np.zeros((len(points), 1), int), np.ones((len(points), 1))
    for along, length in zip(index.T, box.shape):
        corners = np.floor(along).astype(int)[:, None] + np.arange(2)
        hats = (1 - np.abs(corners - along[:, None])) * ((corners >= 0) & (corners < length))
        cells = (length * cells[:, :, None] + corners.clip(0, length - 1)[:, None]).reshape(
            len(points), 2 * cells.shape[1]
        )
        weights = (weights[:, :, None] * hats[:, None]).reshape(cells.shape)
    weights *= brain.ravel()[cells]
    share = weights.sum(axis=1)
    entries = (ratio(weights, share[:, None]).ravel(), cells.ravel(), np.arange(len(points) + 1) * cells.shape[1])
    return scipy.sparse.csr_array(entries, shape=(len(points), box.cells)), share
