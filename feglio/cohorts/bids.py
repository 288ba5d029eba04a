"""Read the scans of a BIDS study. Its folders say who and which sessions exist, and its tables add what they know.

pybids and bids2table index files by their entities, which a cohort's own patterns already do. Neither would check a
table's cells or name its rows, and they bring pandas with SQLAlchemy, or Arrow.
"""

import contextlib
import datetime
import functools
import re
from collections.abc import Callable, Collection
from dataclasses import replace
from pathlib import Path

from feglio.cases.case.tables import ScanEntry
from feglio.cohorts import cells
from feglio.cohorts.dates import DateColumn
from feglio.cohorts.rows import Place, TableRow, read_rows
from feglio.cohorts.sheets import PATIENT, Sheet, count_the_rest, read_tsv, spelling
from feglio.errors import InputError
from feglio.images.imaging.log import Log

PARTICIPANT, SESSION, TIME = "participant_id", "session_id", "acq_time"


def read_study(root: Path, wanted: Collection[str], log: Log) -> list[TableRow]:
    """Return a row for each session, which also holds its participant's columns.

    A participant whose sessions cannot be read gets one row with that fault.
    """
    # A derivative inherits the tables of the raw study that holds it.
    roots = [root, *[root.parent.parent] * (root.parent.name == "derivatives")]
    folders, listed = _list_folders(root, "sub-"), _read_participants(roots, log)
    if len(roots) > 1 and not (root / "participants.tsv").exists():
        listed = {name: row for name, row in listed.items() if name in folders}
    if not (folders or listed):
        raise InputError(f"cohort.bids: {root} holds no folder such as sub-01; name the study's own folder")
    if listed and (unlisted := [name for name in folders if name not in listed]):
        log.warn(f"participants.tsv: does not list {unlisted[0]}{count_the_rest(unlisted)}, who is read all the same")
    rows = []
    of_all = functools.cache(lambda: _find_table(roots, "sessions.tsv", log))  # read once, and only if it is needed
    for name in dict.fromkeys([*listed, *folders]):
        place, own = listed.get(name, (Place(name, None, {}), {}))
        own |= dict.fromkeys((PATIENT, spelling(PARTICIPANT)), name)
        try:
            sessions = _add_folders(_read_listed_sessions(roots, name, of_all, wanted, log), roots, name, place, log)
        except InputError as error:
            sessions = [TableRow(name, place, {}, faults=[str(error)])]
        rows += [replace(session, texts=own | session.texts) for session in sessions]
    return rows


def keep_dated(rows: list[TableRow], log: Log) -> list[TableRow]:
    """Return the sessions that have a time. A participant's only one needs none, and is day 0."""
    patients: dict[str, list[TableRow]] = {}
    for row in rows:
        patients.setdefault(row.patient, []).append(row)
    kept = []
    mend = f"give {TIME} or day in the table of sessions, or {TIME} in the session's table of scans"
    for name, own in patients.items():
        undated = [row for row in own if not (row.faults or {"day", "date"} & set(row.values))]
        if len(own) == len(undated) == 1:
            own[0].values["day"] = 0
        elif len(own) == len(undated):
            own = [TableRow(name, own[0].place, {}, faults=[f"{name}: none of its sessions has a time; {mend}"])]
        elif undated:
            sessions = ", ".join(row.texts[spelling(SESSION)] for row in undated)
            log.warn(f"{name}, {sessions}: has no time, so that visit is left out; {mend}")
            own = [row for row in own if row not in undated]
        kept += own
    return kept


def _list_folders(parent: Path, prefix: str) -> list[str]:
    return sorted(path.name for path in parent.glob(f"{prefix}*") if path.is_dir())


def _find_table(roots: list[Path], name: str, log: Log) -> Sheet | None:
    """Return the first root's table of that name, with the sidecars that it inherits from the folders above it."""
    for root in roots:
        if (path := root / name).exists() or path.is_symlink():
            entities = path.stem.split("_")
            found = (each for folder in Path(name).parents for each in (root / folder).glob(f"*{entities[-1]}.json"))
            sidecars = [each for each in found if set(each.stem.split("_")) <= set(entities)]
            return read_tsv(path, sorted(sidecars, key=lambda each: (len(each.parts), len(each.name))), log)
    return None


