"""Closed contours in parallel planes as a solid in space, which can be sampled on any grid.

Between two planes the signed distances from their contours are interpolated, as in Raya and Udupa (1990). Where no
plane follows, the solid ends within half a step.
"""

import itertools
from collections.abc import Sequence

import nibabel as nib
import numpy as np
from matplotlib.path import Path
from scipy.spatial import KDTree

from feglio.arrays import Array
from feglio.images.imaging.resample import span
from feglio.images.imaging.volume import Grid

ON_THE_LINE = 0.02  # mm, as contours are rounded: a voxel's centre that a contour runs through is inside
ONE_PLANE = 0.15  # mm
WIDEST_STEP = 12.0  # mm: planes that are farther apart hold two things
SAMPLING = 0.5  # mm between the points of a contour by which its nearest edge is found


class Solid:
    """A solid is the region within some contours.

    The `contours` are points in mm, one a row. With `exclusive` they combine by exclusive or, and else as drawn.
    """

    def __init__(self, contours: Sequence[Array], *, exclusive: bool = False) -> None:
        self._exclusive, self._points = exclusive, np.concatenate(contours)
        widest = max(contours, key=lambda points: float(np.linalg.norm(area_of(points))))
        spanning = widest if np.linalg.norm(area_of(widest)) > 0 else self._points
        self._axes = np.linalg.svd(np.cov(np.vstack([spanning, spanning[:1]]).T))[0]
        self._axes[:, 2] *= np.sign(self._axes[np.abs(self._axes[:, 2]).argmax(), 2])
        flat = sorted((points @ self._axes for points in contours), key=lambda points: points[:, 2].mean())
        self.is_flat = all(np.ptp(points[:, 2]) < 1 for points in flat)
        """Whether every contour lies in a plane that is parallel to the others'."""
        self._planes: list[tuple[float, list[Array]]] = []
        for points in flat:
            if not self._planes or points[:, 2].mean() - self._planes[-1][0] > ONE_PLANE:
                self._planes.append((float(points[:, 2].mean()), []))
            if not any(_is_a_copy(points[:, :2], other) for other in self._planes[-1][1]):
                self._planes[-1][1].append(points[:, :2])

    @property
    def normal(self) -> Array:
        return self._axes[:, 2]

    def on(self, grid: Grid, drawn_step: float | None = None) -> Array:
        """Return the voxels whose centres lie inside. `drawn_step` is the spacing of the planes it was drawn on."""
        sheets = self._sheets(drawn_step or float(np.abs(self.normal @ grid.affine[:3, :3]).max()))
        room = max(
            above - below
            for (below, _), (above, _) in itertools.pairwise(sheets[:2] + sheets[-2:])
            if above - below <= WIDEST_STEP
        )
        corners = np.concatenate([self._points + side * room * self._axes[:, 2] for side in (-1, 1)])
        window = tuple(
            slice(max(cut.start - 1, 0), max(min(cut.stop + 1, n), 0))
            for cut, n in zip(span(grid, corners), grid.shape)
        )
        mask = np.zeros(grid.shape, bool)
        index = np.argwhere(np.ones(mask[window].shape, bool)) + [cut.start for cut in window]
        points = nib.affines.apply_affine(grid.affine, index) @ self._axes
        inside = np.zeros(len(points), bool)
        for (below, lower), (above, upper) in itertools.pairwise(sheets):
            between = np.flatnonzero((points[:, 2] >= below - ONE_PLANE) & (points[:, 2] < above - ONE_PLANE))
            if between.size and (lower or upper):
                # A voxel that lies exactly midway goes with the lower plane, so that a solid keeps its volume.
                share = (points[between, 2] - below) / (above - below) - 1e-3
                share[points[between, 2] < below + ONE_PLANE] = 0
                if self.has_few_planes and not (lower and upper):  # A taper would take much of so thin a solid.
                    share = np.rint(share)
                ends = (
                    self._distance(points[between, :2], sheet, above - below)
                    for sheet in (lower, upper if share.any() else [])
                )
                inside[between] = np.sum(np.multiply([1 - share, share], list(ends)), axis=0) < 0
        mask[tuple(index[inside].T)] = True
        return mask

    @property
    def has_few_planes(self) -> bool:
        """Tell whether its own planes are too few to show their spacing."""
        return len(self._planes) < 3

    def is_cut_by(self, grid: Grid) -> bool:
        """Tell whether any contour lies beyond the grid."""
        index = nib.affines.apply_affine(np.linalg.inv(grid.affine), self._points)
        return bool(((index < -0.75) | (index > np.array(grid.shape) - 0.25)).any())

    def _sheets(self, slice_step: float) -> list[tuple[float, list[Array]]]:
        """Return the planes, and an empty one a step beyond each that has no neighbour. Too few take `slice_step`."""
        gaps = np.diff([height for height, _ in self._planes])
        usual = float(np.quantile(gaps, 0.5, method="lower")) if gaps.size > 1 else slice_step
        usual = usual if usual <= WIDEST_STEP else min(slice_step, WIDEST_STEP)
        repeated = np.abs(np.diff(gaps)) < 0.1 * gaps[1:]
        lasting = np.r_[False, repeated] | np.r_[repeated, False] if gaps.size else np.zeros(0, bool)
        joined = [False, *((gaps <= 1.6 * usual) | (lasting & (gaps <= WIDEST_STEP))), False]
        sheets: list[tuple[float, list[Array]]] = []
        for n, (height, contours) in enumerate(self._planes):
            if not joined[n]:
                sheets.append((max(height - usual, sheets[-1][0]) if sheets else height - usual, []))
            sheets.append((height, contours))
            if not joined[n + 1]:
                sheets.append((height + min(usual, gaps[n] / 2 if n < gaps.size else usual), []))
        return sheets

    def _distance(self, points: Array, contours: list[Array], most: float) -> Array:
        """Return the distance from the region's edge: negative inside it, and at `most` so large.

        A contour within another is a hole.
        """
        if not contours:
            return np.full(len(points), most)
        covering = np.zeros(len(points), int)
        for contour in contours:
            around = sum(_lies_within(contour, other) for other in contours if other is not contour)
            covering += _encloses(contour, points) * (1 if self._exclusive or around % 2 == 0 else -1)
        distance = _from_the_edges(points, contours, most)
        inside = (covering % 2 == 1 if self._exclusive else covering > 0) | (distance <= ON_THE_LINE)
        return np.where(inside, -np.maximum(distance, ON_THE_LINE), distance)


