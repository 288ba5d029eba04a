"""Many results in one table, a row each."""

import csv
import functools
import io
import json
import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from feglio.cases.case.treatments import TEMOZOLOMIDE
from feglio.errors import InputError
from feglio.output.figures.notebook import show_cohort
from feglio.output.figures.words import pending_chance
from feglio.output.results.ownership import SUMMARY, digest
from feglio.output.results.patient_folders import INDEX, TABLE
from feglio.output.results.result import load

type Folder = str | os.PathLike[str]

STALE = "is an old result of a patient who has since been removed, renamed or refused"
FORMULA_STARTS = ("=", "+", "-", "@")


@dataclass(frozen=True)
class Cohort:
    """A cohort holds a row for each of many results. `table` and `cohort` return one."""

    rows: list[dict[str, Any]]
    """There is a row for each result that could be read, or each patient. It lacks the columns that do not apply."""
    unread: dict[str, str]
    """Why each other folder could not be read, or why a patient has no result."""
    notes: list[str] = field(default_factory=list)
    """What was understood of a cohort's tables."""
    warnings: list[str] = field(default_factory=list)

    def _repr_html_(self) -> str:
        return show_cohort(self.rows, self.unread, self.warnings)


def table(results: Iterable[Folder] | Folder, out: Folder | None = None, *, overwrite: bool = False) -> Cohort:
    """Gather result folders into one row each.

    Parameters
    ----------
    results : path or paths
        The result folders.
    out : path, optional
        The CSV file to write.
    overwrite : bool
        Whether to replace that file.

    Returns
    -------
    Cohort
        The rows, with lengths in mm, times in days, and volumes in each row's `volume_unit`.

    Raises
    ------
    InputError
        If no folder holds a result, or `out` exists.

    Examples
    --------
    >>> scans = [{"day": 0, "volume": 20}, {"day": 365, "volume": 25}]
    >>> _ = feglio.fit({"scan": scans}, "result", overwrite=True)
    >>> feglio.table(["result"]).rows[0]["last_scan_day"]
    365
    """
    rows, unread, stale_in = [], {}, functools.cache(_read_stale)
    for folder in [results] if isinstance(results, str | os.PathLike) else results:
        try:
            path = Path(folder).expanduser()
            _require_current(path, stale_in(path.parent))
            rows.append({"folder": os.fspath(folder)} | make_row(load(folder).summary))
        except InputError as error:
            unread[os.fspath(folder)] = str(error)
        except (KeyError, TypeError, IndexError, AttributeError, StopIteration) as error:
            unread[os.fspath(folder)] = f"{folder}: its result.json is damaged ({error!r}); restore it"
    if not rows:
        raise InputError(f"table: no folder holds a result: {'; '.join(unread.values()) or 'name one or more'}")
    if out is not None:
        write_file(as_csv(rows), Path(out), overwrite)
    return Cohort(rows, unread)


def read_cohort_rows(folder: Path) -> list[dict[str, str]]:
    """Return the rows of a cohort's table, as text."""
    try:
        with (folder / TABLE).open(encoding="utf-8-sig", newline="") as file:
            rows = list(csv.DictReader(file))
        for row in rows:
            plain = row["patient"].removeprefix("'")
            row |= {"patient": plain if _as_text(plain) == row["patient"] else row["patient"], "cause": row["cause"]}
    except (OSError, ValueError, KeyError, csv.Error) as error:
        raise InputError(
            f"{folder / TABLE}: cannot be read ({error!r}); run feglio cohort with --resume to write it again"
        ) from None
    return rows


def _read_stale(cohort: Path) -> dict[str, str]:
    """Return the hash of each result that the last run of a cohort left behind, by its folder's name."""
    try:
        return dict(json.loads((cohort / INDEX).read_bytes())["stale"])
    except (OSError, ValueError, KeyError, TypeError):
        return {}


def _require_current(folder: Path, stale: Mapping[str, str]) -> None:
    """Refuse a `stale` result, unless it has been fitted anew since."""
    try:
        is_stale = folder.name in stale and stale[folder.name] == digest(folder / SUMMARY)
    except OSError:
        return
    if is_stale:
        raise InputError(f"{folder}: {STALE}; move it out of the cohort's folder to count it")


