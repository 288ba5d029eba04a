"""From a TOML file or a mapping to a valid case, or to one clear message."""

import codecs
import os
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from feglio.cases.case.base import IMAGE_KEYS, Table
from feglio.cases.case.schema import Case, Plan
from feglio.cases.case.treatments import KINDS
from feglio.errors import InputError

type CaseLike = str | os.PathLike[str] | Mapping[str, Any] | Case

LARGEST_FILE = 2**20  # bytes
PATH_KEYS = {*IMAGE_KEYS, "population", "transform", "scans", "treatments"}
QUOTED_PATH = re.compile(rf'(\b(?:{"|".join(sorted(PATH_KEYS))})\s*=\s*")([^"\n]*)')
SEPARATOR = re.compile(r"\\\\|\\(?!u[0-9a-fA-F]{4}|U[0-9a-fA-F]{8})")


def read_case(case: CaseLike) -> Case:
    """Read a case from a TOML file or a mapping. No image is read yet."""
    if isinstance(case, Case):
        return case
    tables, folder, name = read_tables(case, "the case")
    if "cohort" in tables:
        raise InputError(f"{name}: is a cohort file; give it to check, cohort, backtest or learn")
    return validate_case(tables, folder, name)


def add_plan(case: Case, plan: CaseLike) -> Case:
    """Return the case with a plan's further treatment."""
    tables, folder, name = read_tables(plan, "the plan")
    if others := set(tables) - set(KINDS):
        raise InputError(f"{name}: has {min(others)}, but a plan holds only [[{']], [['.join(KINDS)}]]; remove it")
    further = _validate(Plan, tables, folder, name)
    last_scan = max(case.scan_days)
    if not further.entries:
        raise InputError(f"{name}: holds no treatment; add one of [[{']], [['.join(KINDS)}]]")
    for key, entry in further.entries.items():
        try:
            case.require_same_calendar(key, entry)
        except ValueError as error:
            raise InputError(f"{name}: {error}") from None
        if (day := case.day_of_entry(entry)) < last_scan:
            raise InputError(
                f"{name}: {key} starts on day {day}, before the last scan, of day {last_scan}; "
                "start it later, or put it in the case and fit again"
            )
    merged = {kind: [*(getattr(case, kind) or ()), *(getattr(further, kind) or ())] or None for kind in KINDS}
    return validate_case(case.model_dump() | merged, folder, name)


def validate_case(tables: dict[str, Any], folder: Path, name: str) -> Case:
    """Return the case of these tables, whose paths start at `folder`. Messages call them by `name`."""
    return _validate(Case, tables, folder, name)


def _validate[T: Table](schema: type[T], tables: dict[str, Any], folder: Path, name: str) -> T:
    try:
        return schema.model_validate(tables, context={"folder": folder})
    except ValidationError as error:
        raise InputError(f"{name}: {_explain(error.errors())}".removeprefix(": ")) from None


def find_faults(schema: type[Table], table: Any, folder: Path, key: str) -> list[str]:
    """Return one message for each key that is wrong in a single table, which is called `key`."""
    try:
        schema.model_validate(table, context={"folder": folder})
    except ValidationError as error:
        by_key: dict[tuple[Any, ...], list[Any]] = {}
        for each in error.errors():
            by_key.setdefault(each["loc"][:1], []).append(each | {"loc": ("table", *each["loc"])})
        return [key + _explain(errors).removeprefix("table") for errors in by_key.values()]
    return []


def is_cohort(given: CaseLike) -> bool:
    return "cohort" in read_tables(given, "the case")[0]


def read_tables(given: CaseLike, name: str) -> tuple[dict[str, Any], Path, str]:
    """Return the tables, the folder that their paths start from, and what to call them."""
    if isinstance(given, Case):
        return given.model_dump(), Path.cwd(), name
    if isinstance(given, Mapping):
        return dict(given), Path.cwd(), name
    path = Path(os.path.expanduser(given))
    # In "scans\t1.nii" TOML would see a tab, so the backslashes of a path become slashes before it looks.
    text = QUOTED_PATH.sub(lambda found: found[1] + SEPARATOR.sub("/", found[2]), _read_text(path))
    try:
        return tomllib.loads(text), path.absolute().parent, str(path)
    except tomllib.TOMLDecodeError as error:
        place = re.search(r"line (\d+)", str(error))
        line = text.split("\n")[int(place[1]) - 1].strip() if place else ""
        mend = 'text goes in straight "quotes", numbers take a decimal point, and dates are written as 2024-03-01'
        if "#" in line and "levels" in line:
            mend = 'put a name that holds # or a space in quotes, as in { "Bed #1" = 0.16 }'
        raise InputError(f"{path}: not valid TOML: {error}{line and f' in `{line[:120]}`'}; {mend}") from None


def _read_text(path: Path) -> str:
    try:
        with path.open("rb") as file:
            raw = file.read(LARGEST_FILE + 1)
    except OSError as error:
        raise InputError(f"{path}: cannot read the case file ({error.strerror}); check the path") from None
    encoding = "utf-8-sig"
    if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif b"\0" in raw[:2]:
        encoding = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    text = raw.decode(encoding, errors="replace").replace("\r\n", "\n").replace("\r", "\n")
    if len(raw) > LARGEST_FILE or "\0" in text:
        raise InputError(f"{path}: is no case file; give the TOML text file that names the images")
    for number, line in enumerate(text.split("\n"), start=1):
        if "\ufffd" in re.sub(r'#[^"\']*$|^\s*#.*', "", line):  # a legacy code page is harmless in a comment
            raise InputError(f"{path}: line {number} is not in UTF-8 or UTF-16; save the file as UTF-8")
    return re.sub(r'("[^"\n]*"|\'[^\'\n]*\')|\u00a0', lambda found: found[1] or " ", text.rstrip("\x1a"))


def _explain(errors: list[Any]) -> str:
    first = next((error for error in errors if error["type"] == "value_error"), errors[0])
    key = _name_key(first["loc"])
    if first["type"] == "value_error":
        return f"{key}: {first['ctx']['error']}" if key else str(first["ctx"]["error"])
    if first["type"] == "missing":
        return f"{key} is missing; add it"
    wanted = [error["msg"].removeprefix("Input should be ") for error in errors if _name_key(error["loc"]) == key]
    wanted = [re.sub(r"a valid dictionary.*", "a table", text).split(", unable")[0] for text in wanted]
    return f"{key}: cannot use {first['input']!r}; it should be {' or '.join(dict.fromkeys(wanted))}"


def _name_key(location: tuple[Any, ...]) -> str:
    """Return a key as in scan[2].threshold, counting from 1 and leaving out pydantic's names
    for the arms of a union.
    """
    parts = [part for part in location if isinstance(part, int) or re.fullmatch(r"[a-z0-9_]+", part)]
    return "".join(f"[{part + 1}]" if isinstance(part, int) else f".{part}" for part in parts).lstrip(".")
