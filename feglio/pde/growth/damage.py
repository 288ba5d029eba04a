"""The split steps of a treatment, each with exact discrete derivatives.

    Damage:  u' = s u,    v' = v + (1 - s) u
    Clear:   u' = u exp(-rho int v dt),    v' = v exp(-t / tau)
    Resect:  u' = v' = 0  in the cavity

u and v are the concentrations of living and of damaged cells, and s the share that survives the doses. rho is the
proliferation in 1/day, and tau the clearance time in days.
"""

import functools
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from feglio.arrays import Array, complex_step_slopes
from feglio.pde.discretisation.protocol import Discretisation
from feglio.pde.growth.controls import Cells, Controls
from feglio.pde.growth.operations import Curvature
from feglio.pde.growth.trend import Trend
from feglio.pde.model import logistic
from feglio.pde.model.treatment import CLEARANCE, Survival, clear_damaged_cells


@dataclass(frozen=True)
class _Pointwise:
    """A map of each point's living and damaged cells. The record is the cells beforehand."""

    space: Discretisation
    controls: Controls

    def forward(self, cells: Cells, trend: Trend) -> tuple[Cells, tuple[Array, Array]]:
        assert cells.living is not None
        damaged = np.zeros_like(cells.living) if cells.damaged is None else cells.damaged
        return self._apply(cells.living, damaged), (cells.living, damaged)

    def tangent(self, record: Any, change: Cells, direction: Controls) -> tuple[Cells, Cells]:
        precision = direction.integrals.dtype
        zero = np.zeros((*direction.integrals.shape[:-2], record[0].size), precision)
        change = Cells(*(zero if part is None else part for part in change))
        return self._push(Cells(*(part.astype(precision, copy=False) for part in record)), change, direction), change

    def adjoint(
        self, record: Any, dual: Cells, gradient: Controls, trend: Trend, curvature: Curvature | None = None
    ) -> tuple[Cells, Cells]:
        assert dual.living is not None
        record = Cells(*(part.astype(dual.living.dtype, copy=False) for part in record))
        before = self._pull(record, dual, gradient)
        if curvature:  # the second derivatives of these closed forms, by central differences of the first
            step = 1e-5 / self._size_of(curvature)
            for shift in (step, -step):
                moved = Cells(*(part + shift * change for part, change in zip(record, curvature.tangent_record)))
                weighted = Cells(*(part / (2 * shift) for part in curvature.adjoint_record))
                bend = self._moved(curvature.direction, shift)._pull(moved, weighted, gradient)
                before = Cells(*(part + more for part, more in zip(before, bend)))
        return before, dual

    def _apply(self, living: Array, damaged: Array) -> Cells:
        raise NotImplementedError

    def _push(self, cells: Any, change: Any, direction: Controls) -> Cells:
        raise NotImplementedError

    def _pull(self, cells: Any, dual: Any, gradient: Controls) -> Any:
        raise NotImplementedError

    def _size_of(self, curvature: Curvature) -> float:
        direction = curvature.direction
        parts = [*curvature.tangent_record, direction.integrals, direction.patches]
        if direction.kinetics is not None:
            parts.append(direction.kinetics / (np.abs(self._kinetics) + 1e-12))
        return max(float(np.abs(part).max(initial=0)) for part in parts if part is not None) or 1

    def _moved(self, direction: Controls, shift: float) -> Self:
        changes = {name: getattr(direction, name) for name in ("integrals", "patches", "kinetics")}
        moved = {name: getattr(self.controls, name) + shift * by for name, by in changes.items() if by is not None}
        return replace(self, controls=replace(self.controls, **moved))

    @property
    def _kinetics(self) -> Array:
        assert self.controls.kinetics is not None
        return self.controls.kinetics


@dataclass(frozen=True)
class Damage(_Pointwise):
    """Doses, which damage all living cells but the product of the `survivals`."""

    survivals: tuple[Survival, ...]
    classes: Array

    def _table(self, kinetics: Array) -> Array:
        return np.prod([survival(kinetics) for survival in self.survivals], axis=0)

    @functools.cached_property
    def _shares(self) -> Array:
        return self._table(self._kinetics)

    @functools.cached_property
    def _slopes(self) -> Array:
        """Return the derivatives of the table by each entry of the kinetics."""
        return complex_step_slopes(self._table, self._kinetics)

    def _apply(self, living: Array, damaged: Array) -> Cells:
        left = living * self._shares.astype(living.dtype)[self.classes]
        return Cells(left, damaged + (living - left))

    def _push(self, cells: Any, change: Any, direction: Controls) -> Cells:
        left = change.living * self._shares.astype(cells.living.dtype)[self.classes]
        if direction.kinetics is not None:
            left += cells.living * (direction.kinetics @ self._slopes).astype(left.dtype)[..., self.classes]
        return Cells(left, change.damaged + (change.living - left))

    def _pull(self, cells: Any, dual: Any, gradient: Controls) -> Cells:
        worth = dual.living - dual.damaged  # of a cell that survives, over one that does not
        by_share = self.space.mass.astype(worth.dtype, copy=False) * cells.living * worth
        by_class = np.bincount(self.classes, by_share) if self.classes.size > 1 else by_share.sum(keepdims=True)
        assert gradient.kinetics is not None
        gradient.kinetics += self._slopes @ by_class
        return Cells(dual.damaged + worth * self._shares.astype(worth.dtype)[self.classes], dual.damaged)


