"""Uniform checkpointing of a sweep, for the adjoint.

    memory ~ n / m + m,    least at m = sqrt(n)

n is the number of operations, and m the number in a segment. Records that fit are kept whole, with m = n.
"""

from collections.abc import Callable
from typing import Any

type Advance = Callable[[int, Any], tuple[Any, Any]]


class Tape:
    """The records of `advance(n, state) -> (state, record)` over `length` operations. `tape[n]` is record n.

    One segment of records is held at a time, with the state at the start of every segment. Reading all records in
    either direction costs at most one more sweep.
    """

    def __init__(self, advance: Advance, state: Any, length: int, segment: int) -> None:
        self._advance = advance
        self._length = length
        self._segment = max(segment, 1)
        self._checkpoints = []
        self._held = -1
        self._records: list[Any] = []
        for index in range(-(-length // self._segment)):
            self._checkpoints.append(state)
            state = self._replay(index)

    def __getitem__(self, n: int) -> Any:
        index, place = divmod(n, self._segment)
        if index != self._held:
            self._replay(index)
        return self._records[place]

    def _replay(self, index: int) -> Any:
        state, self._held, self._records = self._checkpoints[index], index, []
        for n in range(index * self._segment, min((index + 1) * self._segment, self._length)):
            state, record = self._advance(n, state)
            self._records.append(record)
        return state
