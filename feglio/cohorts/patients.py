"""A cohort file and its tables, as one case for each patient."""

import difflib
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from feglio.cases.case.base import IMAGE_KEYS, TABLES, Table
from feglio.cases.case.reading import CaseLike, find_faults, read_tables, validate_case
from feglio.cases.case.schema import Case
from feglio.cases.case.tables import SIZE_KEYS, ScanEntry
from feglio.cases.case.treatments import KINDS
from feglio.cases.case.values import Image, is_absent
from feglio.cohorts import cells
from feglio.cohorts.bids import keep_dated, read_study
from feglio.cohorts.doubts import find_doubts, loose_name
from feglio.cohorts.rows import KIND, Place, TableRow, read_rows
from feglio.cohorts.sheets import PATIENT, count_the_rest, is_frame, read_sheet, spelling
from feglio.cohorts.templates import fill_blanks, find_blanks
from feglio.errors import InputError, TablesTooLarge
from feglio.images.imaging.log import Log

TABLE_KEY = re.compile(rf"\b((?:scan|{'|'.join(KINDS)})\[\d+\])(?:\.(\w+))?")
MEASURES = ("volume", "diameter", "segmentation", "concentration", "adc")
SCHEMAS = {name.strip("[]"): table for name, table in TABLES.items()}


class CohortTable(Table):
    """[cohort]: the tables of scans and treatments, or a BIDS study, and the keys that every scan has."""

    scans: Image = None
    bids: Image = None
    treatments: Image = None
    scan: dict[str, Any] = {}  # noqa: RUF012  (pydantic copies it)


@dataclass(frozen=True)
class Patient:
    """A patient has the `tables` of a case, whose paths start at `base`.

    `places` has the row of each, by keys such as scan[2].
    """

    name: str
    tables: dict[str, Any]
    base: Path
    places: dict[str, Place] = field(default_factory=dict)
    faults: list[str] = field(default_factory=list)
    """The faults of single cells and rows."""

    @property
    def has_images(self) -> bool:
        return any(IMAGE_KEYS.intersection(scan) for scan in self.tables.get("scan", ()))

    def case(self) -> Case:
        """Return the patient's case, or raise `InputError` with a line for each fault."""
        if self.faults:
            raise InputError("\n".join(self.faults))
        return validate_case(self.tables, self.base, "")

    def fault(self, status: str, cause: str) -> dict[str, Any]:
        """Return the row that says why this patient has no result, or an unconverged one."""
        return {"patient": self.name, "status": status, "cause": " | ".join(self.located(cause).splitlines())}

    def located(self, message: str) -> str:
        """Return a message with the file, row and column in place of each key that came from a table."""

        def place(found: re.Match[str]) -> str:
            if found[1] not in self.places:
                return found[0]
            own = self.places[found[1]]
            named = [key for key in own.titles if key != PATIENT and re.search(rf"\b{key}\b(?!\[)", message)]
            if found[2] in IMAGE_KEYS and found[2] not in own.titles:
                return f"{own.describe()}, cohort.scan.{found[2]}"
            return own.describe(*([found[2]] if found[2] else named[:2] or [PATIENT]))

        return TABLE_KEY.sub(place, message)


def read_patients(given: CaseLike, log: Log) -> list[Patient]:
    """Return the patients in the order of the scans' table.

    A fault that is one patient's stays with that patient, and any other raises.
    """
    try:
        return _read_patients(given, log)
    except MemoryError as error:
        raise TablesTooLarge(str(error)) from None


def _read_patients(given: CaseLike, log: Log) -> list[Patient]:
    shared, base, name = read_tables(given, "the cohort")
    if "cohort" not in shared:
        raise InputError(f'{name}: has no [cohort] table; add one with scans = "scans.csv", or use fit for one case')
    settings, frames = shared["cohort"], {}
    if isinstance(settings, Mapping):
        frames = {key: settings[key] for key in ("scans", "treatments") if is_frame(settings.get(key))}
        shared["cohort"] = {key: value for key, value in settings.items() if key not in frames}
    _require_shared(shared, base, name)
    cohort = CohortTable.model_validate(shared.pop("cohort"), context={"folder": base}).model_copy(update=frames)
    if (cohort.scans is None) == (cohort.bids is None):
        raise InputError(f'{name}: [cohort] needs either scans = "scans.csv" or bids = "study"; give one of the two')
    scans = _read_scans(cohort, shared, base, name, log)
    treatments = []
    if cohort.treatments is not None:
        sheet = read_sheet(cohort.treatments, "treatments", log)
        keys = dict.fromkeys([KIND, *(key for kind in KINDS for key in SCHEMAS[kind].model_fields)])
        if treatments := read_rows(sheet, keys, (), log):
            for needed in ([KIND], ["day", "date"]):
                _require_a_column(treatments[0].place, sheet.header_row, {}, needed, log)
    for doubt in dict.fromkeys(find_doubts(scans, treatments)):
        log.warn(doubt)

    by_name: dict[str, tuple[list[TableRow], list[TableRow]]] = {}
    for side, rows in enumerate((scans, treatments)):
        for row in rows:
            by_name.setdefault(row.patient, ([], []))[side].append(row)
    scanned = list(dict.fromkeys(row.patient for row in scans))
    log.note(f"cohort: {len(by_name)} patients, {len(scans)} scans and {len(treatments)} treatments")
    return [
        _build_patient(own_scans, own_treatments, shared, cohort.scan, base)
        if own_scans
        else _refuse_unscanned(own_treatments, scanned, log)
        for own_scans, own_treatments in by_name.values()
    ]