@dataclass(frozen=True)
class Clear(_Pointwise):
    """The exact flow of du/dt = -rho u v and dv/dt = -v / tau, over so many `days`, which are a `share` of a
    leg.
    """

    leg: int
    share: float
    days: float
    growth: Array
    """The proliferation at each point, relative to rho."""

    def _terms(self) -> tuple[float, float, float]:
        return clear_damaged_cells(float(self._kinetics[CLEARANCE]), self.days)

    def _crowding(self) -> Array:
        """Return rho t: what a unit of damaged cells would take from the exponent of the living, with no clearance."""
        return self.growth * float(self.share * self.controls.integrals[self.leg, 0])

    def _gain(self, damaged: Array) -> Array:
        """Return what that crowding leaves of the living cells."""
        return logistic.gain_of(-self._terms()[1] * self._crowding() * damaged.astype(self.growth.dtype, copy=False))

    def _apply(self, living: Array, damaged: Array) -> Cells:
        return Cells(living * self._gain(damaged), self._terms()[0] * damaged)

    def _push(self, cells: Any, change: Any, direction: Controls) -> Cells:
        left, mean, by_clearance = self._terms()
        precision = cells.living.dtype
        crowding = self._crowding().astype(precision, copy=False)
        damaged = left * change.damaged
        exponent = (mean * crowding) * change.damaged
        if (integral := direction.integrals[..., self.leg, 0, None]).any():
            exponent += integral * (mean * self.share * self.growth.astype(precision, copy=False) * cells.damaged)
        if direction.patches is not None:
            by_patches = float(mean * self.share * self.controls.integrals[self.leg, 0])
            exponent += direction.patches * (by_patches * self.space.living * cells.damaged)
        if direction.kinetics is not None and (clearance := direction.kinetics[..., CLEARANCE, None]).any():
            exponent += clearance * (by_clearance * crowding * cells.damaged)
            damaged -= clearance * (self.days * left * cells.damaged)
        exponent *= -cells.living
        exponent += change.living
        exponent *= self._gain(cells.damaged)
        return Cells(exponent, damaged)

    def _pull(self, cells: Any, dual: Any, gradient: Controls) -> Cells:
        left, mean, by_clearance = self._terms()
        mass, crowding = self.space.mass.astype(dual.living.dtype, copy=False), self._crowding()
        by_living = dual.living * self._gain(cells.damaged)
        by_exponent = -by_living * cells.living
        by_crowding = mass * (by_exponent * cells.damaged)
        gradient.integrals[self.leg, 0] += mean * self.share * (by_crowding @ self.growth)
        assert gradient.kinetics is not None
        gradient.kinetics[CLEARANCE] += by_clearance * (by_crowding @ crowding) - self.days * left * (
            mass @ (dual.damaged * cells.damaged)
        )
        if self.controls.patches is not None:
            by_crowding *= float(mean * self.share * self.controls.integrals[self.leg, 0])
            by_crowding *= self.space.living
            gradient.patches = by_crowding if gradient.patches is None else gradient.patches + by_crowding
        return Cells(by_living, left * dual.damaged + mean * crowding * by_exponent)

    def _moved(self, direction: Controls, shift: float) -> Self:
        moved = super()._moved(direction, shift)
        return replace(moved, growth=relative_growth(self.space, moved.controls, float))


def relative_growth(space: Discretisation, controls: Controls, precision: type) -> Array:
    """Return the proliferation at each point relative to rho: 1 + patches in the brain, and 0 outside."""
    return (space.living * (1.0 if controls.patches is None else 1 + controls.patches)).astype(precision)


class Resect:
    """Surgery, which removes the cells at points that no brain touches any longer. `after` then takes over."""

    def __init__(self, before: Discretisation, after: Discretisation) -> None:
        self._kept = after.living
        self._back = after.living * after.mass / before.mass

    def forward(self, cells: Cells, trend: Trend) -> tuple[Cells, None]:
        trend.forget()
        return _times(cells, self._kept), None

    def tangent(self, record: None, change: Cells, direction: Controls) -> tuple[Cells, None]:
        return _times(change, self._kept), None

    def adjoint(
        self, record: None, dual: Cells, gradient: Controls, trend: Trend, curvature: Curvature | None = None
    ) -> tuple[Cells, None]:
        trend.forget()
        return _times(dual, self._back), None


def _times(cells: Cells, factor: Array) -> Cells:
    return Cells(*(None if part is None else part * factor.astype(part.dtype, copy=False) for part in cells))
