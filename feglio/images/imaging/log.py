"""What was understood of the inputs, and what deserves a second look."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

from feglio.runtime.threads import map_in_threads


@dataclass
class Log:
    """A log holds a run's notes and warnings, and keeps each line once."""

    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    objections: list[str] = field(default_factory=list)
    """Warnings for which a new case is refused. A stored one must still open."""

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)

    def warn(self, text: str) -> None:
        if text not in self.warnings:
            self.warnings.append(text)

    def object(self, text: str) -> None:
        self.warn(text)
        self.objections.append(text)

    def add(self, other: "Log") -> None:
        """Add all the lines of another log."""
        for line in other.notes:
            self.note(line)
        for line in other.warnings:
            self.warn(line)
        self.objections += other.objections

    def side_by_side[T, R](self, work: Callable[[T, "Log"], R], items: Sequence[T]) -> list[R]:
        """Do `work` on each item in threads. Their lines are added in the order of the items."""
        pairs = [(item, Log()) for item in items]
        found = map_in_threads(lambda pair: work(*pair), pairs)
        for _, log in pairs:
            self.add(log)
        return found
