"""The observation operator: the misfits that a set of scans gives rise to, on the fit's mesh or on a coarser one.

    concentrations -> Values, Unseen,        outlines -> Outline, Bounds,        PET -> Uptake

Eq. 11 has only the Values. On a coarser mesh, values are means over blocks of cells, and bounds the loosest of a block.
"""

import numpy as np

from feglio.arrays import Array, block_mean, bounding_window, dilate, ratio
from feglio.inverse.evidence.cells import Bounds, Unseen, Values
from feglio.inverse.evidence.misfit import Misfit
from feglio.inverse.evidence.outline import Outline, Surface
from feglio.inverse.evidence.uptake import Uptake
from feglio.pde.growth.timeline import Timeline
from feglio.pde.model.site import Site
from feglio.runtime.threads import map_in_threads

OUTLINE_BELT = 2.0  # mm either side of an outline where the outline misfit speaks, and the bounds are silent


class Evidence:
    """The evidence is all that the scans say.

    Every mesh gets the same misfits in the same order, so their variances carry from one to another.
    """

    def __init__(self, site: Site, values_only: bool) -> None:
        self.box = site.medium.box
        self.observations = observations = site.observations
        self.values_only = values_only
        self._usable = [scan.known & (site.medium_on(scan.day).brain > 0) for scan in observations]
        outlined = [n for n, observation in enumerate(observations) if not (values_only or observation.censored)]
        self._surfaces = dict(zip(outlined, map_in_threads(self._surfaces_of, outlined)))
        self._bounds = dict(zip(outlined, map_in_threads(self._bounds_of, outlined)))

    def misfits(self, timeline: Timeline) -> list[Misfit]:
        """Return the misfits on the timeline's mesh, scan by scan."""
        space, box = timeline.space, timeline.space.medium.box
        factor = round(box.spacing[0] / self.box.spacing[0])
        factors = (factor,) * box.dimension
        children = factor**box.dimension

        def own(cells: Array) -> Array:
            return cells[space.planes].ravel()

        misfits: list[Misfit] = []
        for n, (observation, usable) in enumerate(zip(self.observations, self._usable)):
            if observation.values is not None:
                measured = usable & np.isfinite(observation.values)
                unseen = block_mean(usable & ~measured & ~observation.visible, factors).astype(np.float32)
                share = block_mean(measured, factors).astype(np.float32)
                values = ratio(block_mean(np.where(measured, observation.values, 0), factors), share)
                if factor > 1:  # the unseen part of a coarse cell lies as far below the threshold as the rest above
                    mirrored = observation.threshold**2 / np.maximum(values, observation.threshold)
                    values = ratio(share * values + unseen * mirrored, share + unseen)
                index = np.argwhere(share[space.planes])
                index[:, 0] += space.planes.start
                misfits.append(Values(n, own(values), own(share) * children, box.position(index)))
                if observation.censored and not self.values_only:
                    misfits.append(Unseen(n, own(unseen * (share == 0)) * children, observation.threshold))
            for level, surface in self._surfaces.get(n, {}).items():
                misfits.append(
                    Outline(n, level, surface.merged(box) if factor > 1 else surface, timeline.space_after(n))
                )
            if n in self._bounds:
                lower, upper = (_loosest(*pair, factor) for pair in zip(self._bounds[n], (np.minimum, np.maximum)))
                misfits.append(Bounds(n, own(lower), own(upper), box.cell_volume))
            if observation.uptake is not None and not self.values_only:
                uptake = np.where(usable, observation.uptake, np.nan)
                misfits += [Uptake(n, uptake, self.box, space)] if np.isfinite(uptake).any() else []
        return misfits

    def _surfaces_of(self, scan: int) -> dict[float, Surface]:
        levels = self.observations[scan].levels
        return {level: Surface.of(share, self._usable[scan], self.box) for level, share in levels.items()}

    def _bounds_of(self, scan: int) -> tuple[Array, Array]:
        """Return each cell's least and greatest concentration.

        A label bounds the concentration from below, and the next level from above.
        """
        observation, usable = self.observations[scan], self._usable[scan]
        lower, upper = (np.full(usable.shape, bound, np.float32) for bound in (-np.inf, np.inf))
        slack = [round(OUTLINE_BELT / width) for width in self.box.spacing]
        for level, share in observation.levels.items():
            reached = share >= 0.5
            near = bounding_window(reached, max(slack) + 1) if reached.any() else (slice(0),) * reached.ndim
            within_slack = np.zeros_like(reached)
            within_slack[near] = dilate(reached[near], slack)
            np.copyto(lower[near], level, where=usable[near] & ~dilate(~reached[near], slack))
            np.copyto(upper, level, where=usable & ~within_slack & (upper > level))
        return lower, upper


def _loosest(bound: Array, looser: np.ufunc, factor: int) -> Array:
    """Return the loosest bound in each block of so many cells along each axis, by the `looser` of each two."""
    for axis in range(bound.ndim if factor > 1 else 0):
        first, *others = (np.moveaxis(bound, axis, 0)[offset::factor] for offset in range(factor))
        bound = np.moveaxis(loosest := first.copy("K"), 0, axis)
        for other in others:
            looser(loosest[: len(other)], other, out=loosest[: len(other)])
    return bound
