"""Learn a population from a cohort, and say whether it forecasts better than the one that it started from."""

from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from feglio.api.arguments import Out, Say
from feglio.cases.case.reading import CaseLike
from feglio.cases.case.values import NO_POPULATION
from feglio.cases.study.history import build_history
from feglio.cohorts import validation
from feglio.cohorts.patients import Patient, read_patients
from feglio.cohorts.table import require_free, write_file
from feglio.cohorts.workers import DONE, Task, Workers, read_each, run_with_workers
from feglio.course.history import History
from feglio.course.learning import learn_population
from feglio.course.population import Population, list_candidates
from feglio.errors import InputError
from feglio.images.imaging.log import Log
from feglio.output.figures.words import judge_population

FEWEST_PATIENTS = 3  # the fewest that show a spread


@dataclass(frozen=True)
class Learnt:
    """A learnt population with its scores. `learn` returns one."""

    text: str
    """The population's TOML file."""
    summary: dict[str, Any]
    """The scores of the `learnt` and the `built_in` population under cross-validation,
    and whether it is `better`.
    """


def learn(
    case: CaseLike, out: Out = None, *, overwrite: bool = False, jobs: int | None = None, progress: Say | None = None
) -> Learnt:
    """Learn a population from the sizes of a cohort's scans, and test it against the built-in one.

    Parameters
    ----------
    case : path or mapping
        A cohort file, or its tables as a mapping. [cohort] names a table of scans, which may be a data frame, or a
        BIDS study. docs/cohorts.md has the columns.
    out : path, optional
        The TOML file to write, which serves as any case's model.population.
    overwrite : bool
        Whether to replace what feglio wrote in `out` before. Your own files there are kept.
    jobs : int, optional
        The number of worker processes. By default there is one for each core, or for each MPI rank.
    progress : callable, optional
        A function that gets each line of progress, such as `print`.

    Returns
    -------
    Learnt
        The file's text, and its scores under cross-validation.

    Raises
    ------
    InputError
        If the input cannot be used, or fewer than three patients have two scans.

    Examples
    --------
    >>> "radial_speed" in feglio.learn({"cohort": {"scans": "scans.csv"}}, jobs=1).text
    True
    """

    def work(workers: Workers) -> Learnt:
        if out is not None:
            require_free(Path(out), overwrite)
        histories, choice, faults = _read_histories(read_patients(case, log := Log()), workers, log)
        population, summary = _cross_validate(list_candidates(choice), histories, workers)
        summary |= {"faults": faults, "notes": log.notes, "warnings": log.warnings}
        heading = (
            f"A population for feglio, learnt from {len(histories)} patients and shrunk toward {summary['start']}."
        )
        result = Learnt(population.to_toml("\n".join([heading, *judge_population(summary)])), summary)
        if out is not None:
            write_file(result.text.encode(), Path(out), overwrite)
        return result

    return run_with_workers(work, jobs, progress)


def _read_histories(patients: list[Patient], workers: Workers, log: Log) -> tuple[dict[str, History], Any, list[Any]]:
    """Return the histories by name, the population that the cohort names, and the faults of those who are left out."""
    histories, faults, choice = {}, [], None
    for patient, outcome in zip(patients, read_each(patients, _read_history, workers)):
        if outcome.status != DONE:
            faults.append(patient.fault(outcome.status, outcome.cause))
        elif len(outcome.value[0].sizes) > 1:
            histories[patient.name], choice = outcome.value
        else:
            log.note(f"patient {patient.name}: has one scan, and teaches nothing")
    if len(histories) < FEWEST_PATIENTS:
        cause = f"; one is refused: {faults[0]['cause']}" if faults else "; add patients"
        raise InputError(
            f"learn: needs {FEWEST_PATIENTS} patients with two scans or more, and has {len(histories)}{cause}"
        )
    return histories, None if choice == NO_POPULATION else choice, faults


def _read_history(patient: Patient) -> tuple[History, Any]:
    case = patient.case()
    if not case.outline_days:
        return build_history(case), case.model.population
    from feglio.cases.preparation.prepared_case import prepare_case
    from feglio.cases.study.study import Study

    return Study(prepare_case(case)).history, case.model.population


def _cross_validate(
    populations: list[Population], histories: dict[str, History], workers: Workers
) -> tuple[Population, dict[str, Any]]:
    start, names = validation.choose_likeliest(populations, list(histories.values())), list(histories)
    folds = [names[first :: validation.FOLDS] for first in range(min(validation.FOLDS, len(names)))]
    tasks = [Task("all patients", partial(learn_population, start, list(histories.values())))]
    for number, unseen in enumerate(folds, start=1):
        tasks.append(Task(f"fold {number}", partial(validation.forecast_fold, start, histories, unseen)))
    for number, unseen in enumerate(folds, start=1):
        work = partial(validation.forecast_histories, populations, {name: histories[name] for name in unseen})
        tasks.append(Task(f"fold {number}, built in", work))
    population, *forecasts = (outcome.required() for outcome in workers.outcomes(tasks))
    own, built_in = (
        [row for rows in half for row in rows] for half in (forecasts[: len(folds)], forecasts[len(folds) :])
    )
    if not own:
        raise InputError("learn: surgery lies between every two scans, so nothing can be forecast; add later scans")
    return population, {"patients": len(names), "start": start.name} | validation.compare_forecasts(own, built_in)
