"""Turn a sheet into records: each row's patient, its values by their case keys, and where each came from."""

import datetime
import re
import tomllib
from collections.abc import Collection
from dataclasses import dataclass, field
from typing import Any

from feglio.cases.case.treatments import KINDS
from feglio.cohorts import cells
from feglio.cohorts.columns import UNITS, find_columns, own_unit
from feglio.cohorts.dates import DateColumn
from feglio.cohorts.sheets import PATIENT, Cells, Sheet, spelling
from feglio.errors import InputError
from feglio.images.imaging.log import Log

KIND = "kind"
WHOLE = ("day", "fractions", "fractions_a_day", "cycles", "cycle_days", "days_on", "scan")
DECIMAL = ("volume", "diameter", "total_dose", "dose", "threshold", "adc_water", "adc_min")
TOTALS = ("total", "totals", "grandtotal", "sum", "mean", "average", "median")  # Such rows may close a table.
OTHER_KINDS = {"rt": "radiotherapy", "radiation": "radiotherapy", "chemo": "chemotherapy", "resection": "surgery"}
COUNTS = re.compile("age|grade|visit|session|number|kps|ecog|year|month")  # Titles under which digits are expected.


@dataclass(frozen=True)
class Place:
    """One row of a table, or with no `row` a folder. `titles` has its columns' own spellings, by their keys."""

    sheet: str
    row: int | None
    titles: dict[str, str]

    def describe(self, *keys: str) -> str:
        if self.row is None:
            return self.sheet
        columns = " and ".join(f'"{self.titles.get(key, key)}"' for key in keys)
        return f"{self.sheet}, row {self.row}" + (f", column{'s' * (len(keys) > 1)} {columns}" if keys else "")


@dataclass
class TableRow:
    """A row is one scan or one treatment. `texts` has every cell that can be read, by the `spelling` of its title."""

    patient: str
    place: Place
    texts: dict[str, str]
    values: dict[str, Any] = field(default_factory=dict)
    faults: list[str] = field(default_factory=list)


def read_rows(sheet: Sheet, keys: Collection[str], wanted: Collection[str], log: Log) -> list[TableRow]:
    """Read the columns that are among `keys`. The `wanted` ones are those that a template fills in."""
    reader = _RowReader(sheet, keys, wanted, log)
    return [row for number, row_cells in reader.rows if (row := reader.read(number, row_cells))]


