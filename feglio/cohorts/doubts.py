"""Warn of rows that can be read, but that most likely do not say what their author meant."""

import collections
import datetime
import itertools
import re
import statistics
import unicodedata
from collections.abc import Iterator, Sequence

from pydantic import ValidationError

from feglio.cases.case.treatments import TEMOZOLOMIDE, Chemotherapy, Entry, Radiotherapy, Surgery
from feglio.cohorts import cells
from feglio.cohorts.rows import KIND, TableRow
from feglio.cohorts.sheets import PATIENT, count_the_rest
from feglio.errors import InputError
from feglio.pde.model.rates import DAYS_A_YEAR

LONGEST_GAP = 7.0  # years. The built-in populations had at most five between two scans.
SHORTEST_FOLLOW_UP = 21  # days. Gliomas are scanned every two to six months, which is fewer than this in most units.
LONGEST_CYCLE = 14  # days on a drug. A longer run is daily dosing, which has no cycles.
OF_ONE_PERSON = ("sex", "gender", "dob", "birthdate", "dateofbirth")
TREATMENTS: dict[str, type[Entry]] = {"surgery": Surgery, "radiotherapy": Radiotherapy, "chemotherapy": Chemotherapy}


def find_doubts(scans: Sequence[TableRow], treatments: Sequence[TableRow]) -> Iterator[str]:
    """Yield a warning for each doubt about a cohort's rows."""
    yield from _doubt_names(scans)
    yield from _doubt_defaults([row for row in treatments if row.values.get(KIND) == "chemotherapy" and not row.faults])
    patients = collections.defaultdict(list)
    for row in (*scans, *treatments):
        if not row.faults and _time_key(row):
            patients[row.patient].append(row)
    gaps = []
    for rows in patients.values():
        own_scans = [row for row in rows if KIND not in row.values]
        yield from _doubt_years(rows, own_scans)
        yield from _doubt_overlaps([row for row in rows if KIND in row.values])
        days = sorted(row.values["day"] for row in own_scans if "day" in row.values)
        gaps += [later - earlier for earlier, later in itertools.pairwise(days) if later > earlier]
    if gaps and (usual := statistics.median(gaps)) < SHORTEST_FOLLOW_UP:
        yield (
            f"{scans[0].place.sheet}: a patient's scans lie about {usual:g} days apart; if these are weeks or "
            'months, say so in the title, as in "day (months)"'
        )


def loose_name(name: str) -> str:
    """Return what two spellings of one patient share, whatever their letter case, punctuation and leading zeros."""
    name = re.sub(r"^sub-|[.,]0+$", "", unicodedata.normalize("NFKD", name).casefold())
    return " ".join(word.lstrip("0") for word in re.findall(r"\d+|[^\W\d_]+", re.sub("[\u0300-\u036f]", "", name)))


def _doubt_names(scans: Sequence[TableRow]) -> Iterator[str]:
    first_rows: dict[str, TableRow] = {}
    spellings: dict[str, str] = {}
    for row in scans:
        name, where = row.patient, row.place.describe(PATIENT)
        if (first := first_rows.setdefault(name, row)) is not row:
            for title in OF_ONE_PERSON:
                if len({each.texts.get(title, "").casefold() for each in (first, row)} - {"", *cells.EMPTY}) > 1:
                    yield f'{where}: "{name}" has another {title} in row {first.place.row}; give two people two names'
        elif re.fullmatch(r"\d[.,]\d+e\+\d+", name.casefold()):
            raise InputError(f'{where}: "{name}" is a number that a spreadsheet has rounded; export the column as text')
        elif cells.is_empty(name) or re.fullmatch(r"unknown|none|\?+|#.*[!?]", name.casefold()):
            yield f'{where}: "{name}" is taken for one patient; if the patient is in fact unknown, remove its rows'
        elif (other := spellings.setdefault(loose_name(name), name)) != name:
            yield f'patients "{other}" and "{name}" are taken for two; if they are one, spell them alike'


def _doubt_defaults(rows: Sequence[TableRow]) -> Iterator[str]:
    """Name each default that changes a forecast. A table with a row for each cycle needs no number of cycles."""
    repeats = collections.Counter((row.patient, row.values.get("drug")) for row in rows)
    lists_cycles = max(repeats.values(), default=0) > 1 and "cycles" not in rows[0].place.titles
    uncounted = [
        row
        for row in rows
        if "cycles" not in row.values
        and ("cycle_days" in row.values or (row.values.get("days_on", 1) <= LONGEST_CYCLE and not lists_cycles))
    ]
    unnamed = [row for row in rows if "drug" not in row.values]
    for key, default, lacking in (("drug", TEMOZOLOMIDE, unnamed), ("cycles", "one cycle", uncounted)):
        if lacking:
            more = count_the_rest(lacking)
            yield f'{lacking[0].place.describe()}{more}: has no {key}, so {default} is assumed; fill in "{key}"'


def _doubt_years(rows: Sequence[TableRow], scans: Sequence[TableRow]) -> Iterator[str]:
    """Find a placeholder or a mistyped year: far from the patient's other days, in the future, or out of turn."""
    if len({_time_key(row) for row in rows}) > 1:
        return
    key = _time_key(rows[0])
    for earlier, later in itertools.pairwise(sorted(rows, key=_day)):
        if (years := (_day(later) - _day(earlier)) / DAYS_A_YEAR) > LONGEST_GAP:
            yield (
                f"{earlier.place.describe(key)}: {earlier.values[key]} is {years:.0f} years before the patient's next "
                f"{key}, in {later.place.describe()}; look for a placeholder or a mistyped year"
            )
    dates = [row.values[key] for row in scans if key == "date"]
    for at, date in enumerate(dates):
        others = dates[:at] + dates[at + 1 :]
        if date > datetime.date.today() + datetime.timedelta(1) >= max(others, default=date):
            yield f"{scans[at].place.describe(key)}: {date} lies in the future; look for a mistyped year"
        elif 0 < at < len(others) and others == sorted(others) and dates != sorted(dates):
            before, after = (each.timetuple()[:3] for each in others[at - 1 : at + 1])
            if any(before < (year, date.month, date.day) < after for year in (before[0], after[0])):
                yield f"{scans[at].place.describe(key)}: {date} is out of turn among its neighbours; check its year"


def _doubt_overlaps(rows: Sequence[TableRow]) -> Iterator[str]:
    """Find two rows that give one treatment at the same time. Two dose maps may well be of two foci."""
    spans = collections.defaultdict(list)
    for row in rows:
        values = {key: value for key, value in row.values.items() if key != KIND}
        try:
            entry = TREATMENTS[row.values[KIND]].model_validate(values)
        except ValidationError:  # The patient's own case reports it.
            continue
        what = entry.agent if isinstance(entry, Chemotherapy) else row.values[KIND]
        maps = tuple(values[key] for key in ("dose", "cavity") if isinstance(values.get(key), str))
        spans[what, maps].append((_day(row), _day(row) + entry.offsets()[-1], row))
    for (what, _), own in spans.items():
        for (_, end, one), (start, _, other) in itertools.pairwise(sorted(own, key=lambda span: span[:2])):
            if start <= end:
                verb = "repeats" if one.values == other.values else "overlaps"
                yield (
                    f"{other.place.describe()}: its {what} {verb} that of row {one.place.row}, and both are given; "
                    "if it is listed twice, remove one"
                )


def _time_key(row: TableRow) -> str:
    return next((key for key in ("date", "day") if key in row.values), "")


def _day(row: TableRow) -> float:
    return row.values["date"].toordinal() if "date" in row.values else row.values["day"]
