"""Read a table as people save it: CSV with any separator and encoding, a sheet of an xlsx workbook, or a data frame."""

import codecs
import csv
import datetime
import io
import itertools
import json
import re
import unicodedata
import warnings
import zipfile
from collections.abc import Iterable, Iterator, Sequence, Sized
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from feglio.cohorts import cells
from feglio.errors import InputError, explain_unfetched
from feglio.images.imaging.log import Log

MOST_ROWS = 50_000
LARGEST_FILE = 64 * 2**20  # bytes, once unpacked
HEADER_WITHIN = 50  # rows
SEPARATORS = ",;\t|: "
PATIENT = "patient"
SYMBOLS = {"milli": "m", "centi": "c", "micro": "u", "met(er|re)s?": "m", "lit(er|re)s?": "l", "grays?": "gy"}
SYMBOLS |= {"^cubic(.*)": r"\g<1>3", "^a$": "year"}

PATIENT_TITLES = (
    PATIENT,
    "patientid",
    "participantid",
    "subjectid",
    "patientno",
    "patientnumber",
    "subject",
    "participant",
)

type Cells = dict[int, Any]
"""The cells of a row that hold anything, by their columns' positions."""


@dataclass(frozen=True)
class Sheet:
    """A sheet is a table's header and its cells.

    Each of the `rows` below the header has its number, as a spreadsheet shows it. No row is empty.
    """

    name: str
    header_row: int
    header: dict[int, str]
    width: int
    rows: list[tuple[int, Cells]]
    separator: str | None = None
    epoch: datetime.date = datetime.date(1899, 12, 30)
    """The day from which a date that has lost its format counts."""
    units: dict[int, str] = field(default_factory=dict)
    """The units that JSON sidecars give the columns, as `spelling` has their symbols."""

    def describe(self, column: int) -> str:
        return f'{self.name}, row {self.header_row}, column "{self.header[column]}"'


def spelling(title: Any) -> str:
    """Return what is left of a column's title without its letter case, spaces and punctuation."""
    return re.sub(r"[\W_]+", "", unicodedata.normalize("NFKC", str(title)).casefold())


def count_the_rest(rows: Sized) -> str:
    """Return the words that follow the first of these rows in a warning about them all."""
    return f" and {len(rows) - 1} more" * (len(rows) > 1)


def patient_column(header: Cells) -> int | None:
    """Return the position of the column that names the patients, if there is one."""
    positions = {spelling(title): at for at, title in reversed(header.items())}
    return next((positions[title] for title in PATIENT_TITLES if title in positions), None)


def is_frame(table: Any) -> bool:
    """Tell whether this is a data frame of pandas or of Polars, without importing either."""
    return hasattr(table, "columns") and (hasattr(table, "itertuples") or hasattr(table, "iter_rows"))


def read_sheet(table: Any, key: str, log: Log) -> Sheet:
    """Read the file or data frame that `key` of [cohort] names. A workbook's path may end in #sheet."""
    if is_frame(table):
        return _read_frame(table, f"the data frame of {key}")
    path, chosen = table, None
    if "#" in path.name and not path.exists():
        name, chosen = path.name.rsplit("#", 1)
        path = path.with_name(name)
    raw = _read_bytes(path, key)
    if raw.startswith(b"PK\3\4"):
        return _read_workbook(raw, path.name, key, chosen, log)
    if raw.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{path.name}: is an old or a locked Excel file; save it as xlsx or CSV, with no password")
    sheet, sidecar = _read_text(_decode(raw, path.name, log), path.name), path.with_suffix(".json")
    return _with_units(sheet, [sidecar] * (path.suffix == ".tsv" and sidecar.exists()), log)


def read_tsv(path: Path, sidecars: Sequence[Path], log: Log) -> Sheet:
    """Read one of BIDS's tables, whose first row is its header. A later sidecar overrules an earlier one."""
    text = _decode(_read_bytes(path, "bids"), path.name, log)
    return _with_units(_read_text(text, path.name, "\t"), sidecars, log)


def _with_units(sheet: Sheet, sidecars: Sequence[Path], log: Log) -> Sheet:
    units = {}
    for path in sidecars:
        text = _decode(_read_bytes(path, "bids"), path.name, log)
        try:
            described = {spelling(title): entry for title, entry in json.loads(text).items() if isinstance(entry, dict)}
        except (ValueError, AttributeError) as error:
            raise InputError(f"{path}: is no JSON sidecar ({error}); mend it, or remove it") from None
        for at, title in sheet.header.items():
            if not cells.is_empty(unit := described.get(spelling(title), {}).get("Units") or None):
                units[at] = spelling(unit)
                for words, symbol in SYMBOLS.items():
                    units[at] = re.sub(words, symbol, units[at])
    return replace(sheet, units=units)


def _read_bytes(path: Path, key: str) -> bytes:
    if cause := explain_unfetched(path):
        raise InputError(f"cohort.{key}: {cause}")
    try:
        with path.open("rb") as file:
            raw = file.read(min(path.stat().st_size or LARGEST_FILE, LARGEST_FILE) + 1)
    except OSError as error:
        raise InputError(f"cohort.{key}: {path} cannot be read ({error.strerror}); check the path") from None
    if len(raw) > LARGEST_FILE:
        raise _too_large(path.name)
    return raw