def _read_scans(cohort: CohortTable, shared: dict[str, Any], base: Path, name: str, log: Log) -> list[TableRow]:
    """Return the rows of the scans, without the visits at which nothing was measured."""
    blanks = {
        spelling(blank): (key, blank)
        for key, table in {**shared, "cohort.scan": cohort.scan}.items()
        for blank in find_blanks(table)
    }
    if cohort.bids is not None:
        scans = read_study(cohort.bids, blanks, log)
        if not any(set(MEASURES) & {*row.place.titles, *cohort.scan} or row.faults for row in scans):
            raise InputError(
                f"{name}: names no outline; give [cohort.scan] a segmentation, with {{session_id}} in its path"
            )
    else:
        sheet = read_sheet(cohort.scans, "scans", log)
        if missing := set(blanks) - {PATIENT, *map(spelling, sheet.header.values())}:
            key, blank = blanks[min(missing)]
            raise InputError(f"{name}: {key} fills in {{{blank}}}, and {sheet.name} has no such column; add it")
        if not (scans := read_rows(sheet, ScanEntry.model_fields, blanks, log)):
            raise InputError(f"{sheet.name}: has no row below its header, in row {sheet.header_row}; add the scans")
        _require_a_column(scans[0].place, sheet.header_row, cohort.scan, MEASURES, log)
        if not {"image", "segmentation", "adc"} & {*scans[0].place.titles, *cohort.scan}:  # DICOM has its own dates.
            _require_a_column(scans[0].place, sheet.header_row, cohort.scan, ("day", "date"), log)

    def is_measured(row: TableRow) -> bool:
        """A session of a BIDS study need not have the file that the pattern names."""
        if row.faults or not set(MEASURES).isdisjoint(row.values):
            return True
        files = [cohort.scan[key] for key in MEASURES if key in cohort.scan]
        filled = fill_blanks(files, lambda blank: row.texts.get(spelling(blank)) or "*")
        return any(cohort.bids is None or not isinstance(file, str) or not is_absent(file, base) for file in filled)

    shows = [is_measured(row) for row in scans]
    measured = {row.patient for row, shown in zip(scans, shows) if shown}
    if blank_visits := [row for row, shown in zip(scans, shows) if not shown and row.patient in measured]:
        more = count_the_rest(blank_visits)
        log.warn(f"{blank_visits[0].place.describe()}{more}: has no size or outline, so that visit is left out")
    scans = [row for row, shown in zip(scans, shows) if shown or row.patient not in measured]
    if cohort.bids is None:
        return scans
    # Of a participant with no outline at all, one session is enough to say so.
    first = {row.patient: row for row in reversed(scans)}
    return keep_dated([row for row in scans if row.patient in measured or row is first[row.patient]], log)


def drop_map_tables(tables: dict[str, Any]) -> dict[str, Any]:
    """Return the tables without the tables that ask for maps, which serve the patients who have an outline."""
    return {name: table for name, table in tables.items() if name not in ("margins", "organ", "output")}


def _require_shared(shared: dict[str, Any], base: Path, name: str) -> None:
    """Check the tables that serve every patient, so that a fault in one is told once."""
    if "scan" in shared:
        raise InputError(
            f"{name}: has [[scan]], but a cohort's come from cohort.scans; put shared keys in [cohort.scan]"
        )
    for key, table in shared.items():
        if (schema := CohortTable if key == "cohort" else SCHEMAS.get(key)) is None:
            nearest = difflib.get_close_matches(key.lower(), [*SCHEMAS, "cohort"], 1, 0.5)
            mend = f'did you mean "{nearest[0]}"?' if nearest else "remove it"
            raise InputError(f'{name}: unknown key "{key}"; {mend}')
        for each in table if isinstance(table, list) else [table]:
            # A key with a blank is checked for each patient, and so is whatever concerns its table as a whole.
            blank = [own for own, value in each.items() if any(find_blanks(value))] if isinstance(each, dict) else []
            for fault in find_faults(schema, each, base, key):
                own = re.match(rf"{key}\.(\w+)", fault)
                if not blank or key == "cohort" or "unknown key" in fault or (own and own[1] not in blank):
                    raise InputError(f"{name}: {fault}")
    if unknown := set(shared["cohort"].get("scan", ())) - set(ScanEntry.model_fields):
        raise InputError(f'{name}: cohort.scan: unknown key "{min(unknown)}"; give keys of [[scan]]')


