"""Fill in the blanks of a cohort file, such as {patient} or {grade}, from the columns of its table of scans."""

import re
from collections.abc import Callable, Iterator
from typing import Any

from feglio.cases.case.reading import PATH_KEYS

BLANK = re.compile(r"\{([^{}]+)\}")
NUMBER = re.compile(r"-?\d+(\.\d+)?")
TEXT_KEYS = {*PATH_KEYS, "name", "drug", "labels"}


def find_blanks(value: Any) -> Iterator[str]:
    """Yield the name of each blank in a table, a list or a text."""
    if isinstance(value, str):
        yield from BLANK.findall(value)
    for each in value.values() if isinstance(value, dict) else value if isinstance(value, list) else ():
        yield from find_blanks(each)


def fill_blanks(value: Any, cell_of: Callable[[str], str], key: str = "") -> Any:
    """Return a table, a list or a text with its blanks filled. A blank that stands alone may give a number."""
    if isinstance(value, dict):
        return {key: fill_blanks(each, cell_of, key) for key, each in value.items()}
    if isinstance(value, list):
        return [fill_blanks(each, cell_of, key) for each in value]
    if not isinstance(value, str):
        return value

    def fill(blank: re.Match[str]) -> str:
        """Return a blank's cell. BIDS's names bring their prefix, which "sub-{patient}" must not double."""
        cell = cell_of(blank[1])
        return cell[4:] if cell[:4] in ("sub-", "ses-") and value[: blank.start()].endswith(cell[:4]) else cell

    filled = BLANK.sub(fill, value)
    if BLANK.fullmatch(value) and key not in TEXT_KEYS and (number := NUMBER.fullmatch(filled)):
        return float(filled) if number[1] else int(filled)
    return filled
