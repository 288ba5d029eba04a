"""The forward sweep, with the discrete tangent and adjoint (Eqs. 23 to 27).

    c_(n+1) = F_n(c_n, q)
    dc_(n+1) = dF_n/dc dc_n + dF_n/dq dq
    l_n = (dF_n/dc)' l_(n+1) + load_n,    gradient = sum_n (dF_n/dq)' l_(n+1)

F_n is the timeline's operation n, c the concentration, q the controls, and l the adjoint state. A load is the
derivative of the cost by the state at a leg's end.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from feglio.arrays import Array
from feglio.pde.growth.controls import Cells, Controls
from feglio.pde.growth.operations import Curvature, Operation
from feglio.pde.growth.tape import Tape
from feglio.pde.growth.timeline import Timeline
from feglio.pde.growth.trend import Trend
from feglio.runtime.parallel import sum_over_ranks

TAPE_BYTES = 2**30  # on each rank; a longer trajectory is checkpointed


class Trajectory:
    """One forward solve.

    `states` holds the concentration at the end of each leg, and `cells` the living and damaged parts. `varied` marks
    the integrals that derivatives will be taken by, and None keeps nothing for derivatives. With `legs`, the controls'
    initial cells stand at the start of the first such leg, and other legs change nothing.
    """

    def __init__(
        self, timeline: Timeline, controls: Controls, varied: Array | None = None, legs: range | None = None
    ) -> None:
        assert controls.initial is not None
        self.timeline, self.space, self._controls = timeline, timeline.space, controls
        self._operations: list[Operation] = []
        self._ends: list[int] = []  # the number of operations before each leg's end
        wanted = np.zeros(controls.integrals.shape, bool) if varied is None else varied
        for leg in range(len(timeline.steps)):
            if legs is None or leg in legs:
                self._operations += timeline.operations(leg, controls, wanted)
            self._ends.append(len(self._operations))
        length, space = len(self._operations), self.space
        fields = 2 * (1 + max(wanted[:, 1:].sum(axis=1).max(), 1)) / 3  # in a record, on average over Strang's three
        record_bytes = fields * space.comm.allreduce(space.mass.size, max) * np.dtype(space.storage).itemsize
        self._segment = length if length * record_bytes <= TAPE_BYTES else math.ceil(math.sqrt(length))
        operations = self._operations
        trend = Trend()
        segment = self._segment
        keep = varied is not None

        def advance(n: int, cells: Cells) -> tuple[Cells, Any]:
            if keep and n % segment == 0:  # so that a replay repeats the first pass exactly
                trend.forget()
            cells, record = operations[n].forward(cells, trend)
            return cells, _stored(record, space.storage) if keep else None

        self.cells, self._tape = self._sweep(advance, Cells(controls.initial, controls.damaged), keep=keep)
        self.states = [cells.total(controls.initial) for cells in self.cells]
        trend.forget()

    @property
    def shares_tangents(self) -> bool:
        """Tell whether several threads may take single-precision tangents at once: with no PETSc, MPI or replay."""
        whole_tape = self._segment == len(self._operations)
        return whole_tape and self.space.storage is np.float32 and self.space.comm.size == 1

    def tangent(self, direction: Controls, *, keep: bool = False) -> "Tangent":
        """Return how the states change along one direction or a stack. `keep` serves a full Newton product."""
        operations, tape = self._operations, self._records()
        changes, kept = self._sweep(
            lambda n, change: operations[n].tangent(tape[n], change, direction), Cells(direction.initial), keep=keep
        )
        zero = np.zeros((*direction.integrals.shape[:-2], self.space.mass.size), direction.integrals.dtype)
        return Tangent(direction, [change.total(zero) for change in changes], kept)

    def adjoint(self, loads: Sequence[Array]) -> Controls:
        """Return the gradient of the sum of loads . states: the transpose of `tangent`."""
        return self._reverse([loads], None)[0]

    def adjoint_change(
        self, loads: Sequence[Array], load_changes: Sequence[Array], tangent: "Tangent"
    ) -> list[Controls]:
        """Return `adjoint(loads)` and its derivative along a kept tangent, as the loads change by `load_changes`."""
        return self._reverse([loads, load_changes], tangent)

    def _records(self) -> Tape:
        assert self._tape is not None, "derivatives need `varied`"
        return self._tape

    def _sweep(self, advance: Any, cells: Cells, *, keep: bool) -> tuple[list[Cells], Tape | None]:
        ends = self._ends
        found = dict.fromkeys(ends, cells)

        def advance_and_note(n: int, cells: Cells) -> tuple[Cells, Any]:
            cells, record = advance(n, cells)
            if n + 1 in found:
                found[n + 1] = cells
            return cells, record

        tape = Tape(advance_and_note, cells, len(self._operations), self._segment) if keep else None
        for n in range(0 if keep else len(self._operations)):
            cells, _ = advance_and_note(n, cells)
        return [found[end] for end in ends], tape

    def _reverse(self, loads: list[Sequence[Array]], tangent: "Tangent | None") -> list[Controls]:
        tape = self._records()
        treated = self.timeline.therapy is not None
        duals = [Cells(np.zeros_like(load[0]), np.zeros_like(load[0]) if treated else None) for load in loads]
        gradients = [self._controls.zero_gradient() for _ in loads]
        trends = [Trend() for _ in loads]
        for leg in reversed(range(len(self._ends))):
            mass = self.timeline.space_after(leg).mass
            duals = [dual.plus(load[leg] / mass) for dual, load in zip(duals, loads)]
            for n in reversed(range(self._ends[leg - 1] if leg else 0, self._ends[leg])):
                duals[0], record = self._operations[n].adjoint(tape[n], duals[0], gradients[0], trends[0])
                if tangent is not None and tangent.tape is not None:
                    curvature = Curvature(tangent.direction, tangent.tape[n], record)
                    duals[1], _ = self._operations[n].adjoint(tape[n], duals[1], gradients[1], trends[1], curvature)
        comm, mass = self.space.comm, self.space.mass
        return [
            replace(
                part,
                initial=mass * dual.living,
                integrals=sum_over_ranks(comm, part.integrals),
                kinetics=None if part.kinetics is None else sum_over_ranks(comm, part.kinetics),
            )
            for dual, part in zip(duals, gradients)
        ]


def _stored(record: Array | tuple[Array, ...] | None, precision: type) -> Any:
    if isinstance(record, tuple):
        return tuple(_stored(field, precision) for field in record)
    return None if record is None else record.astype(precision, copy=False)


@dataclass(frozen=True)
class Tangent:
    """The change in each leg's final state along a `direction`, and any records that were kept."""

    direction: Controls
    states: list[Array]
    tape: Tape | None
