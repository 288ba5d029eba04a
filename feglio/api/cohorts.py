"""Check and fit every patient of a cohort."""

import contextlib
from collections.abc import Collection, Mapping, Sequence
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any

from feglio.api.arguments import Options, Out, Say
from feglio.case.reading import CaseLike
from feglio.cohorts import table as tables
from feglio.cohorts.folders import INDEX, TABLE, folders_of
from feglio.cohorts.patients import Patient, read_patients
from feglio.cohorts.table import Cohort
from feglio.cohorts.workers import DONE, UNCONVERGED, Outcome, Task, Workers, with_workers
from feglio.errors import InputError
from feglio.imaging.log import Log
from feglio.results.folder import Destination
from feglio.results.ownership import SUMMARY, write_index
from feglio.version import versions


def cohort(
    case: CaseLike,
    out: Out = None,
    *,
    overwrite: bool = False,
    resume: bool = False,
    jobs: int | None = None,
    petsc_options: Options = None,
    progress: Say | None = None,
) -> Cohort:
    """Fit each patient of a cohort file in one of `jobs` workers. A patient who fails has a row that says why.

    With `resume`, only those are fitted whose result is missing, or whose inputs have changed.
    """
    work = partial(fit_all, case, out, overwrite=overwrite, resume=resume, petsc_options=petsc_options)
    return with_workers(work, jobs, progress)


def fit_all(
    case: CaseLike,
    out: Out,
    workers: Workers,
    *,
    overwrite: bool,
    resume: bool = False,
    petsc_options: Options = None,
    templates: Mapping[str, str] | None = None,
) -> Cohort:
    """`templates` has the text of further files for the folder, by their names."""
    patients = read_patients(case, log := Log())
    folders = folders_of([patient.name for patient in patients])
    with contextlib.ExitStack() as stack:
        destination = None
        if out is not None:
            destination = stack.enter_context(contextlib.closing(_claimed(Path(out), overwrite or resume, folders)))
        tasks = []
        for patient in patients:
            folder = destination.folder / folders[patient.name] if destination else None
            work = partial(Outcome.of, partial(_fitted, patient, folder, resume, petsc_options), folder)
            tasks.append(Task(patient.name, work, patient.has_images))
        outcomes = workers.outcomes(tasks)
        rows = [_row(*pair, folders[pair[0].name] if out else None) for pair in zip(patients, outcomes)]
        unread = {row["patient"]: row["cause"] for row, outcome in zip(rows, outcomes) if outcome.value is None}
        result = Cohort(rows, unread, log.notes, log.warnings)
        if destination:
            stale = _find_stale(destination.folder, {row.get("folder") for row in rows})
            for name in stale:
                log.warn(f"{Path(out or '', name)}: {tables.STALE}; it is kept, and left out of the cohort's table")
            for name, text in (templates or {}).items():
                if not destination.offer(name, text):
                    log.warn(f"{name} is yours, so it was kept, and the demo's template was not written")
            _publish(result, [outcome.value and outcome.value["sketch"] for outcome in outcomes], stale, destination)
    return result


def _claimed(out: Path, may_replace: bool, folders: Mapping[str, str]) -> Destination:
    """The folder exists from the start, since each patient's result appears in it as soon as it is whole."""
    with contextlib.suppress(OSError):  # which `Destination` meets too, and explains
        out.expanduser().mkdir(parents=True, exist_ok=True)
    destination = Destination(out, INDEX)
    try:
        results = (destination.folder / folder / SUMMARY for folder in folders.values())
        if not may_replace and (destination.has_result or any(path.exists() for path in results)):
            raise InputError(
                f"--out {destination.folder}: holds results already; add --resume to keep those whose inputs are "
                "unchanged, or --overwrite to fit all again"
            )
        destination.require_free(True, (TABLE, "report.html"))
    except InputError:
        destination.close()
        raise
    return destination


def _fitted(patient: Patient, folder: Path | None, resume: bool, petsc_options: Options) -> Outcome:
    """In a worker. The outcome's value has the patient's `row`, and a `sketch` of the course."""
    from feglio.api.resuming import Earlier
    from feglio.api.verbs import fitted
    from feglio.report.cohort import sketch

    earlier = Earlier.REFRESH if resume and folder else Earlier.REPLACE
    summary = fitted(patient.case(), folder, earlier, petsc_options=petsc_options).summary
    value = {"row": tables.row_of(summary), "sketch": sketch(summary)}
    return Outcome(value) if summary["converged"] else Outcome(value, UNCONVERGED, summary["warnings"][0])


def _find_stale(cohort: Path, current: Collection[str | None]) -> dict[str, str]:
    """Return the hash of each result in a cohort's folder that this run did not produce or confirm, by its folder."""
    return {
        path.parent.name: tables.digest(path)
        for path in sorted(cohort.glob(f"*/{SUMMARY}"))
        if path.parent.name not in current
    }


def _row(patient: Patient, outcome: Outcome, folder: str | None) -> dict[str, Any]:
    row = patient.fault(outcome.status, outcome.cause)
    return row if outcome.value is None else row | ({"folder": folder} if folder else {}) | outcome.value["row"]


def _publish(
    result: Cohort, sketches: Sequence[dict[str, Any] | None], stale: dict[str, str], destination: Destination
) -> None:
    from feglio.report import cohort as page

    (destination.staging / TABLE).write_bytes(tables.as_csv(result.rows))
    page.write(result.rows, sketches, result.notes, result.warnings, destination.staging)
    counts = {"patients": len(result.rows), DONE: sum(row["status"] == DONE for row in result.rows)}
    index = {key: value for key, value in asdict(result).items() if key != "rows"}
    write_index({"versions": versions()} | counts | index | {"stale": stale}, destination.staging, INDEX)
    destination.publish()
