"""Check and fit every patient of a cohort."""

import contextlib
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any

from feglio.api.arguments import Options, Out, Say
from feglio.cases.case.reading import CaseLike
from feglio.cohorts import table as tables
from feglio.cohorts.patients import Patient, read_patients
from feglio.cohorts.table import Cohort
from feglio.cohorts.workers import DONE, UNCONVERGED, Task, TaskOutcome, Workers, run_with_workers
from feglio.errors import InputError
from feglio.images.imaging.log import Log
from feglio.output.figures.words import kind_of_day
from feglio.output.results.folder import Destination
from feglio.output.results.ownership import SUMMARY, digest, write_index
from feglio.output.results.patient_folders import INDEX, TABLE, name_folders
from feglio.output.results.result import Result
from feglio.version import versions

type PatientWork = Callable[[Patient, Path | None], Result]
"""It makes one patient's result, and writes it into that folder if there is one."""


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
    """Fit every patient of a cohort, each in a worker process.

    Parameters
    ----------
    case : path or mapping
        A cohort file, or its tables as a mapping. [cohort] names a table of scans, which may be a data frame, or a
        BIDS study. docs/cohorts.md has the columns.
    out : path, optional
        The folder to write. Without it, nothing is written.
    overwrite : bool
        Whether to replace what feglio wrote in `out` before. Your own files there are kept.
    resume : bool
        Whether to fit only the patients whose result in `out` is missing, or whose inputs have changed.
    jobs : int, optional
        The number of worker processes. By default there is one for each core, or for each MPI rank.
    petsc_options : mapping, optional
        Options for PETSc during this call, such as {"inverse_tao_max_it": 20}.
    progress : callable, optional
        A function that gets each line of progress, such as `print`.

    Returns
    -------
    Cohort
        A row for each patient. That of a patient who was refused or failed says why.

    Raises
    ------
    InputError
        If a fault concerns all patients, or `out` holds results already.

    Examples
    --------
    >>> fitted = feglio.cohort({"cohort": {"scans": "scans.csv"}}, jobs=1)
    >>> [(row["patient"], row["status"]) for row in fitted.rows]
    [('A', 'done'), ('B', 'done'), ('C', 'done')]
    """
    work = partial(fit_all, case, out, overwrite=overwrite, resume=resume, petsc_options=petsc_options)
    return run_with_workers(work, jobs, progress)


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
    """Fit each patient of a cohort file. `templates` has the text of further files for the folder, by their names."""
    patients = read_patients(case, log := Log())
    work = partial(_fit_patient, resume, petsc_options)
    return run_patients(patients, work, out, workers, log, may_replace=overwrite or resume, templates=templates)


def run_patients(
    patients: Sequence[Patient],
    work: PatientWork,
    out: Out,
    workers: Workers,
    log: Log,
    *,
    may_replace: bool,
    templates: Mapping[str, str] | None = None,
    has_images: Callable[[Patient], bool] = lambda patient: patient.has_images,
) -> Cohort:
    """Have the workers make each patient's result, and write the cohort's table and page."""
    folders = name_folders([patient.name for patient in patients])
    with contextlib.ExitStack() as stack:
        destination = None
        if out is not None:
            destination = stack.enter_context(contextlib.closing(_claim_folder(Path(out), may_replace, folders)))
        tasks = []
        for patient in patients:
            folder = destination.folder / folders[patient.name] if destination else None
            tasks.append(Task(patient.name, partial(_run_patient, work, patient, folder), has_images(patient), folder))
        outcomes = workers.outcomes(tasks)
        if count := sum(bool(outcome.value and outcome.value["interpolates"]) for outcome in outcomes):
            log.warn(
                f"forecast: for {count} patient{'s' * (count > 1)} a day lies before the last scan, so it is an "
                "interpolation; give forecast.after, which counts from each patient's last scan"
            )
        rows = [_make_row(*pair, folders[pair[0].name] if out else None) for pair in zip(patients, outcomes)]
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


def _claim_folder(out: Path, may_replace: bool, folders: Mapping[str, str]) -> Destination:
    """Claim the cohort's folder.

    The folder exists from the start, since each patient's result appears in it as soon as it is whole.
    """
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


def _fit_patient(resume: bool, petsc_options: Options, patient: Patient, folder: Path | None) -> Result:
    from feglio.api.resuming import Earlier
    from feglio.api.verbs import fit_case

    earlier = Earlier.REFRESH if resume and folder else Earlier.REPLACE
    return fit_case(patient.case(), folder, earlier, petsc_options=petsc_options, patient=patient.name)


def _run_patient(work: PatientWork, patient: Patient, folder: Path | None) -> TaskOutcome:
    """Do the work in a worker, and return what the cohort's table and page need of its result."""
    from feglio.output.report.cohort import sketch_course

    summary = work(patient, folder).summary
    interpolates = any(kind_of_day(summary, day) == "interpolation" for day in summary["days"])
    value = {"row": tables.make_row(summary), "sketch": sketch_course(summary), "interpolates": interpolates}
    return TaskOutcome(value) if summary["converged"] else TaskOutcome(value, UNCONVERGED, summary["warnings"][0])


def _find_stale(cohort: Path, current: Collection[str | None]) -> dict[str, str]:
    """Return the hash of each result in a cohort's folder that this run did not produce or confirm, by its folder."""
    return {
        path.parent.name: digest(path)
        for path in sorted(cohort.glob(f"*/{SUMMARY}"))
        if path.parent.name not in current
    }


def _make_row(patient: Patient, outcome: TaskOutcome, folder: str | None) -> dict[str, Any]:
    row = patient.fault(outcome.status, outcome.cause)
    return row if outcome.value is None else row | ({"folder": folder} if folder else {}) | outcome.value["row"]


def _publish(
    result: Cohort, sketches: Sequence[dict[str, Any] | None], stale: dict[str, str], destination: Destination
) -> None:
    from feglio.output.report import cohort as page

    (destination.staging / TABLE).write_bytes(tables.as_csv(result.rows))
    page.write(result.rows, sketches, result.notes, result.warnings, destination.staging)
    counts = {"patients": len(result.rows), DONE: sum(row["status"] == DONE for row in result.rows)}
    index = {key: value for key, value in asdict(result).items() if key != "rows"}
    write_index({"versions": versions()} | counts | index | {"stale": stale}, destination.staging, INDEX)
    destination.publish()
