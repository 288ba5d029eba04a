"""Forecast each scan of a case or a cohort from those before it, and score that beside the obvious forecasts."""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from feglio.api.arguments import Options, Out, Say
from feglio.case.reading import CaseLike, is_cohort, read_case, validated
from feglio.case.schema import Case
from feglio.case.treatments import KINDS, Surgery
from feglio.cohorts import scores
from feglio.cohorts.patients import Patient, for_sizes_alone, read_patients
from feglio.cohorts.table import as_csv
from feglio.cohorts.workers import DONE, UNCONVERGED, Outcome, Task, Workers, with_workers
from feglio.errors import InputError
from feglio.imaging.log import Log
from feglio.results.folder import Destination
from feglio.results.ownership import write_index
from feglio.version import versions

INDEX, TABLE = "backtest.json", "backtest.csv"


@dataclass(frozen=True)
class Backtest:
    """What `backtest` returns."""

    rows: list[dict[str, Any]]
    """Those of backtest.csv: one for each forecast."""
    summary: dict[str, Any]
    """The contents of backtest.json."""


def backtest(
    case: CaseLike,
    out: Out = None,
    *,
    overwrite: bool = False,
    jobs: int | None = None,
    petsc_options: Options = None,
    progress: Say | None = None,
) -> Backtest:
    """Of a case or a cohort. Each fit knows the scans so far and all treatment, and forecasts the next two scans."""

    def work(workers: Workers) -> Backtest:
        with contextlib.ExitStack() as stack:
            if out is not None:
                destination = stack.enter_context(contextlib.closing(Destination(Path(out), INDEX)))
                destination.require_free(overwrite, (TABLE, "report.html"))
            result = _backtested(case, workers, petsc_options)
            if out is not None:
                _publish(result, destination)
        return result

    return with_workers(work, jobs, progress)


def _backtested(case: CaseLike, workers: Workers, petsc_options: Options) -> Backtest:
    log, faults, tasks, owners = Log(), [], [], []
    if is_cohort(case):
        cases = [(patient, Outcome.of(patient.case)) for patient in read_patients(case, log)]
    else:
        cases = [(Patient("case", {}, Path()), Outcome(read_case(case)))]
    for patient, whole in cases:
        if whole.value is None:
            faults.append(patient.fault(whole.status, whole.cause))
            continue
        for given, days in _origins(whole.value, patient.name, log):
            work = partial(_forecasts, patient.name, whole.value, given, days, petsc_options)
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
    summary = scores.summary(rows) | {"faults": faults, "notes": log.notes, "warnings": log.warnings}
    return Backtest(rows, summary | {"versions": versions()})


def _origins(case: Case, name: str, log: Log) -> Iterator[tuple[int, list[float]]]:
    days = sorted(map(case.day_of_entry, case.scan))
    operations = [item.days[0] for item in case.treatments if isinstance(item.entry, Surgery)]
    if any(days[0] <= day < days[-1] for day in operations):
        log.note("no forecast is made across surgery, since none could know what that will leave")
    if len(days) < 2:
        log.note(f"patient {name}: has one scan, so nothing is forecast")
    for given, later in scores.origins(days, operations):
        first_alone = Outcome.of(partial(_cut, case, given, later)).value if given == 1 else None
        if first_alone and not first_alone.has_clock:
            log.note("a first image has no clock, so it forecasts nothing unless model.population is named")
        else:
            yield given, later


def _cut(case: Case, given: int, later: list[float]) -> Case:
    """The case as it stood after so many scans, with those of the `later` days held out."""
    known = sorted(map(case.day_of_entry, case.scan))[:given]
    tables = case.model_dump(exclude_none=True, exclude={"forecast", "output", *KINDS})
    for item in case.treatments:
        if item.days[0] < later[-1]:
            tables.setdefault(item.key.split("[")[0], []).append(item.entry.model_dump(exclude_none=True))
    # A later scan that another table's images move with stays, and is held out like the rest.
    attached = [
        tables.get("anatomy", {}),
        tables.get("dti", {}),
        *(each for kind in KINDS for each in tables.get(kind, ())),
    ]
    needed = {table.get("scan") for table in attached}
    days = {number: case.day_of_entry(scan) for number, scan in enumerate(case.scan, start=1)}
    kept = [number for number, day in days.items() if day <= later[-1] or number in needed]
    tables["scan"] = [tables["scan"][number - 1] | {"held_out": days[number] not in known} for number in kept]
    for table in (table for table in attached if "scan" in table):
        table["scan"] = kept.index(table["scan"]) + 1
    if estimate := tables["fit"].get("estimate"):
        acting = case.rate_names_before(later[-1])
        tables["fit"]["estimate"] = [name for name in estimate if name in acting]
    if not any(days[number] in known for number in case.outlines):
        tables = for_sizes_alone(tables)
    return validated(tables, Path.cwd(), "")


def _forecasts(name: str, case: Case, given: int, days: list[float], options: Options) -> Outcome:
    """In a worker: the rows of one fit. One that has not converged is scored all the same."""
    from feglio.api.verbs import fit

    summary = fit(_cut(case, given, days), petsc_options=options).summary
    last, rows = summary["scans"][-1], []
    for ahead, scan in enumerate((scan for scan in summary["held_out"] if scan["day"] in days), start=1):
        row = {"patient": name, "given": given, "day": scan["day"], "scans_ahead": ahead}
        row |= {"days_ahead": scan["day"] - last["day"], "true": scan["observed_volume"]}
        row |= {"last": scan.get("no_change_volume") if last["outlines"] else last["observed_volume"]}
        row |= {"uniform_growth": scan.get("uniform_growth_volume"), "visible": scan["model_volume"]}
        row |= dict(zip(("visible_low", "visible_high"), scan.get("band", ())))
        row |= {key: value for key, value in scan.items() if key == "centile" or "dice" in key or "progress" in key}
        row |= {f"coverage_{target}": share for target, share in scan.get("coverage", {}).items()}
        rows.append(
            {key: value for key, value in row.items() if value is not None} | {"converged": summary["converged"]}
        )
    return Outcome(rows) if summary["converged"] else Outcome(rows, UNCONVERGED, summary["warnings"][0])


def _publish(result: Backtest, destination: Destination) -> None:
    from feglio.report import backtest as page

    (destination.staging / TABLE).write_bytes(as_csv(result.rows))
    page.write(result.rows, result.summary, destination.staging)
    write_index(result.summary, destination.staging, INDEX)
    destination.publish()
