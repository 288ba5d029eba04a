"""Forecast each scan of a case or a cohort from those before it, and score that beside the obvious forecasts."""

import contextlib
import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from feglio.api.arguments import Options, Out, Say
from feglio.api.output import Output
from feglio.api.pipeline import fit_model, predict, start_run
from feglio.cases.case.reading import CaseLike, is_cohort, read_case, validate_case
from feglio.cases.case.schema import Case
from feglio.cases.case.treatments import KINDS, Surgery
from feglio.cohorts import scores
from feglio.cohorts.patients import Patient, drop_map_tables, read_patients
from feglio.cohorts.table import as_csv
from feglio.cohorts.workers import DONE, UNCONVERGED, Task, TaskOutcome, Workers, run_with_workers
from feglio.errors import InputError
from feglio.images.imaging.log import Log
from feglio.output.figures.notebook import show_backtest
from feglio.output.results.folder import Destination
from feglio.output.results.ownership import write_index
from feglio.version import versions

INDEX, TABLE = "backtest.json", "backtest.csv"


@dataclass(frozen=True)
class Backtest:
    """A backtest holds forecasts and their scores. `backtest` returns one."""

    rows: list[dict[str, Any]]
    """The rows of backtest.csv, one for each forecast."""
    summary: dict[str, Any]
    """The contents of backtest.json."""

    def _repr_html_(self) -> str:
        return show_backtest(self.summary)


def backtest(
    case: CaseLike,
    out: Out = None,
    *,
    overwrite: bool = False,
    jobs: int | None = None,
    petsc_options: Options = None,
    progress: Say | None = None,
) -> Backtest:
    """Forecast each scan from those before it, and score that beside the obvious forecasts.

    Each fit knows the scans so far and all treatment, and forecasts the next two scans.

    Parameters
    ----------
    case : path or mapping
        One case as `fit` takes it, or a cohort as `cohort` does.
    out : path, optional
        The folder to write. Without it, nothing is written.
    overwrite : bool
        Whether to replace what feglio wrote in `out` before. Your own files there are kept.
    jobs : int, optional
        The number of worker processes. By default there is one for each core, or for each MPI rank.
    petsc_options : mapping, optional
        Options for PETSc during this call, such as {"inverse_tao_max_it": 20}.
    progress : callable, optional
        A function that gets each line of progress, such as `print`.

    Returns
    -------
    Backtest
        A row for each forecast, and their scores.

    Raises
    ------
    InputError
        If the input cannot be used, or no scan can be forecast from earlier ones.

    Examples
    --------
    >>> tested = feglio.backtest({"cohort": {"scans": "scans.csv"}, "model": {"population": "low-grade"}}, jobs=1)
    >>> tested.summary["patients"], tested.summary["error"] < tested.summary["no_change"]
    (3, True)
    """

    def work(workers: Workers) -> Backtest:
        with contextlib.ExitStack() as stack:
            if out is not None:
                destination = stack.enter_context(contextlib.closing(Destination(Path(out), INDEX)))
                destination.require_free(overwrite, (TABLE, "report.html", "*.svg", "recurrences/*"))
            result, pictures = _run_backtest(case, workers, petsc_options, drawn=out is not None)
            if out is not None:
                _publish(result, pictures, destination)
        return result

    return run_with_workers(work, jobs, progress)


def _run_backtest(
    case: CaseLike, workers: Workers, petsc_options: Options, *, drawn: bool
) -> tuple[Backtest, dict[str, bytes]]:
    """Return the backtest, and the picture of each patient's recurrence."""
    log, faults, tasks, owners = Log(), [], [], []
    if is_cohort(case):
        cases = [(patient, TaskOutcome.of(patient.case)) for patient in read_patients(case, log)]
    else:
        cases = [(Patient("case", {}, Path()), TaskOutcome(read_case(case)))]
    for patient, whole in cases:
        if whole.value is None:
            faults.append(patient.fault(whole.status, whole.cause))
            continue
        for given, days in _origins(whole.value, patient.name, log):
            work = partial(_forecast_later_scans, patient.name, whole.value, given, days, petsc_options, drawn)
            tasks.append(Task(f"{patient.name} from {given}", work, bool(whole.value.outlines)))
            owners.append((patient, given))
    rows: list[dict[str, Any]] = []
    for (patient, given), outcome in zip(owners, workers.outcomes(tasks)):
        rows += outcome.value or []
        if outcome.status != DONE:
            faults.append(patient.fault(outcome.status, outcome.cause) | {"given": given})
    if not rows:
        cause = (
            faults[0]["cause"] if faults else "no patient has a scan that earlier ones can forecast; add later scans"
        )
        raise InputError(f"backtest: nothing could be forecast: {cause}")
    pictures = {row["patient"]: row.pop("picture") for row in rows if "picture" in row}
    reliability = scores.reliability([row.pop("reliability") for row in rows if "reliability" in row])
    units = {row.pop("unit") for row in rows}
    summary = scores.summary(rows) | {"reliability": reliability, "volume_unit": " or ".join(sorted(units))}
    summary |= {"faults": faults, "notes": log.notes, "warnings": log.warnings}
    return Backtest(rows, summary | {"versions": versions()}), pictures