def make_row(summary: Mapping[str, Any]) -> dict[str, Any]:
    """Return one result's values, by column."""
    last_scan, volumes = summary["scans"][-1]["day"], summary["volumes"]
    row = {"version": summary["versions"]["feglio"], "converged": summary["converged"]}
    row |= {"scans": len(summary["scans"]), "last_scan_day": last_scan, "volume_unit": summary["volume_unit"]}

    def add(name: str, value: float, interval: list[float] | None) -> None:
        row.update({name: value} | dict(zip((f"{name}_low", f"{name}_high"), interval or ())))

    for name, value in summary["parameters"].items():
        add(name, value, summary.get("intervals", {}).get(name))
    for name, entry in (summary["front"] | summary.get("speeds", {})).items():
        add(name, entry["value"], entry.get("interval"))
    if drugs := {entry.get("drug", TEMOZOLOMIDE) for entry in summary["settings"].get("chemotherapy", ())}:
        row["drugs"] = " and ".join(sorted(drugs))
    row["length_from_prior"] = summary.get("length_from_prior")
    now = next(entry for entry in volumes if entry["day"] == last_scan)
    ahead = volumes[-1]
    row |= {"observed_volume": summary["scans"][-1]["observed_volume"], "visible_volume": now["visible"]}
    if "margin" in now:
        row["invisible_volume"] = now["margin"] - now["visible"]
    if effect := summary.get("mass_effect"):
        add("pressure", effect["pressure"], effect["interval"])
        row["midline_shift"] = now.get("midline_shift")
    if ahead is not now:
        row["forecast_day"] = ahead["day"]
        add(
            "forecast_volume", ahead["visible"], [ahead[key] for key in ("visible_low", "visible_high") if key in ahead]
        )
        if "chance_of_progression" in ahead:
            row["chance_of_progression"] = ahead["chance_of_progression"]
            row["chance_of_next_progression"] = pending_chance(ahead)
    for name, target in summary["margins"]["targets"].items() if "margins" in summary else ():
        row[f"target_{name}_volume"] = target["volume"]
        row |= {f"target_{name}_in_{organ}": volume for organ, volume in target.get("organs", {}).items()}
    doses = {
        f"dose{number if number > 1 else ''}": each for number, each in enumerate(summary.get("doses", ()), start=1)
    }
    for prefix, dose in (doses | {key: summary[key] for key in ("prescription",) if key in summary}).items():
        row |= {f"{prefix}_{key}": dose[key] for key in ("survivors", "standard_survivors") if key in dose}
        structures = {"tumour": dose["tumour"]} | {f"target_{name}": own for name, own in dose["targets"].items()}
        for name, own in (structures | dose["organs"]).items():
            row |= {f"{prefix}_{name}_{key}": own[key] for key in ("mean", "D98", "D2") if own}
    for name in ("least_volume", "day_of_least_volume", "day_of_progression") if "response" in summary else ():
        add(name, summary["response"][name]["value"], summary["response"][name].get("interval"))
    row |= {
        key: summary["response"][key]
        for key in ("already_progressed", "day_of_next_scan", "followed_until")
        if key in summary.get("response", ())
    }
    for number, scan in enumerate(summary.get("held_out", ()), start=1):
        prefix = f"held_out{number if number > 1 else ''}"
        for key, value in ((key, value) for key, value in scan.items() if key != "reliability"):
            ends = dict(zip(("low", "high"), value)) if isinstance(value, list) else value
            parts = {f"{key}_{name}": part for name, part in ends.items()} if isinstance(ends, dict) else {key: value}
            row |= {f"{prefix}_{name}": part for name, part in parts.items()}
    return row | {"warnings": " | ".join(summary["warnings"])}


def as_csv(rows: list[dict[str, Any]]) -> bytes:
    """Return the rows as CSV in UTF-8, with the warnings last."""
    columns = sorted(dict.fromkeys(key for row in rows for key in row), key=lambda key: key == "warnings")
    writer = csv.DictWriter(text := io.StringIO(), columns, quoting=csv.QUOTE_NONNUMERIC)
    writer.writeheader()
    writer.writerows({key: _as_text(value) for key, value in row.items()} for row in rows)
    return text.getvalue().encode(errors="backslashreplace")


def require_free(path: Path, overwrite: bool) -> None:
    """Refuse a file that may not be replaced."""
    if (path := path.expanduser()).is_dir() or (path.exists() and not overwrite):
        raise InputError(f"--out {path}: {'is a folder; name a file' if path.is_dir() else 'exists; add --overwrite'}")


def write_file(content: bytes, path: Path, overwrite: bool) -> None:
    """Write a file whole or not at all."""
    require_free(path := path.expanduser(), overwrite)
    partial = path.with_name(f".{path.name}.{os.getpid()}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        partial.write_bytes(content)
        partial.replace(path)
    except OSError as error:
        raise InputError(f"--out {path}: cannot be written ({error.strerror}); choose another place") from None


def _as_text(value: Any) -> Any:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    dangerous = isinstance(value, str) and (value.lstrip().startswith(FORMULA_STARTS) or value.startswith(("\t", "\r")))
    return f"'{value}" if dangerous else value
