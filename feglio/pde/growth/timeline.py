"""Strang's splitting (Eq. 42), with any treatment around each step.

    c(t + dt) = Damage Clear(dt / 2) Diffuse(dt / 2) React(dt) Diffuse(dt / 2) Clear(dt / 2) Damage c(t)

c is the concentration, and dt the step in days. An untreated step has only the middle three.
"""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from feglio.arrays import Array
from feglio.pde.discretisation.protocol import Discretisation
from feglio.pde.growth.controls import Controls
from feglio.pde.growth.damage import Clear, Damage, Resect, relative_growth
from feglio.pde.growth.operations import Diffuse, Living, OnLiving, Operation, React, Shift
from feglio.pde.growth.therapy import Therapy
from feglio.pde.model.reactions import LOGISTIC, Reaction
from feglio.pde.model.treatment import Survival


@dataclass(frozen=True)
class Timeline:
    """A timeline is a row of legs on one mesh. The first leads up to the first scan, and is never treated."""

    space: Discretisation
    steps: Sequence[int]
    """The number of steps in each leg, before a treatment adds any."""
    therapy: Therapy | None = None
    days: Sequence[float] = ()
    """The day on which each leg ends. Only a therapy needs the days."""
    reaction: Reaction = LOGISTIC
    by_field: bool = False
    """Whether an adjoint sweep also gives the gradient by K as a field."""

    def space_after(self, leg: int) -> Discretisation:
        """Return the discretisation at the end of a leg, which a resection may have changed."""
        return self.therapy.space_on(self.days[leg]) if self.therapy else self.space

    def operations(self, leg: int, controls: Controls, varied: Array) -> list[Operation]:
        """Return the operations of the steps. Derivatives will be taken by the `varied` integrals."""
        if self.therapy and leg:
            return list(self._treated(self.therapy, leg, controls, varied))
        operations = (
            self._strang(self.space, controls, leg, self.steps[leg], varied) * self.steps[leg]
            if self.steps[leg]
            else []
        )
        if leg == 0 and controls.shift is not None:
            operations.append(OnLiving(Shift(self.space, controls.shift)))
        if self.therapy and (share := self.therapy.living_share(self.days[0])):
            operations.append(Damage(self.space, controls, (share,), self.therapy.classes))
        return operations

    def _treated(self, therapy: Therapy, leg: int, controls: Controls, varied: Array) -> Iterator[Operation]:
        """Return the operations of a treated leg.

        A step is Damage, Clear, Strang's three, Clear and Damage. Neighbours of one kind are merged.
        """
        start, end = self.days[leg - 1], self.days[leg]
        space = self.space_after(leg - 1)
        growth = relative_growth(space, controls, space.storage)
        uncleared, pending = 0.0, list[Survival]()

        def due(*, until_next_step: float = 0) -> Iterator[Operation]:
            """Return what is left of the last step, and the first half of the next one's clearance."""
            nonlocal uncleared, pending
            spans = [uncleared, until_next_step] if pending else [uncleared + until_next_step]
            for n, days in enumerate(spans):
                if n:
                    yield Damage(space, controls, tuple(pending), therapy.classes)
                if days:
                    yield Clear(space, controls, leg, days / (end - start), days, growth)
            uncleared, pending = until_next_step, []

        for stretch in therapy.stretches(start, end, self.steps[leg]):
            if any(resection.day == stretch.start for resection in therapy.treatment.resections):
                yield from due()
                before, space = space, therapy.space_on(stretch.end)
                growth = relative_growth(space, controls, space.storage)
                yield Resect(before, space)
            strang = self._strang(
                space, controls, leg, stretch.steps * (end - start) / (stretch.end - stretch.start), varied
            )
            for first, last in itertools.pairwise(np.linspace(stretch.start, stretch.end, stretch.steps + 1).tolist()):
                shares = therapy.split(first, last)
                pending += shares[:1] if shares else []
                any_damaged = bool(therapy.doses) and therapy.doses[0].day < last
                yield from due(until_next_step=any_damaged * (last - first) / 2)
                yield from strang
                pending += shares[1:] if shares else []
        yield from due()

    def _strang(
        self, space: Discretisation, controls: Controls, leg: int, steps: float, varied: Array
    ) -> list[Operation]:
        """Return one step of Eq. 42, of which the leg would hold so many."""
        diffuse = OnLiving(self._half_step(space, controls, leg, 2 * steps, varied))
        return [diffuse, OnLiving(React(space, controls, leg, steps, self.reaction)), diffuse]

    def _half_step(self, space: Discretisation, controls: Controls, leg: int, halves: float, varied: Array) -> Living:
        return Diffuse(space, controls.integrals, leg, halves, varied, self.by_field)