def _origins(case: Case, name: str, log: Log) -> Iterator[tuple[int, list[float]]]:
    """Yield how many scans each fit is given, and the days of the scans that it is scored on."""
    days = sorted(map(case.day_of_entry, case.scan))
    operations = [item.days[0] for item in case.treatments if isinstance(item.entry, Surgery)]
    if any(days[0] <= day < days[-1] for day in operations):
        log.note("no size is forecast across surgery, since none could know what that will leave")
    if len(days) < 2:
        log.note(f"patient {name}: has one scan, so nothing is forecast")
    origins = dict(scores.origins(days, operations))
    if len(days) > 1 and {case.scan_number(day) for day in days[:2]} <= set(case.outlines):
        origins = {1: days[1:2]} | origins  # where it comes back can be scored even so
    for given, later in origins.items():
        first_alone = TaskOutcome.of(partial(_cut_case, case, given, later)).value if given == 1 else None
        if first_alone and not first_alone.has_time_scale:
            log.note("a first image shows no speed, so it scores only the targets unless model.population is named")
            later = [day for day in later if case.scan_number(day) in case.outlines]
        if later and (case.outlines or math.isfinite(later[0])):
            yield given, later


def _cut_case(case: Case, given: int, later: list[float]) -> Case:
    """Return the case as it stood after so many scans, with those of the `later` days held out."""
    known = sorted(map(case.day_of_entry, case.scan))[:given]
    tables = case.model_dump(exclude_none=True, exclude={"forecast", "output", *KINDS})
    # What surgery leaves cannot be known, so a scan after it is scored as a recurrence with no date.
    operated = any(isinstance(item.entry, Surgery) and known[-1] <= item.days[0] < later[0] for item in case.treatments)
    until = known[-1] if operated else max(day for day in (known[-1], *later) if math.isfinite(day))
    for item in case.treatments:
        if item.days[0] < until:
            tables.setdefault(item.key.split("[")[0], []).append(item.entry.model_dump(exclude_none=True))
    # A later scan that another table's images move with stays, and is held out like the rest.
    attached = [
        tables.get("anatomy", {}),
        tables.get("dti", {}),
        *(each for kind in (*KINDS, "organ") for each in tables.get(kind, ())),
    ]
    needed = {table.get("scan") for table in attached}
    days = {number: case.day_of_entry(scan) for number, scan in enumerate(case.scan, start=1)}
    kept = [number for number, day in days.items() if day <= later[-1] or number in needed]
    tables["scan"] = [tables["scan"][number - 1] | {"held_out": days[number] not in known} for number in kept]
    if operated:
        tables["scan"][kept.index(case.scan_number(later[0]))] |= {"day": None, "date": None}
    for table in (table for table in attached if "scan" in table):
        table["scan"] = kept.index(table["scan"]) + 1
    if estimate := tables["fit"].get("estimate"):
        acting = case.rate_names_before(until)
        tables["fit"]["estimate"] = [name for name in estimate if name in acting]
    if not any(days[number] in known for number in case.outlines):
        tables = drop_map_tables(tables)
    return validate_case(tables, Path.cwd(), "")


def _forecast_later_scans(
    name: str, case: Case, given: int, days: list[float], options: Options, drawn: bool
) -> TaskOutcome:
    """Return the rows of one fit, in a worker. One that has not converged is scored all the same.

    If they are to be `drawn`, the row of a patient's first recurrence also has its `picture`.
    """
    cut = _cut_case(case, given, days)
    with Output.opened(cut, None, False, None) as output, start_run(cut, output, options) as run:
        result, maps = predict(run, fit_model(run, {}))
    summary, rows = result.summary, []
    last = summary["scans"][-1]
    for ahead, scan in enumerate((scan for scan in summary["held_out"] if scan["day"] in (*days, None)), start=1):
        row = {
            "patient": name,
            "given": given,
            "day": scan["day"],
            "scans_ahead": ahead,
            "unit": summary["volume_unit"],
        }
        row |= {"days_ahead": None if scan["day"] is None else scan["day"] - last["day"]}
        row |= {"true": scan.get("observed_volume")}
        row |= {"last": scan.get("no_change_volume") if last["outlines"] else last["observed_volume"]}
        row |= {"uniform_growth": scan.get("uniform_growth_volume"), "visible": scan.get("model_volume")}
        row |= dict(zip(("visible_low", "visible_high"), scan.get("band", ())))
        row |= {
            key: scan[key] for key in scan if key in ("centile", "reliability") or "dice" in key or "progress" in key
        }
        row |= {f"coverage_{target}": share for target, share in scan.get("coverage", {}).items()}
        row |= scan.get("recurrence", {})
        row |= {"new_gain": row["new"] - row["new_uniform"]} if "new" in row else {}
        if drawn and maps and given == ahead == 1 and "recurrence" in scan:
            from feglio.output.report import recurrence

            row["picture"] = recurrence.draw_recurrence(maps)
        rows.append({key: value for key, value in row.items() if value is not None} | {"converged": result.converged})
    return TaskOutcome(rows) if result.converged else TaskOutcome(rows, UNCONVERGED, summary["warnings"][0])


def _publish(result: Backtest, pictures: dict[str, bytes], destination: Destination) -> None:
    from feglio.output.report import backtest as page

    (destination.staging / TABLE).write_bytes(as_csv(result.rows))
    page.write(result.rows, result.summary, pictures, destination.staging)
    write_index(result.summary, destination.staging, INDEX)
    destination.publish()