class _RowReader:
    """The reader first learns a table's habits from its whole columns: the units, the decimal mark and the order of
    dates.
    """

    def __init__(self, sheet: Sheet, keys: Collection[str], wanted: Collection[str], log: Log) -> None:
        self._sheet, self._log, self._wanted = sheet, log, wanted
        self._columns = find_columns(sheet, keys, wanted, log)
        self._at = self._columns.positions
        self._titles = {key: sheet.header[at] for key, at in self._at.items()}
        self._spellings = {at: spelling(title) for at, title in sheet.header.items()}
        self._warned: set[tuple[str, ...]] = set()
        self.rows = [(number, row) for number, row in sheet.rows if not _is_a_remark(row)]
        while self.rows and self._is_a_total(self.rows[-1][1]):
            log.note(f"{sheet.name}: row {self.rows.pop()[0]} is taken for a total, and for no patient")
        if self.rows and self._is_of_units(self.rows[0][1]):
            number, units = self.rows.pop(0)
            log.note(f"{sheet.name}: row {number} is taken for the columns' units")
            self._columns.units |= {key: cells.read_text(units[at]) for key, at in self._at.items() if at in units}
        for key, at in self._at.items():
            if (unit := sheet.units.get(at)) and (key in UNITS or key == "dose"):
                factors = UNITS.get(key, {})
                if (own := spelling(self._columns.units.get(key, ""))) and factors.get(own) != factors.get(unit):
                    raise InputError(f"{sheet.describe(at)}: its sidecar has it in {unit}; give the two one unit")
                self._columns.units[key] = unit
        numbers = [cell for key in (*WHOLE, *DECIMAL) if key != "diameter" for cell in self._column(key)]
        diameters = [
            cell for cell in self._column("diameter") if not cells.TWO_DIAMETERS.fullmatch(cells.read_text(cell))
        ]
        self._mark = cells.find_decimal_mark([*numbers, *diameters])
        title = f"{self._titles.get('date', '')} {self._columns.units.get('date', '')}"
        self._dates = DateColumn(self._column("date"), title, sheet.epoch)
        for doubt in self._dates.doubts():
            log.warn(f"{sheet.describe(self._at['date'])}: {doubt}")
        self._warn_of_spilt_decimals()

    def read(self, number: int, row: Cells) -> TableRow | None:
        """Return None for a row that holds nothing that is read."""
        place = Place(self._sheet.name, number, self._titles)
        given = {key: row[at] for key, at in self._at.items() if key != PATIENT and not cells.is_empty(row.get(at))}
        name = row.get(self._at[PATIENT])
        if name is None and not given:
            return None
        if name is None or isinstance(name, cells.Unreadable):
            cause = name.cause if name else "is empty; give every row its patient"
            raise InputError(f"{place.describe(PATIENT)}: {cause}")
        texts = {self._spellings[at]: cells.read_text(cell) for at, cell in row.items() if at in self._spellings}
        found = TableRow(cells.read_text(name), place, texts | {PATIENT: cells.read_text(name)})
        if beyond := [at for at in row if at >= self._sheet.width]:
            found.faults.append(
                f"{place.describe()}, column {beyond[0] + 1}: lies beyond the header's {self._sheet.width} columns; "
                "put quotes around a cell that holds the separator, such as a decimal comma"
            )
            return found
        for at, cell in row.items():
            if isinstance(cell, cells.Unreadable) and self._spellings.get(at) in self._wanted:
                found.faults.append(f"{place.describe(self._sheet.header[at])}: {cell.cause}")
        for key, cell in sorted(given.items(), key=lambda item: item[0] != KIND):
            try:
                found.values[key] = self._value(key, cell, row, found.values.get(KIND))
            except ValueError as error:
                found.faults.append(f"{place.describe(key)}: {error}")
        return found

    def _column(self, key: str) -> list[Any]:
        return [row[self._at[key]] for _, row in self.rows if self._at.get(key) in row]

    def _is_a_total(self, row: Cells) -> bool:
        """Tell whether a row is called a total, or else has numbers with neither a patient nor a time."""
        if (name := row.get(self._at[PATIENT])) is not None:
            return spelling(name) in TOTALS
        timeless = not any(self._at.get(key) in row for key in ("day", "date", KIND))
        return any(spelling(cell) in TOTALS for cell in row.values()) or (timeless and len(self.rows) > 1)

    def _is_of_units(self, row: Cells) -> bool:
        units = [spelling(row[at]) in UNITS[key] for key, at in self._at.items() if key in UNITS and at in row]
        has_a_format = bool(
            re.search("yy", cells.read_text(row.get(self._at["date"], "") if "date" in self._at else "").casefold())
        )
        return all(units) and (bool(units) or has_a_format)

    def _unit(self, key: str, row: Cells) -> str:
        """Return a value's unit, from a column of units, or else from its column's title. It is empty if unnamed."""
        for at, named in self._columns.unit_columns.items():
            if cells.is_empty(row.get(at)):
                continue
            unit = spelling(row[at])
            is_known = any(unit in units for units in UNITS.values())
            is_its_own = unit in UNITS.get(key, ()) or (not is_known and key in ("volume", "diameter", "dose"))
            if named == key or (named is None and is_its_own):
                return unit
        return spelling(self._columns.units.get(key, ""))

    def _value(self, key: str, cell: Any, row: Cells, kind: str | None) -> Any:
        if isinstance(cell, cells.Unreadable):
            raise ValueError(cell.cause)
        if key == KIND:
            if (name := OTHER_KINDS.get(spelling(cell), spelling(cell))) not in KINDS:
                raise ValueError(f'"{cell}" is no kind of treatment; give {", ".join(KINDS)}')
            return name
        if key == "date" and self._at[key] in self._columns.calendar:
            year, month, day = (cells.read_text(row.get(at, "")) for at in self._columns.calendar)
            if not re.fullmatch(r"\d{4}", year):
                raise ValueError(f'its year is "{year}"; give all four digits')
            return self._dates.read(f"{year}-{month}-{day}")
        if key == "date":
            return self._dates.read(cell)
        if key in UNITS:
            return self._converted(key, cell, self._unit(key, row))
        if key == "dose" and kind == "radiotherapy":
            if re.fullmatch(r"[\d.,]+ *(gy)?", cells.read_text(cell).casefold()):
                raise ValueError(f'"{cell}" is no dose map; give the Gy of radiotherapy in a column "total_dose"')
        elif key == "dose" and re.match("mg|g$|percent", self._unit(key, row)):
            raise ValueError(f"is in {self._unit(key, row)}, but a dose is relative; give 1 for the usual dose")
        elif key in (*WHOLE, *DECIMAL):
            return cells.read_number(cell, self._mark, whole=key in WHOLE)
        if key in ("held_out", "keep_specks"):
            return cells.read_truth(cell)
        if key == "levels" or (key == "transform" and cells.read_text(cell).startswith("[")):
            try:
                return tomllib.loads(f"value = {cell}")["value"]
            except tomllib.TOMLDecodeError:
                raise ValueError(f'"{cell}" is not as a case file has it; write it as in {{ 2 = 0.16 }}') from None
        return cells.read_text(cell)

    def _converted(self, key: str, cell: Any, unit: str) -> Any:
        """Return a number, or a list of diameters, in feglio's own unit."""
        if unit and unit not in UNITS[key]:
            raise ValueError(f'"{unit}" is no unit that it can be read in; give it in {own_unit(key)}')
        if (factor := UNITS[key].get(unit, 1)) != 1 and (key, unit) not in self._warned:
            self._warned.add((key, unit))
            self._log.warn(f"{self._sheet.describe(self._at[key])}: is converted from {unit} to {own_unit(key)}")
        if isinstance(cell, datetime.timedelta) and key == "day":
            return cell / datetime.timedelta(1)
        alike = [name for name, other in UNITS[key].items() if other == factor]
        if key == "diameter":
            return [factor * each for each in cells.read_numbers(cell, self._mark, alike)]
        return round(factor * cells.read_number(cell, self._mark, alike, whole=key in WHOLE and factor == 1), 9)

    def _warn_of_spilt_decimals(self) -> None:
        """Warn where 12,5 without quotes may have become a whole number, and a stray one in the next column."""
        for key in DECIMAL if self._sheet.separator == "," else ():
            beside = self._at.get(key, -2) + 1
            title = self._spellings.get(beside, "")
            if beside in self._at.values() or title in self._wanted or COUNTS.search(title):
                continue
            has_decimals = any("." in cells.read_text(cell) for cell in self._column(key))
            for number, row in self.rows if not has_decimals or re.search("^$|note|comment|remark", title) else ():
                whole, rest = (cells.read_text(row.get(at, "")) for at in (beside - 1, beside))
                if whole.isdecimal() and rest.isdecimal() and beside < self._sheet.width:
                    self._log.warn(
                        f"{Place(self._sheet.name, number, self._titles).describe(key)}: is read as {whole}; if "
                        f"{whole},{rest} is one number with a decimal comma, write {whole}.{rest}, in every such row"
                    )
                    break


def _is_a_remark(row: Cells) -> bool:
    return list(row) == [0] and isinstance(row[0], str) and row[0].startswith("#")
