"""What was understood of the inputs, and what deserves a second look."""

from dataclasses import dataclass, field


@dataclass
class Log:
    """A log holds a run's notes and warnings, and keeps each line once."""

    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)

    def warn(self, text: str) -> None:
        if text not in self.warnings:
            self.warnings.append(text)

    def add(self, other: "Log") -> None:
        """Add all the lines of another log."""
        for line in other.notes:
            self.note(line)
        for line in other.warnings:
            self.warn(line)
