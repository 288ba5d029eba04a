"""Read numbers as spreadsheets spell them. Where a cell alone is ambiguous, the others decide, or it is refused.

Each function raises `ValueError` with the cause and the mend.
"""

import datetime
import re
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

EMPTY = {"na", "n/a", "n.a.", "#n/a", "nan", "null", "-", "\u2013", "\u2014"}
TRUE, FALSE = {"true", "yes", "y", "x", "1", "wahr", "vrai"}, {"false", "no", "n", "0", "falsch", "faux"}
THOUSANDS = r"[+-]?[1-9]\d{0,2}([.,])\d{3}"  # as in 1,234, which is one number in London and another in Paris
TWO_DIAMETERS = re.compile(r"[1-9]\d+,[1-9]\d")  # 46,40 is two diameters, or one with a decimal comma.


@dataclass(frozen=True)
class Unreadable:
    """This stands for a cell whose value the file does not hold. It must not pass for an empty one."""

    cause: str


def is_empty(cell: Any) -> bool:
    return cell is None or (isinstance(cell, str) and cell.casefold() in EMPTY)


def read_text(cell: Any) -> str:
    """Return a cell's text as a spreadsheet shows it."""
    if isinstance(cell, datetime.datetime) and cell.time() == datetime.time():
        return str(cell.date())
    return str(int(cell)) if isinstance(cell, float) and cell.is_integer() else str(cell)


def read_truth(cell: Any) -> bool:
    if (word := read_text(cell).casefold()) not in TRUE | FALSE:
        raise ValueError(f'"{read_text(cell)}" is neither true nor false; write one of those, or leave the cell empty')
    return word in TRUE


def find_decimal_mark(cells: Iterable[Any]) -> str | None:
    """Return the decimal mark that a table's numbers use: "" if none of them tells, and None if they use both."""
    marks = set()
    for cell in (_plain(cell) for cell in cells if isinstance(cell, str)):
        found = re.fullmatch(r"[+-]?[\d.,]*([.,])\d+(?:e[+-]?\d+)?\D*", cell)
        if found and cell.count(found[1]) == 1 and not re.fullmatch(THOUSANDS + r"\D*", cell):
            marks.add(found[1])
    return None if len(marks) > 1 else next(iter(marks), "")


def read_number(cell: Any, mark: str | None, units: Sequence[str] = (), *, whole: bool = False) -> float:
    """Read a number, with a table's decimal `mark`. One of its `units` may follow, and it is `whole` in most tables."""
    if isinstance(cell, int | float) and not isinstance(cell, bool):
        return cell
    digits = re.sub(f"({'|'.join(units)})$", "", _plain(read_text(cell)))
    if found := re.fullmatch(THOUSANDS, digits):
        if mark is None or (not mark and (found[1] == "," or whole)):
            plain = (digits.replace(found[1], ""), digits.replace(",", ".") + "0")
            raise ValueError(f'"{cell}" is ambiguous; write {plain[0]} or {plain[1]}')
        digits = digits.replace(found[1], "." if found[1] == (mark or ".") else "")
    elif found := re.fullmatch(r"[+-]?\d{1,3}([.,])\d{3}(?:\1\d{3})*(?:(?!\1)[.,]\d+)?", digits):
        digits = digits if digits.lstrip("+-").startswith("0") else digits.replace(found[1], "")
    if not re.fullmatch(r"[+-]?(\d+[.,]?\d*|[.,]\d+)(e[+-]?\d+)?", digits):
        unit = f" in {units[0]}".replace("ml", "mL").replace("gy", "Gy") if units else ""
        mend = "give your best estimate" if re.match("[<>~\u2264\u2265]", digits) else "give one"
        raise ValueError(f'"{read_text(cell)}" is no number{unit}; {mend}')
    return float(digits.replace(",", "."))


def read_numbers(cell: Any, mark: str | None, units: Sequence[str]) -> list[float]:
    """Read one number, or several as in 46 x 40 x 38."""
    if isinstance(cell, list | tuple):
        return [read_number(part, mark, units) for part in cell]
    if mark != "," and TWO_DIAMETERS.fullmatch(read_text(cell)):
        raise ValueError(
            f'"{cell}" is ambiguous; write one diameter as {cell.replace(",", ".")}, or three as 46 x 40 x 38'
        )
    parts = re.split(r"[x\u00d7*;]|,\s", cell.strip("[]()"), flags=re.I) if isinstance(cell, str) else [cell]
    if len(parts) == 1 and isinstance(cell, str) and cell.count(",") == 2:
        parts = parts[0].split(",")
    return [read_number(part, mark, units) for part in parts]


def _plain(cell: str) -> str:
    """Return a number's text without spaces, or the apostrophes of Swiss thousands."""
    cell = unicodedata.normalize("NFKC", cell).casefold().replace("\u2212", "-").replace("\u2013", "-").strip()
    return re.sub(r"(?<=\d)[ '\u2019](?=\d{3}(?!\d))|(?<=\d) +(?=[a-z])", "", cell)