def _read_participants(roots: list[Path], log: Log) -> dict[str, tuple[Place, dict[str, str]]]:
    """Return each listed participant's row, and its cells by their titles."""
    found: dict[str, tuple[Place, dict[str, str]]] = {}
    if (sheet := _find_table(roots, "participants.tsv", log)) is None:
        return found
    name_at = _position(sheet, PARTICIPANT)
    for number, row in sheet.rows:
        place = Place(sheet.name, number, {PATIENT: PARTICIPANT})
        if cells.is_empty(name := row.get(name_at)) or not isinstance(name, str) or "/" in name:
            raise InputError(f"{place.describe(PATIENT)}: names no participant; write it as in sub-01")
        if (name := _prefixed(name, "sub-")) in found:
            raise InputError(f"{place.describe(PATIENT)}: {name} is in row {found[name][0].row} too; remove one")
        found[name] = place, {spelling(title): row[at] for at, title in sheet.header.items() if at in row}
    return found


def _add_folders(rows: list[TableRow], roots: list[Path], name: str, place: Place, log: Log) -> list[TableRow]:
    """Return a participant's listed sessions and the others, with their dates. With no sessions there is one scan."""
    listed = {row.texts[spelling(SESSION)] for row in rows}
    for session in _list_folders(roots[0] / name, "ses-"):
        if session not in listed:
            rows.append(TableRow(name, Place(f"{name}/{session}", None, {}), {spelling(SESSION): session}))
    if not rows and not (roots[0] / name).is_dir():
        raise InputError(f"{place.describe(PATIENT)}: {roots[0] / name} is no folder; restore it, or remove the row")
    for row in rows:
        row.texts.setdefault("session", session := row.texts[spelling(SESSION)])
        if not (row.faults or {"day", "date"} & set(row.values)) and (date := _find_date(roots, name, session, log)):
            row.values["date"] = date
    return rows or [TableRow(name, place, {}, {"day": 0})]


def _read_listed_sessions(
    roots: list[Path], name: str, of_all: Callable[[], Sheet | None], wanted: Collection[str], log: Log
) -> list[TableRow]:
    """Return the participant's rows of their own table of sessions, or else of the whole study's."""
    if (sheet := _find_table(roots, f"{name}/{name}_sessions.tsv", log)) is None:
        if (sheet := of_all()) is None:
            return []
        at = _position(sheet, PARTICIPANT)
        sheet = replace(sheet, rows=[(n, row) for n, row in sheet.rows if _prefixed(row.get(at, ""), "sub-") == name])
    session_at = _position(sheet, SESSION)
    header = {at: title for at, title in sheet.header.items() if spelling(title) != spelling(PARTICIPANT)}
    has_own_time = any(re.fullmatch(r"(day|date)\s*([(\[].*)?", title, re.IGNORECASE) for title in header.values())
    times = {at: title for at, title in header.items() if spelling(title) == spelling(TIME) and not has_own_time}
    # The patient's column comes before the file's own, so that a cell beyond the header is still found.
    header = {-1: PATIENT} | header | dict.fromkeys(times, "date")
    lines = [(n, row | {-1: name, session_at: _prefixed(row.get(session_at, ""), "ses-")}) for n, row in sheet.rows]
    named, own = replace(sheet, header=header, rows=lines), Log()
    rows = read_rows(named, ScanEntry.model_fields, {*wanted, spelling(SESSION)}, own)
    for warning in own.warnings:
        log.warn(warning)
    for row in rows:
        row.place.titles.update({PATIENT: SESSION} | dict(zip(["date"], times.values())))
        row.faults = [fault.replace('column "date"', f'column "{TIME}"') if times else fault for fault in row.faults]
    return rows


def _find_date(roots: list[Path], name: str, session: str, log: Log) -> datetime.date | None:
    """Return the earliest date in a session's table of scans, or else that which its label may be."""
    dates = []
    if sheet := _find_table(roots, f"{name}/{session}/{name}_{session}_scans.tsv", log):
        at = next((at for at, title in sheet.header.items() if spelling(title) == spelling(TIME)), -1)
        times = {number: row[at] for number, row in sheet.rows if not cells.is_empty(row.get(at))}
        column = DateColumn([*times.values()], TIME, sheet.epoch)
        for number, time in times.items():
            try:
                dates.append(column.read(time))
            except ValueError as error:
                raise InputError(f"{Place(sheet.name, number, {}).describe(TIME)}: {error}") from None
    if not dates and re.fullmatch(r"ses-(19|20)\d{6}", session):
        with contextlib.suppress(ValueError):
            return datetime.date.fromisoformat(session.removeprefix("ses-"))
    return min(dates, default=None)


def _prefixed(label: object, prefix: str) -> str:
    return prefix + cells.read_text(label).removeprefix(prefix)


def _position(sheet: Sheet, title: str) -> int:
    for at, own in sheet.header.items():
        if spelling(own) == spelling(title):
            return at
    raise InputError(f'{sheet.name}: has no column "{title}"; add it, with tabs between the columns')
