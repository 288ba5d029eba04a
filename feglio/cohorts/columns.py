"""Find which column of a sheet holds which case key, and in which unit."""

import difflib
import re
from collections.abc import Collection
from dataclasses import dataclass, field

from feglio.cohorts.sheets import PATIENT, Sheet, patient_column, spelling
from feglio.errors import InputError
from feglio.images.imaging.log import Log
from feglio.pde.model.rates import DAYS_A_YEAR

_DAYS = {"days": 1.0, "day": 1, "d": 1} | dict.fromkeys(("weeks", "week", "wk", "wks"), 7)
_TIMES = _DAYS | dict.fromkeys(("months", "month", "mo"), DAYS_A_YEAR / 12)
UNITS: dict[str, dict[str, float]] = {
    "volume": {"ml": 1, "cc": 1, "cm3": 1, "ccm": 1, "mm3": 1e-3, "\u03bcl": 1e-3, "ul": 1e-3},
    "diameter": {"mm": 1, "cm": 10},
    "total_dose": {"gy": 1, "cgy": 0.01},
    "day": _TIMES | dict.fromkeys(("years", "year", "yr"), DAYS_A_YEAR),
    "days_on": _DAYS,
    "cycle_days": _DAYS,
}
"""The factor that brings each unit to feglio's own, which stands first."""
OTHER_WORDS = {
    "drug": r"regimen|agent|medication|protocol|substance",
    "cycles": r"end|stop|until|duration|courses|cycle",
    "held_out": r"holdout|exclude|excluded",
}
"""The words in a title that suggest a key. Where such a column is not read, the key's
default may be wrong.
"""


@dataclass
class Columns:
    """The position of each key's column, and the `units` that the titles name."""

    positions: dict[str, int]
    units: dict[str, str] = field(default_factory=dict)
    unit_columns: dict[int, str | None] = field(default_factory=dict)
    """The columns that hold units, each with the key that it names, if it names one."""
    calendar: tuple[int, ...] = ()
    """The columns of the year, the month and the day, if they make up the date."""


def own_unit(key: str) -> str:
    return next(iter(UNITS[key])).replace("ml", "mL").replace("gy", "Gy")


def find_columns(sheet: Sheet, keys: Collection[str], wanted: Collection[str], log: Log) -> Columns:
    """Match the sheet's titles to `keys`. Any other column is reported, unless a template has `wanted` it."""
    known = {spelling(key + unit): (key, unit) for key in keys for unit in ("", *UNITS.get(key, ()))}
    found = Columns({PATIENT: patient_column(sheet.header) or 0}, calendar=_calendar(sheet))
    matches, others = [], []
    for at, title in sheet.header.items():
        bare, bracket = re.fullmatch(r"([^(\[]*)(.*)", title, re.DOTALL).groups()  # type: ignore[union-attr]
        key, unit = known.get(spelling(title), (None, ""))
        if key is None and (key := known.get(spelling(bare), (None,))[0]):
            key, unit = None if key in UNITS else key, spelling(bracket)
        if at == found.positions[PATIENT] or at in found.calendar:
            continue
        if spelling(title) == PATIENT:
            key = PATIENT
        if key:
            matches.append((UNITS.get(key, {}).get(unit, 1) != 1, at, key, unit))
        elif (named := re.fullmatch("(.*)units?", spelling(title))) and (not named[1] or named[1] in known):
            found.unit_columns[at] = known[named[1]][0] if named[1] else None
        else:
            others.append(at)
    for is_foreign, at, key, unit in sorted(matches):
        if key in found.positions and not is_foreign:
            raise InputError(f'{sheet.describe(at)}: is a second "{key}"; rename or remove one')
        if key in found.positions:
            others.append(at)
        else:
            found.positions[key], found.units[key] = at, unit
    if found.calendar:
        found.positions.setdefault("date", found.calendar[-1])
    unread = [at for at in sorted(others) if spelling(sheet.header[at]) not in wanted]
    _report_unread(sheet, unread, {name: key for name, (key, _) in known.items()}, found.positions, log)
    return found


def _calendar(sheet: Sheet) -> tuple[int, ...]:
    titles = {spelling(title): at for at, title in sheet.header.items()}
    if not {"year", "month", "day"} <= set(titles):
        return ()
    days = (str(row.get(titles["day"], 1)) for _, row in sheet.rows)
    is_a_count = any(day.lstrip("-").isdecimal() and not 1 <= int(day) <= 31 for day in days)
    return () if is_a_count else (titles["year"], titles["month"], titles["day"])


def _report_unread(sheet: Sheet, unread: list[int], known: dict[str, str], read: Collection[str], log: Log) -> None:
    """Name the columns that are not read, and warn of each whose title is near one that would be."""
    if unread:
        log.note(f"{sheet.name}: these columns are not read: {', '.join(sheet.header[at] for at in unread)}")
    keys = list(dict.fromkeys(known.values()))
    for at in unread:
        title = spelling(sheet.header[at])
        words = [spelling(word) for word in re.split(r"[\W_]+", sheet.header[at])]
        near = [key for key in keys if f"_{key}_" in f"_{'_'.join(words)}_" and key not in read and key != "scan"]
        near += [known[name] for name in difflib.get_close_matches(title, known, 1, 0.8)]
        near += [key for name, key in known.items() if sorted(name) == sorted(title)]
        near += [
            key
            for key, pattern in OTHER_WORDS.items()
            if key in keys and key not in read and any(re.fullmatch(pattern, word) for word in words)
        ]
        if near:
            unit = f", in {own_unit(near[0])}" if near[0] in UNITS else ""
            log.warn(f'{sheet.describe(at)}: is not read; if it means "{near[0]}"{unit}, give it that title')
