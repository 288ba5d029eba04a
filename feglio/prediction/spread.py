"""How uncertain a fitted course is, by linearisation on the coarse mesh.

Two things make it so. The scans leave the unknowns uncertain: that is the posterior. And the model errs: after the last
scan the tumour meets tissue whose rates no scan has shown, which differ from place to place and on the whole.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import scipy.ndimage
import scipy.special

from feglio.arrays import Array, along_axes, random_field
from feglio.case.study import Region
from feglio.discretisation import Discretisation
from feglio.growth.timeline import Controls
from feglio.growth.trajectory import Trajectory
from feglio.inverse.fitting.fitted import Fitted, ModelError
from feglio.inverse.functional import stacks
from feglio.inverse.unknowns.controls import ControlMap
from feglio.inverse.unknowns.origin import Kind
from feglio.model.box import Box
from feglio.model.logistic import soft_logit
from feglio.model.rates import MARGIN_CUTOFF, PROLIFERATION

LEAST_SPREAD = 0.05  # of a log concentration: the mesh's own error in the tail
PATCH_SIZE = 6.0  # mm: the blur that makes unseen patches
PATCH_PROBES = 8
DRIFT = 0.25  # of the patchiness: by how much the speed as a whole may differ after the last scan
TAIL_ERROR = 0.25  # of the logit away from the outline, when the front began as a plane one


@dataclass(frozen=True)
class Spread:
    box: Box
    days: list[float]
    log_concentration: Array
    """The deviation on each day, in each coarse cell."""
    volumes: dict[str, Array]
    """Of the tumour from each of `Region.levels` up, on each day, in mm3."""
    log_volume_changes: dict[str, Array]
    """By independent standard normal errors, one a row."""
    local: Array | float
    """The further deviation that is too fine for the coarse mesh, in each cell of the full one."""

    @classmethod
    def of(cls, controls: ControlMap, steps: list[int], fitted: Fitted, region: Region) -> "Spread":
        """`controls` are the fitted ones on the coarse mesh."""
        space, days, levels = controls.space, list(controls.days), region.levels
        box, brain = space.medium.box, space.medium.brain.ravel()
        trajectory = Trajectory(space, steps, controls.controls, controls.varied)
        means = np.array([space.means(state) for state in trajectory.states], np.float32)
        logit, slope = soft_logit(means)
        # A volume counts cells through a smooth step in the logit, which makes it differentiable.
        heights = np.array([logit - soft_logit(np.array(level, np.float32))[0] for level in levels.values()])
        inside = scipy.special.expit(3 * heights)
        volumes, by_mean = np.maximum(inside @ brain, 1e-6), 3 * inside * (1 - inside) * slope * brain

        def changes() -> Iterator[list[Array]]:
            for stack in stacks(fitted.directions.astype(np.float32), space):
                yield trajectory.tangent(controls.tangent(stack)).states
            if fitted.error and (last := days.index(region.observations[-1].day)) < len(days) - 1:
                after = replace(controls.controls, initial=trajectory.states[last], shift=None)
                yield _from_unseen_rates(
                    space, [count * (n > last) for n, count in enumerate(steps)], after, fitted.error
                )

        variance, volume_changes = np.zeros_like(means), []
        for states in changes():
            by_day = np.array([space.means(state) for state in states])
            variance += np.einsum("dsc,dsc->dc", by_day, by_day)
            volume_changes.append(np.einsum("ldc,dsc->lsd", by_mean, by_day) / volumes[:, None])

        by_tail = np.einsum("ldc,dc->ld", by_mean, means * (1 - means)) / volumes * _tail_error(fitted)
        volume_changes.append((by_tail * [[name != "visible"] for name in levels])[:, None])

        def smoothed(cells: Array) -> Array:
            return scipy.ndimage.uniform_filter((cells * brain).reshape(-1, *box.shape), (1, *(3,) * box.dimension))

        return cls(
            box,
            days,
            smoothed(np.sqrt(variance)) / (smoothed(np.abs(means)) + 1e-5),
            dict(zip(levels, volumes * box.cell_volume)),
            dict(zip(levels, np.concatenate(volume_changes, axis=1))),
            _local_deviation(fitted, region),
        )

    def log_volume(self, name: str) -> Array:
        """The deviation on each day."""
        return np.linalg.norm(self.log_volume_changes[name], axis=0)

    def chance_of_margin(self, day: float, concentration: Array, box: Box) -> Array:
        """The probability that a concentration on the finer `box` exceeds the margin's cutoff."""
        hats = [
            np.array([np.interp(fine, coarse, unit) for unit in np.eye(coarse.size)]).T
            for fine, coarse in zip(box.centres(), self.box.centres())
        ]
        deviation = np.hypot(along_axes(hats, self.log_concentration[self.days.index(day)]), self.local)
        height = np.log(np.maximum(concentration, 1e-12) / MARGIN_CUTOFF)
        return (scipy.special.ndtr(height / deviation) * (concentration > 0)).astype(np.float32)


def _from_unseen_rates(space: Discretisation, steps: list[int], controls: Controls, error: ModelError) -> list[Array]:
    """A stack of changes on each day: by a drift of the speed, and by random patches."""
    patchiness, shape = error.patchiness, [len(axis) for axis in space.axes]
    random, width = np.random.default_rng(0), PATCH_SIZE / space.medium.box.spacing[0]
    exposures = np.zeros((1 + PATCH_PROBES, *controls.exposures.shape), np.float32)
    exposures[0] = DRIFT * patchiness * controls.exposures
    patches = np.zeros((1 + PATCH_PROBES, space.mass.size), np.float32)
    for row in patches[1:]:
        row[:] = patchiness / math.sqrt(PATCH_PROBES) * random_field(random, shape, width).ravel()
    if controls.patches is None:
        controls = replace(controls, patches=np.zeros(space.mass.size))
    trajectory = Trajectory(space, steps, controls, np.ones(controls.exposures.shape, bool))
    return trajectory.tangent(Controls(None, exposures, patches=patches)).states


def _tail_error(fitted: Fitted) -> float:
    return TAIL_ERROR if fitted.unknowns.origin.kind is Kind.OUTLINE else 0


def _local_deviation(fitted: Fitted, region: Region) -> Array | float:
    """The tail may be as far off as the last outline was, and falls by a factor e in each infiltration length."""
    if fitted.error is None:
        return LEAST_SPREAD
    diffusivity = np.maximum(region.medium.mean_diffusivity(fitted.rates), 1e-9)
    return np.hypot(
        math.hypot(LEAST_SPREAD, _tail_error(fitted)),
        fitted.error.outline * np.sqrt(fitted.rates[PROLIFERATION] / diffusivity),
    )
