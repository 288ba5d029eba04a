"""Linear propagation of uncertainty through a fitted evolution, on the coarse mesh.

    var(y) = sum_k (dy/dx . p_k)^2

y is a volume's logarithm or a cell's concentration, and dy/dx comes from tangent sweeps. Each direction p_k is one
standard deviation of an independent error. Some are the posterior's. The others are the model's own: after the last
scan the tumour meets tissue whose rates no scan has shown, which differ from place to place and on the whole.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
import scipy.ndimage
import scipy.special

from feglio.arrays import Array, along_axes, random_field
from feglio.inverse.fitting.fitted import Fitted, ModelError
from feglio.inverse.functional import stacks
from feglio.inverse.unknowns.controls import ControlMap
from feglio.inverse.unknowns.origin import Kind
from feglio.pde.growth.controls import Controls
from feglio.pde.growth.timeline import Timeline
from feglio.pde.growth.trajectory import Trajectory
from feglio.pde.model.box import Box
from feglio.pde.model.logistic import soft_logit, soft_logit_slope
from feglio.pde.model.rates import PROLIFERATION
from feglio.pde.model.site import Site
from feglio.pde.model.uncertainty import heavy_tailed
from feglio.runtime.parallel import map_over_ranks
from feglio.runtime.petsc import MPI

LEAST_SPREAD = 0.05  # of a log concentration: the mesh's own error in the tail
# In mm: the blur that makes unseen patches, which are then about as wide as a gyrus. It is a judgement, and
# docs/accuracy.md tries half and twice that.
PATCH_SIZE = 6.0
PATCH_PROBES = 8  # a variance from so many is good to a half, and its root to a quarter
DRIFT = 0.25  # of the patchiness: the error in the tumour's mean speed, were it the mean of sixteen patches
TAIL_ERROR = 0.25  # of the logit away from the outline, when the front began as a plane one: a tenth of its fall to 1%


@dataclass(frozen=True)
class LinearisedBands:
    """An evolution's volumes and their errors, on the coarse `box` and the days of the volume curve."""

    box: Box
    days: list[float]
    volumes: dict[str, Array]
    """The tumour's volumes from each of `Site.levels` up, on each day, in mm3."""
    log_volume_changes: dict[str, Array]
    """The changes that independent standard normal errors make, one a row."""
    log_concentration: Array
    """Standard deviation of ln c on each day, in each coarse cell."""
    local: Array | float
    """A further standard deviation that is too fine for the coarse mesh, in each cell of the full one."""

    @classmethod
    def of(
        cls, timeline: Timeline, controls: ControlMap, fitted: Fitted, site: Site, workers: MPI.Intracomm
    ) -> "LinearisedBands":
        """Linearise the volumes about the fit.

        `controls` are the fitted ones on the coarse mesh, which each of the `workers` has whole.
        """
        space = timeline.space
        days = list(timeline.days)
        levels = site.levels
        trajectory = Trajectory(timeline, controls.controls, controls.varied)
        box = space.medium.box
        volumes = _Volumes(trajectory, levels)

        sweeps = [
            (trajectory, controls.tangent(stack)) for stack in stacks(fitted.directions.astype(np.float32), space)
        ]
        if fitted.error and (last := days.index(site.observations[-1].day)) < len(days) - 1:
            cells = trajectory.cells[last]
            after = replace(controls.controls, initial=cells.living, damaged=cells.damaged)
            sweeps += _spread_of_unseen_rates(timeline, after, range(last + 1, len(days)), fitted.error)

        def swept(sweep: tuple[Trajectory, Controls]) -> tuple[Array, Array]:
            by_day = np.array([space.means(state) for state in sweep[0].tangent(sweep[1]).states])
            return np.einsum("dsc,dsc->dc", by_day, by_day), volumes.relative_change(by_day)

        found = map_over_ranks(workers, swept, sweeps, threads=trajectory.shares_tangents)
        variance = np.sum([part for part, _ in found], axis=0)
        volume_changes = [change for _, change in found]
        by_tail = volumes.relative_change(_tail_error(fitted) * (volumes.means * (1 - volumes.means))[:, None])
        volume_changes.append(by_tail * np.array([name != "visible" for name in levels])[:, None, None])

        def smoothed(cells: Array) -> Array:
            in_brain = (cells * volumes.brain).reshape(-1, *box.shape)
            return scipy.ndimage.uniform_filter(in_brain, (1, *(3,) * box.dimension))

        return cls(
            box,
            days,
            dict(zip(levels, volumes.cells * box.cell_volume)),
            dict(zip(levels, np.concatenate(volume_changes, axis=1))),
            smoothed(np.sqrt(variance)) / (smoothed(np.abs(volumes.means)) + 1e-5),
            _local_deviation(fitted, site),
        )

    def log_volume(self, name: str) -> Array:
        """Return the standard deviation of a volume's logarithm on each day."""
        return np.linalg.norm(self.log_volume_changes[name], axis=0)

    def chance_over(self, level: float, day: float, concentration: Array, box: Box) -> Array:
        """Return the chance that a concentration on the finer `box` exceeds a level."""
        hats = [
            np.array([np.interp(fine, coarse, unit) for unit in np.eye(coarse.size)]).T
            for fine, coarse in zip(box.centres(), self.box.centres())
        ]
        deviation = np.hypot(along_axes(hats, self.log_concentration[self.days.index(day)]), self.local)
        height = np.log(np.maximum(concentration, 1e-12) / level)
        return (heavy_tailed(height / deviation) * (concentration > 0)).astype(np.float32)


