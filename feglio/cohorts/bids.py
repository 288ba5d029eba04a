"""Read the scans of a BIDS study from its participants.tsv and each participant's sessions table."""

from collections.abc import Collection
from dataclasses import replace
from pathlib import Path

from feglio.case.tables import ScanEntry
from feglio.cohorts import cells
from feglio.cohorts.rows import Place, TableRow, read_rows
from feglio.cohorts.sheets import PATIENT, Sheet, read_tsv, spelling
from feglio.errors import InputError
from feglio.imaging.log import Log

PARTICIPANT, SESSION, TIME = "participant_id", "session_id", "acq_time"


def read_study(root: Path, wanted: Collection[str], log: Log) -> list[TableRow]:
    """Return a row for each session, which also holds its participant's columns.

    A participant whose sessions cannot be read gets one row with that fault.
    """
    participants = read_tsv(root / "participants.tsv", log)
    name_at, rows = _position(participants, PARTICIPANT), []
    seen: dict[str, int] = {}
    for number, row in participants.rows:
        place = Place(participants.name, number, {PATIENT: PARTICIPANT})
        if cells.is_empty(name := row.get(name_at)) or not isinstance(name, str) or "/" in name:
            raise InputError(f"{place.describe(PATIENT)}: names no participant; write it as in sub-01")
        name = f"sub-{name.removeprefix('sub-')}"
        if seen.setdefault(name, number) != number:
            raise InputError(f"{place.describe(PATIENT)}: {name} is in row {seen[name]} too; remove one")
        own = {spelling(title): row[at] for at, title in participants.header.items() if at in row}
        own |= dict.fromkeys((PATIENT, spelling(PARTICIPANT)), name)
        try:
            sessions = _read_sessions(root / name, place, wanted, log)
        except InputError as error:
            sessions = [TableRow(name, place, {}, faults=[str(error)])]
        rows += [replace(session, texts=own | session.texts) for session in sessions]
    if not rows:
        raise InputError(f"{participants.name}: has no row below its header; add the participants")
    return rows


def _read_sessions(folder: Path, place: Place, wanted: Collection[str], log: Log) -> list[TableRow]:
    """Return one participant's scans. A folder with no sessions holds a single scan."""
    path = folder / f"{folder.name}_sessions.tsv"
    if folder.is_dir() and not path.exists() and not any(folder.glob("ses-*")):
        return [TableRow(folder.name, place, {}, {"day": 0})]
    sheet = read_tsv(path, log)
    _position(sheet, SESSION)
    if not sheet.rows:
        raise InputError(f"{sheet.name}: has no row below its header; add the sessions")
    header = {at: title for at, title in sheet.header.items() if spelling(title) != spelling(PARTICIPANT)}
    has_own_time = bool({"day", "date"} & set(map(spelling, header.values())))
    if not has_own_time:
        header[_position(sheet, TIME)] = "date"
    # The patient's column comes before the file's own, so that a cell beyond the header is still found.
    named = replace(sheet, header={-1: PATIENT} | header, rows=[(n, row | {-1: folder.name}) for n, row in sheet.rows])
    rows = read_rows(named, ScanEntry.model_fields, {*wanted, spelling(SESSION)}, own := Log())
    for warning in own.warnings:
        log.warn(warning)
    for row in rows:
        row.place.titles.update({PATIENT: SESSION} | ({} if has_own_time else {"date": TIME}))
        row.texts.setdefault("session", row.texts.get(spelling(SESSION), ""))
    return rows


def _position(sheet: Sheet, title: str) -> int:
    for at, own in sheet.header.items():
        if spelling(own) == spelling(title):
            return at
    raise InputError(f'{sheet.name}: has no column "{title}"; add it, with tabs between the columns')