def _require_a_column(place: Place, header_row: int, template: Mapping[str, Any], keys: Any, log: Log) -> None:
    if not {*place.titles, *template}.intersection(keys):
        near = [warning for warning in log.warnings if any(f'if it means "{key}"' in warning for key in keys)]
        titles = " or ".join(f'"{key}"' for key in keys)
        raise InputError(near[0] if near else f"{place.sheet}, row {header_row}: has no column {titles}; add one")


def _refuse_unscanned(treatments: list[TableRow], scanned: list[str], log: Log) -> Patient:
    """Return the fault of a name with treatment and no scan. It is most likely a misspelling of another patient's."""
    name = treatments[0].patient
    alike = [other for other in scanned if loose_name(other) == loose_name(name)]
    mend = f'did you mean "{alike[0]}", who is fitted without it?' if alike else "correct the name, or remove the row"
    fault = f'{treatments[0].place.describe(PATIENT)}: "{name}" has a treatment and no scan; {mend}'
    log.warn(fault)
    return Patient(name, {}, Path(), faults=[fault])


def _build_patient(
    scans: list[TableRow], treatments: list[TableRow], shared: dict[str, Any], template: dict[str, Any], base: Path
) -> Patient:
    name = scans[0].patient
    if unread := [row.faults[0] for row in scans if row.faults and not row.texts]:
        return Patient(name, {}, base, faults=unread)

    def constant(blank: str) -> str:
        found = {
            row.texts.get(spelling(blank)): row for row in scans if not cells.is_empty(row.texts.get(spelling(blank)))
        }
        if spelling(blank) == PATIENT:
            return name
        if len(found) != 1:
            row = [scans[0], *found.values()][-1]
            cause = f"is both {' and '.join(map(repr, found))}" if found else "is empty or missing"
            row.faults.append(f"{row.place.describe(blank)}: {cause}; the cohort file needs one value for the patient")
        return next(iter(found), None) or ""

    tables = fill_blanks(shared, constant)
    for kind in set(KINDS) & set(tables):
        tables[kind] = tables[kind] if isinstance(tables[kind], list) else [tables[kind]]
    patient = Patient(name, tables, base)
    rows = [("scan", record, _build_scan(record, template)) for record in scans]
    for record in treatments:
        if KIND not in record.values and not record.faults:
            record.faults.append(f"{record.place.describe(KIND)}: is empty; give {', '.join(KINDS)}")
        rows.append((record.values.get(KIND, ""), record, {k: v for k, v in record.values.items() if k != KIND}))
    for kind, record, values in rows:
        patient.faults.extend(record.faults)
        if not record.faults:
            tables.setdefault(kind, []).append(values)
            patient.places[key := f"{kind}[{len(tables[kind])}]"] = record.place
            if not IMAGE_KEYS.intersection(values) or {"day", "date"} & set(values):  # else a DICOM file is opened
                patient.faults.extend(map(patient.located, find_faults(SCHEMAS[kind], values, base, key)))
    if patient.has_images:
        return patient
    return Patient(name, drop_map_tables(tables), base, patient.places, patient.faults)


def _build_scan(record: TableRow, template: dict[str, Any]) -> dict[str, Any]:
    """Return the keys of one row's scan.

    A row that is a size takes no key of an image from the template, and a row's own labels replace its levels.
    """
    own = record.values
    if "volume" in own or "diameter" in own:
        template = {key: value for key, value in template.items() if key in SIZE_KEYS}
    if "segmentation" in template | own and set(meanings := ("levels", "labels", "threshold")) & set(own):
        template = {key: value for key, value in template.items() if key not in meanings}

    def cell(blank: str) -> str:
        if not record.texts.get(spelling(blank)) and not record.faults:
            record.faults.append(
                f"{record.place.describe(blank)}: is empty or missing, and cohort.scan needs it; fill it in"
            )
        return record.texts.get(spelling(blank), "")

    scan = fill_blanks({key: value for key, value in template.items() if key not in own}, cell) | own
    for needed in (MEASURES, *[("day", "date")] * IMAGE_KEYS.isdisjoint(scan)):
        if not record.faults and scan.keys().isdisjoint(needed):
            columns = [key for key in needed if key in record.place.titles]
            record.faults.append(f"{record.place.describe(*columns[:1])}: is empty; fill it in, or remove the row")
    return scan