class _Volumes:
    """The cells from each level up on each day, counted through a smooth step in the logit so as to have a
    slope.
    """

    def __init__(self, trajectory: Trajectory, levels: dict[str, float]) -> None:
        self.means = np.array([trajectory.space.means(state) for state in trajectory.states], np.float32)
        self.brain = np.array(
            [trajectory.timeline.space_after(leg).medium.brain.ravel() for leg in range(len(self.means))]
        )
        logit, slope = soft_logit(self.means), soft_logit_slope(self.means)
        heights = np.array([logit - float(soft_logit(level)) for level in levels.values()])
        inside = scipy.special.expit(3 * heights)
        self.cells = np.maximum((inside * self.brain).sum(axis=-1, dtype=float), 1e-6)
        self._by_mean = 3 * inside * (1 - inside) * slope * self.brain

    def relative_change(self, changes: Array) -> Array:
        """Return the volumes' relative change by level, direction and day, for changes in the means."""
        return (changes @ self._by_mean.transpose(1, 2, 0)).T / self.cells[:, None]


def _spread_of_unseen_rates(
    timeline: Timeline, controls: Controls, legs: range, error: ModelError
) -> list[tuple[Trajectory, Controls]]:
    """Return stacks of directions, each with its trajectory: a drift of the speed, and random patches."""
    space = timeline.space
    patchiness = error.patchiness
    shape = [len(axis) for axis in space.axes]
    random = np.random.default_rng(0)
    width = PATCH_SIZE / space.medium.box.spacing[0]
    drift = Controls(None, (DRIFT * patchiness * controls.integrals[None]).astype(np.float32))
    probes = np.array([random_field(random, shape, width).ravel() for _ in range(PATCH_PROBES)], np.float32)
    probes = space.from_grid(probes)
    directions = [
        Controls(None, np.zeros((len(stack), *controls.integrals.shape), np.float32), patches=stack)
        for stack in stacks(probes * (patchiness / math.sqrt(PATCH_PROBES)), space)
    ]
    if controls.patches is None:
        controls = replace(controls, patches=np.zeros(space.mass.size))
    trajectory = Trajectory(timeline, controls, np.ones(controls.integrals.shape, bool), legs)
    return [(trajectory, direction) for direction in (drift, *directions)]


def _tail_error(fitted: Fitted) -> float:
    """Return the error in the tail.

    A tail that was grown from seeds errs only as far as the tissue was found to be uneven.
    """
    if fitted.unknowns.origin.kind is Kind.OUTLINE:
        return TAIL_ERROR
    return min(fitted.error.patchiness, TAIL_ERROR) if fitted.error else 0


def _local_deviation(fitted: Fitted, site: Site) -> Array | float:
    """Return the standard deviation of each cell's logit.

    The tail may be as far off as the last outline was, and falls by a factor e in each infiltration length.
    """
    if fitted.error is None:
        return LEAST_SPREAD
    diffusivity = np.maximum(site.medium.mean_diffusivity(fitted.rates), 1e-9)
    return np.hypot(
        math.hypot(LEAST_SPREAD, _tail_error(fitted)),
        fitted.error.outline * np.sqrt(fitted.rates[PROLIFERATION] / diffusivity),
    )