def _read_frame(frame: Any, name: str) -> Sheet:
    """Read a data frame. Rows are numbered by their positions, from 0. An index with a name counts as a column."""
    names = getattr(getattr(frame, "index", None), "names", ())
    if levels := [at for at, title in enumerate(names) if title and title not in [*frame.columns, *names[:at]]]:
        frame = frame.reset_index(level=levels)
    rows = frame.itertuples(index=False, name=None) if hasattr(frame, "itertuples") else frame.iter_rows()

    def value(cell: Any) -> Any:
        if not isinstance(cell, str) and str(cell) in ("nan", "NaT", "<NA>"):
            return None
        return cell.tolist() if hasattr(cell, "tolist") else cell

    return _build_sheet(name, itertools.chain([list(frame.columns)], ([*map(value, row)] for row in rows)), start=-1)


def _decode(raw: bytes, name: str, log: Log) -> str:
    marks = {codecs.BOM_UTF32_LE: "utf-32", codecs.BOM_UTF32_BE: "utf-32"}
    marks |= {codecs.BOM_UTF16_LE: "utf-16", codecs.BOM_UTF16_BE: "utf-16"}
    encoding = next((encoding for mark, encoding in marks.items() if raw.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and b"\0" in raw[:2]:
        encoding = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError:
        encoding = _code_page(raw) if encoding == "utf-8-sig" else encoding
        text = raw.decode(encoding, errors="replace")
        log.warn(f"{name}: is not sound Unicode, and was read as {encoding}; if a name looks wrong, save it as UTF-8")
    if "\0" in (text := text.rstrip("\0\x1a")):
        raise InputError(f"{name}: is no table; give a CSV, TSV or xlsx file")
    return text.lstrip("\ufeff")


def _code_page(raw: bytes) -> str:
    """Guess a legacy code page.

    Accents that stand alone among plain letters are western. Too few of them would mislead a detector.
    """
    import charset_normalizer

    as_unicode = raw.decode(errors="replace")
    if 4 * as_unicode.count("\ufffd") < len(re.findall("[^\0-\x7f]", as_unicode)):  # but for a stray byte
        return "utf-8"
    if not re.search(rb"[\x80-\xff]{3}|[\x81\x8d\x8f\x90\x9d]|[A-Za-z][\x80-\x91\x93-\x9f][A-Za-z]", raw):
        return "cp1252"
    best = charset_normalizer.from_bytes(raw[:200_000]).best()
    return best.encoding if best else "cp1252"


def _read_text(text: str, name: str, known_separator: str | None = None) -> Sheet:
    def records(separator: str, strict: bool = False) -> Iterator[list[str]]:
        return csv.reader(io.StringIO(text, newline=""), delimiter=separator, skipinitialspace=True, strict=strict)

    def width_of_the_header(separator: str) -> tuple[bool, int]:
        try:
            first = list(itertools.islice(records(separator), HEADER_WITHIN))
        except csv.Error:
            return False, 0
        unsplit = (row for row in first if separator not in ": " or not re.search("[,;\t]", "".join(row)))
        width = next((len(row) for row in unsplit if _is_header(_keep_filled(row))), 0)
        return width > 0 and separator not in ": ", width  # which titles and headers often hold for other reasons

    separator = known_separator or max(SEPARATORS, key=width_of_the_header)
    read = 0
    try:
        for _ in itertools.islice(records(separator, strict=True), 2 * MOST_ROWS):
            read += 1
    except csv.Error as error:
        if "expected after" not in str(error):  # a mere space after a closing quote does no harm
            raise InputError(f"{name}, row {read + 1}: a quotation mark is never closed; close or remove it") from None
    try:
        sheet = _build_sheet(name, records(separator), has_patients=known_separator is None)
    except csv.Error as error:
        raise InputError(f"{name}: is no table ({error}); look for a quotation mark that is never closed") from None
    _require_closed_quotes(sheet, separator)
    return replace(sheet, separator=separator)


def _require_closed_quotes(sheet: Sheet, separator: str) -> None:
    """Refuse a cell of several lines of which one looks like a row: it has most columns, and a number or a date."""
    for number, row in sheet.rows:
        for line in (line for cell in row.values() for line in cell.splitlines()[1:]):
            fields = [part.strip() for part in line.split(separator)]
            if len(fields) >= min(len(sheet.header), 3) and any(re.fullmatch(r"[\d./-]+", part) for part in fields):
                raise InputError(
                    f"{sheet.name}, row {number}: a quotation mark is never closed, and swallows the row "
                    f'"{line[:40]}"; close or remove it'
                )


def _read_workbook(raw: bytes, name: str, key: str, chosen: str | None, log: Log) -> Sheet:
    import openpyxl

    from feglio.cohorts.workbooks import read_cells, read_layout

    try:
        archive = zipfile.ZipFile(io.BytesIO(raw))
        if sum(part.file_size for part in archive.infolist()) > LARGEST_FILE:
            raise _too_large(name)
        with warnings.catch_warnings(action="ignore"):  # They are of styles and extensions, which are not read.
            book = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=True)
            page = _choose_page(book.worksheets, name, key, chosen, log)
            layout = read_layout(page, archive)
            name = name if len(book.worksheets) == 1 else f'{name}, sheet "{page.title}"'
            sheet = _build_sheet(name, read_cells(page, layout))
    except (InputError, MemoryError):
        raise
    except Exception as error:  # openpyxl raises whatever its parsers do.
        raise InputError(f"{name}: is no xlsx workbook, or a damaged one ({error}); save it as xlsx or CSV") from None
    if hidden := sorted(set(layout.hidden_rows).intersection(number for number, _ in sheet.rows)):
        more = count_the_rest(hidden)
        log.warn(f"{name}, row {hidden[0]}{more}: is hidden, and is read all the same; delete what is not meant")
    return replace(sheet, epoch=book.epoch.date())


def _choose_page(pages: list[Any], name: str, key: str, chosen: str | None, log: Log) -> Any:
    """Return the sheet that is chosen, or else the visible one that holds this kind of table. Warn of any other."""
    from feglio.cohorts.workbooks import SheetLayout, read_cells

    titles = ", ".join(f'"{page.title}"' for page in pages)
    if chosen is not None:
        if not (named := [page for page in pages if spelling(page.title) == spelling(chosen)]):
            raise InputError(f'{name}: has no sheet "{chosen}"; it has {titles}')
        return named[0]
    fitting, timed = [], []
    for page in pages:
        first_rows = map(_keep_filled, itertools.islice(read_cells(page, SheetLayout()), HEADER_WITHIN))
        header = [spelling(title) for title in next(filter(_is_header, first_rows), {}).values()]
        if header and ("kind" in header) == (key == "treatments"):
            fitting.append(page)
            timed += [page] * any(re.match("day|date(?!ofbirth)", title) for title in header)
    visible = [page for page in fitting if page.sheet_state == "visible"] or fitting
    best = [page for page in visible if spelling(page.title) == key] or [page for page in visible if page in timed]
    if len(best := best or visible) > 1:
        raise InputError(f"{name}: several of its sheets {titles} could hold the {key}; end cohort.{key} in #name")
    page = (best or pages)[0]
    if page.sheet_state != "visible":
        log.warn(f'{name}: the {key} are read from the hidden sheet "{page.title}"; unhide it if it is the one meant')
    for other in timed:
        if other is not page:
            log.warn(
                f'{name}: the {"hidden " * (other.sheet_state != "visible")}sheet "{other.title}" holds {key} too, '
                f'and is not read; move its rows to "{page.title}", or end cohort.{key} in #{page.title}'
            )
    return page


def _keep_filled(row: list[Any]) -> Cells:
    tidied = ((at, _tidy(cell)) for at, cell in enumerate(row) if cell is not None and cell != "")
    return {at: cell for at, cell in tidied if cell is not None}


def _is_header(row: Cells) -> bool:
    return len(row) > 1 and patient_column(row) is not None


def _build_sheet(name: str, lines: Iterable[list[Any]], start: int = 1, *, has_patients: bool = True) -> Sheet:
    """Find the header among the first lines, which count from `start`, and keep the rows below it."""
    filled = ((number, own, len(line)) for number, line in enumerate(lines, start) if (own := _keep_filled(line)))
    rows = list(itertools.islice(filled, MOST_ROWS + 99))
    at = next((n for n, row in enumerate(rows[:HEADER_WITHIN]) if not has_patients or _is_header(row[1])), None)
    if at is None and not has_patients:
        raise InputError(f"{name}: is empty; give it a header and a row for each entry")
    if at is None:
        near = [(row[0], cell) for row in rows[:HEADER_WITHIN] for cell in row[1].values() if "pat" in spelling(cell)]
        hint = f'; row {near[0][0]} has "{str(near[0][1])[:60]}"' if near else ""
        raise InputError(f'{name}: has no column "{PATIENT}"{hint}; give the table a header with that title in it')
    (number, header, width), below = rows[at], rows[at + 1 :]
    if len(below) > MOST_ROWS:
        raise _too_large(name)
    titles = {at: str(cell) for at, cell in header.items()}
    return Sheet(name, max(number, 0), titles, width, [(n, own) for n, own, _ in below if own != header])


def _tidy(cell: Any) -> Any:
    """Return a cell's text without the spaces around it, or Excel's ="007"."""
    if not isinstance(cell, str):
        return cell
    text = re.sub("[\u200b\u200e\u200f\ufeff]", "", unicodedata.normalize("NFC", cell)).strip()
    return re.sub(r'^="(.*)"$', r"\1", text) or None


def _too_large(name: str) -> InputError:
    return InputError(f"{name}: is past the limit of {MOST_ROWS:,} rows and {LARGEST_FILE >> 20} MB; split the cohort")