def area_of(points: Array) -> Array:
    """Return a polygon's area, along its normal."""
    return np.cross(points - points[0], np.roll(points, -1, axis=0) - points[0]).sum(axis=0) / 2


def _encloses(contour: Array, points: Array) -> Array:
    found = ((points >= contour.min(axis=0)) & (points <= contour.max(axis=0))).all(axis=1) & (len(contour) > 2)
    found[found] = Path(contour).contains_points(points[found])
    return found


def _lies_within(contour: Array, other: Array) -> bool:
    """Tell whether a contour lies within another, whose edge it may touch."""
    if (contour.min(axis=0) < other.min(axis=0) - ON_THE_LINE).any() or (
        contour.max(axis=0) > other.max(axis=0) + ON_THE_LINE
    ).any():
        return False
    outside = contour[~_encloses(other, contour)]
    return len(outside) < len(contour) and bool((_from_the_edges(outside, [other], 1) <= ON_THE_LINE).all())


def _is_a_copy(contour: Array, other: Array) -> bool:
    """Tell whether two contours are the same, whatever their first points and their directions."""
    ends = [np.r_[each.min(axis=0), each.max(axis=0)] for each in (contour, other)]
    return bool(np.abs(ends[0] - ends[1]).max() < 0.1 and _from_the_edges(contour, [other], 1).max() < 0.1)


def _from_the_edges(points: Array, contours: list[Array], most: float) -> Array:
    """Return the distance of each point from the nearest, up to `most`."""
    starts, ends = np.concatenate(contours), np.concatenate([np.roll(contour, -1, axis=0) for contour in contours])
    counts = (np.linalg.norm(ends - starts, axis=1) / SAMPLING).astype(int) + 1
    edges = np.repeat(np.arange(len(starts)), counts)
    shares = (np.arange(edges.size) - np.repeat(np.cumsum(counts) - counts, counts) + 0.5) / counts[edges]
    samples = starts[edges] + shares[:, None] * (ends - starts)[edges]
    nearest = KDTree(samples).query(points, [1, 2, 3], distance_upper_bound=most + SAMPLING)[1]
    edge = edges[np.minimum(nearest, edges.size - 1)]
    offset, along = points[:, None] - starts[edge], (ends - starts)[edge]
    share = np.clip((offset * along).sum(axis=-1) / np.maximum((along**2).sum(axis=-1), 1e-12), 0, 1)
    return np.minimum(np.linalg.norm(offset - share[..., None] * along, axis=-1).min(axis=1), most)
