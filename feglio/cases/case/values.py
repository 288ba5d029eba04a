"""The kinds of value that a case holds, each read as generously as is safe."""

import datetime
import difflib
import glob
import os
import re
import unicodedata
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import AfterValidator, BeforeValidator, Field, TypeAdapter, ValidationError, ValidationInfo

from feglio.course.population import BUILT_IN
from feglio.errors import explain_unfetched
from feglio.images.clinic.kinds import split_choice

DATE_FORMS = ("%Y/%m/%d", "%Y.%m.%d", "%Y-%m-%d", "%d %B %Y", "%d %b %Y", "%B %d %Y", "%b %d %Y", "%d-%b-%Y")
LONGEST_TIMELINE = 100 * 366  # days
NO_POPULATION = "none"
POPULATIONS = (*BUILT_IN, NO_POPULATION)


def _fold_case(value: Any) -> Any:
    return value.strip().lower() if isinstance(value, str) else value


def as_list(value: Any) -> Any:
    if hasattr(value, "tolist"):
        value = value.tolist()
    return value if value is None or isinstance(value, list | tuple) else [value]


def _not_boolean(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("true and false are no numbers; give a number")
    return value


def _whole_if_whole(day: float) -> float:
    return int(day) if day == int(day) else day


def locate_file(value: Any, info: ValidationInfo) -> Any:
    """Return an image in memory as it is, and a path made absolute from the case's folder."""
    if hasattr(value, "affine") and hasattr(value, "dataobj"):
        return value
    if not isinstance(value, str | os.PathLike) or not str(value).strip() or "\0" in str(value):
        raise ValueError(f"{value!r} is no image; give a path in quotes")
    text = os.fspath(value)
    portable = text.strip().replace("\\", "/")
    spellings = (text, portable, *(unicodedata.normalize(form, portable) for form in ("NFC", "NFD")))
    folder = (info.context or {}).get("folder", Path.cwd())
    paths = [folder / os.path.expanduser(spelling) for spelling in spellings]
    found = (path for path in paths if os.path.exists(path) or split_choice(path)[1] is not None)
    path = next(found, None) or (_match_one_file(portable, folder) if "*" in portable else paths[1])
    if cause := explain_unfetched(path if path.exists() else path.parent / path.name.partition("#")[0]):
        raise ValueError(cause)
    return path


def is_absent(text: str, folder: Path) -> bool:
    """Tell whether a path or a pattern names nothing at all, not even a link."""
    return not (_match_files(text.strip().replace("\\", "/").partition("#")[0], folder) or (folder / text).exists())


def _match_files(pattern: str, folder: Path) -> list[str]:
    return sorted(glob.glob("*".join(map(glob.escape, os.path.expanduser(pattern).split("*"))), root_dir=folder))


def _match_one_file(pattern: str, folder: Path) -> Path:
    """Return the one file that a path with * matches. It keeps any #name that follows."""
    files, mark, chosen = os.path.expanduser(pattern).partition("#")
    matches = _match_files(files, folder)
    if not matches:
        raise ValueError(f"{files} matches no file; check the pattern, which starts at {folder}")
    if len(matches) > 1:
        names = ", ".join(matches[:3]) + ", ..." * (len(matches) > 3)
        raise ValueError(f"{files} matches {len(matches)} files ({names}); narrow the pattern to one")
    return folder / (matches[0] + mark + chosen)


def _switch_or_image(value: Any, info: ValidationInfo) -> Any:
    words = {"true": True, "yes": True, "false": False, "no": False}
    if isinstance(value, str) and value.strip().lower() in words:
        return words[value.strip().lower()]
    return value if isinstance(value, bool) else locate_file(value, info)


def _read_population(value: Any, info: ValidationInfo) -> str | Path:
    """Return a built-in population's name, or else the path of a file."""
    if isinstance(value, str):
        name = re.sub(r"[ _]", "-", value.strip().lower())
        if name in POPULATIONS:
            return name
        if not re.search(r"[./\\]", value) and not os.path.exists(locate_file(value or ".", info)):
            nearest = difflib.get_close_matches(name, POPULATIONS, 1)
            names = ", ".join(f'"{each}"' for each in POPULATIONS)
            mend = f'did you mean "{nearest[0]}"?' if nearest else f"give {names}, or a file that feglio learn wrote"
            raise ValueError(f'there is no population "{value}"; {mend}')
    if not isinstance(value, str | os.PathLike) or not str(value).strip():
        raise ValueError(f"{value!r} is no population; give a name or a path in quotes")
    return locate_file(value, info)


def _number_if_digits(label: Any) -> Any:
    """Return a label as a number if it is all digits, since the keys of a TOML table are all text."""
    return int(label) if isinstance(label, str) and re.fullmatch(r"-?[0-9]+", label) else label


def _check_affine(rows: list[list[float]]) -> list[list[float]]:
    if [len(row) for row in rows] != [4] * 4 or rows[3] != [0, 0, 0, 1] or not 0.2 < np.linalg.det(rows) < 5:
        raise ValueError(
            "is no affine of a head; give four rows of four numbers, the last [0, 0, 0, 1], with no mirror"
        )
    return rows


def _matrix_or_file(value: Any, info: ValidationInfo) -> Any:
    if isinstance(value, str | os.PathLike):
        return locate_file(value, info)
    try:
        return _MATRIX.validate_python(value)
    except ValidationError:
        return _check_affine([])


def _read_date(value: Any) -> datetime.date:
    if isinstance(value, datetime.date):
        return value.date() if isinstance(value, datetime.datetime) else value
    text = " ".join(str(value).replace(",", " ").split())
    if parts := re.fullmatch(r"(\d{1,2})[/.-](\d{1,2})[/.-](\d{2}|\d{4})", text):
        first, second, year = (int(part) for part in parts.groups())
        if year < 100 or (first != second and max(first, second) <= 12):
            raise ValueError(f'the date "{text}" is ambiguous; write it as year-month-day, as in 2024-03-01')
        text = f"{year}-{min(first, second)}-{max(first, second)}"
    for form in (None, *DATE_FORMS):
        try:
            return (datetime.datetime.strptime(text, form) if form else datetime.datetime.fromisoformat(text)).date()
        except ValueError:
            continue
    raise ValueError(f'"{text}" is no date; write it as year-month-day, as in 2024-03-01')


AnyCase = BeforeValidator(_fold_case)
OneOrMany = BeforeValidator(as_list)
Number = Annotated[float, BeforeValidator(_not_boolean), Field(allow_inf_nan=False)]
Positive = Annotated[Number, Field(gt=0)]
NonNegative = Annotated[Number, Field(ge=0)]
Share = Annotated[Number, Field(gt=0, lt=1)]
Level = Annotated[Annotated[Number, Field(ge=0, lt=1)] | Literal["cavity"], AnyCase]
Count = Annotated[int, BeforeValidator(_not_boolean), Field(ge=1)]
Day = Annotated[Number, Field(ge=-LONGEST_TIMELINE, le=LONGEST_TIMELINE), AfterValidator(_whole_if_whole)]
Date = Annotated[datetime.date, BeforeValidator(_read_date)]
Image = Annotated[Any, AfterValidator(locate_file)]
PopulationChoice = Annotated[Any, AfterValidator(_read_population)]
SwitchOrImage = Annotated[Any, AfterValidator(_switch_or_image)]
Label = Annotated[Annotated[int, Field(ge=0)] | Annotated[str, Field(min_length=1)], BeforeValidator(_number_if_digits)]
Matrix = Annotated[list[list[Number]], OneOrMany, AfterValidator(_check_affine)]
Transform = Annotated[Any, AfterValidator(_matrix_or_file)]
_MATRIX: TypeAdapter[Any] = TypeAdapter(Matrix)
