"""Add days or a plan of treatment to a result, or to every result of a cohort, without fitting again."""

import datetime
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

from feglio.api.arguments import Options, Out, Say
from feglio.api.cohorts import PatientWork, run_patients
from feglio.api.output import Output
from feglio.api.pipeline import predict, start_run
from feglio.cases.case.archive import Archive
from feglio.cases.case.reading import CaseLike, add_plan, read_case, validate_case
from feglio.cases.case.schema import Case
from feglio.cases.case.values import as_list
from feglio.cohorts.patients import Patient
from feglio.cohorts.table import read_cohort_rows
from feglio.cohorts.workers import Workers, run_with_workers
from feglio.errors import InputError
from feglio.images.imaging.log import Log
from feglio.output.results.folder import finish_move
from feglio.output.results.ownership import SUMMARY
from feglio.output.results.patient_folders import INDEX
from feglio.output.results.result import Result, load, stored_run_of
from feglio.runtime.ranks import run_on_each_rank, run_on_root, world


def forecast(
    result: Result | Out,
    days: Sequence[float] = (),
    out: Out = None,
    *,
    after: Sequence[float] = (),
    dates: Sequence[datetime.date | str] = (),
    plan: CaseLike | None = None,
    overwrite: bool = False,
    jobs: int | None = None,
    petsc_options: Options = None,
    progress: Say | None = None,
) -> Any:
    """Add days or a plan of treatment to a result, without fitting again.

    Parameters
    ----------
    result : Result or path
        A result, its folder, or the folder of a whole cohort.
    days : sequence of float
        Further days, on the case's own count. With dates, day 0 is the first scan's.
    out : path, optional
        The folder to write. Without it, nothing is written.
    after : sequence of float
        Further days, counted from the last fitted scan.
    dates : sequence of dates or of text
        Further dates, if the scans have dates.
    plan : path or mapping, optional
        Tables of surgery, radiotherapy or chemotherapy, from the last scan on.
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
    Result or Cohort
        The result with the new days as well as the old, or for a cohort's folder, a row for each patient.

    Raises
    ------
    InputError
        If a key or a file cannot be used, or `out` holds a result already. The message names the cause and the mend.
    SolverError
        If a diffusion solve fails.

    Examples
    --------
    >>> scans = [{"day": 0, "volume": 20}, {"day": 365, "volume": 25}]
    >>> plan = {"radiotherapy": {"day": 400, "fractions": 28, "total_dose": 50.4}}
    >>> later = feglio.forecast(feglio.fit({"scan": scans}), after=[365], plan=plan)
    >>> later.days, "no_further_treatment" in later.summary
    ([0, 365, 730], True)
    """
    wanted = {"days": as_list(days), "after": as_list(after) or None, "dates": as_list(dates)}
    folder = None if isinstance(result, Result) else Path(result or "").expanduser().absolute()
    if folder:
        run_on_root(world(), lambda: finish_move(folder, (SUMMARY, INDEX)))
    if folder and (folder / INDEX).exists() and not (folder / SUMMARY).exists():
        work = partial(_forecast_patient, folder, wanted, plan, petsc_options)
        return run_with_workers(partial(_forecast_cohort, folder, work, out, overwrite), jobs, progress)
    return _forecast_one(result, wanted, plan, out, overwrite, petsc_options, progress)


def _forecast_one(
    result: Result | Out,
    wanted: dict[str, Any],
    plan: CaseLike | None,
    out: Out,
    overwrite: bool,
    petsc_options: Options,
    progress: Say | None = None,
    patient: str | None = None,
) -> Result:
    def extend_case() -> tuple[Result, Case]:
        earlier = result if isinstance(result, Result) else load(result or "")
        stored = stored_run_of(earlier).case
        case = stored if isinstance(stored, Case) else read_case(stored)
        Archive(case).require_same(earlier.summary, "the case" if case is stored else str(stored))
        tables = case.model_dump() | {"forecast": wanted | {"days": [*case.forecast_days, *wanted["days"]]}}
        case = validate_case(tables, Path.cwd(), "forecast")
        return earlier, case if plan is None else add_plan(case, plan)

    earlier, settings = run_on_each_rank(world(), extend_case)
    model = stored_run_of(earlier).model
    with (
        Output.opened(settings, out, overwrite, progress, patient) as output,
        start_run(settings, output, petsc_options, plan, earlier) as run,
    ):
        if model is None:
            settings.require_rates()
        else:
            settings.require_fittable()
        return output.publish(*predict(run, model))


def _forecast_cohort(folder: Path, work: PatientWork, out: Out, overwrite: bool, workers: Workers) -> Any:
    """Forecast each patient of the cohort's table. One who had no result keeps that cause."""
    patients = [
        Patient(
            row["patient"], {"folder": row.get("folder")}, folder, faults=[] if row.get("folder") else [row["cause"]]
        )
        for row in read_cohort_rows(folder)
    ]
    return run_patients(patients, work, out, workers, Log(), may_replace=overwrite, has_images=_has_images)


def _has_images(patient: Patient) -> bool:
    return any((patient.base / (patient.tables["folder"] or "")).glob("*.nii.gz"))


def _forecast_patient(
    cohort: Path, wanted: dict[str, Any], plan: CaseLike | None, options: Options, patient: Patient, out: Path | None
) -> Result:
    if patient.faults:
        raise InputError(f"has no result to forecast from: {patient.faults[0]}")
    return _forecast_one(cohort / patient.tables["folder"], wanted, plan, out, True, options, patient=patient.name)
