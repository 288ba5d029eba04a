"""The one way from a case to its result.

    record -+- outlines -> fit of the growth model -> reach -+-> maps and chances -> summary
            +- sizes ----> sampled course -------------------+

Sizes alone take the lower branch only, and load no solver. A simulation, and a fit with no population, take the upper
one only, where the growth model then gives the sizes too.
"""

import contextlib
import time
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from feglio.api.arguments import Options
from feglio.api.output import Output, draw_failed_registration
from feglio.case.schema import Case
from feglio.course.population import SPEED, Population
from feglio.course.prognosis import Prognosis
from feglio.course.sampling import FittedGrowth, Posterior, centre_on_speed
from feglio.model.rates import DAYS_A_YEAR
from feglio.prediction.plausibility import reject_absurd_fit
from feglio.prediction.run import Run
from feglio.report import diagnostics
from feglio.report.summary import summarise
from feglio.results.result import Result, stored_run_of
from feglio.runtime.ranks import run_on_each_rank, run_on_root
from feglio.study.history import choose_populations, review_history
from feglio.study.sizes import SizeStudy

if TYPE_CHECKING:
    from feglio.inverse.fitting.fitted import Fitted
    from feglio.prediction.evolution import Evolution
    from feglio.prediction.maps import Maps
    from feglio.study.study import Study

type StoredModel = dict[str, Any]
"""This is the contents of model.json: the growth model's fit if there is one, and the `course` with its populations."""


@contextlib.contextmanager
def start_run(
    case: Case, output: Output, petsc_options: Options, case_file: object = None, earlier: Result | None = None
) -> Iterator[Run[Any]]:
    """Read the case's images, and store them before anything is solved. A forecast continues an `earlier` result."""
    started = time.perf_counter()
    study = (
        _read_images(case, output, earlier)
        if case.outline_days
        else run_on_each_rank(output.comm, lambda: SizeStudy(case))
    )
    output.store(study.case, case_file)
    with contextlib.ExitStack() as stack:
        if case.outline_days:
            from feglio.runtime.petsc import options, translate_petsc_errors

            stack.enter_context(options(petsc_options or {}))
            stack.enter_context(translate_petsc_errors())
        yield Run(study, output.comm, output.say, output.save, started)


def fit_model(run: Run[Any], checkpoint: dict[str, Any]) -> StoredModel:
    """Fit the growth model to the outlines that the rule chooses. The `checkpoint` is new, or an earlier run's."""
    study, case = run.study, run.study.case
    model: StoredModel = {"checkpoint": checkpoint}
    if case.outline_days:
        from feglio.api import growth_fit

        case.require_fittable()
        model = growth_fit.fit_growth_model(run, checkpoint)
    if case.has_population:
        model["course"] = {"populations": [population.to_json() for population in choose_populations(study.case)]}
    return model


def predict(run: Run[Any], model: StoredModel | None) -> tuple[Result, "Maps | None"]:
    """Make the maps and the summary from a fitted model, or with none from the first scan and the given rates."""
    study, log = run.study, run.study.log
    populations = [Population.from_json(each) for each in (model or {}).get("course", {}).get("populations", ())]
    maps = fitted = structure_set = None
    if isinstance(study, SizeStudy):
        prognosis: Prognosis | None = _sample_course(run, populations, known_speed=study.case.model.front_speed)
    else:
        from feglio.prediction.maps import Maps

        evolution, fitted = _evolve(run, model, populations)
        maps, prognosis = run_on_each_rank(run.comm, lambda: Maps(study, evolution, fitted)), evolution.prognosis
        if reference := study.prepared.reference:
            structure_set = run_on_root(run.comm, lambda: maps.structure_set(reference))
        diagnostics.warn_of_scans(evolution.site, log)
    summary = summarise(study, prognosis, maps, fitted, run.comm.size)
    if maps:
        from feglio.runtime.petsc import given_options

        summary["petsc_options"] = given_options()
    reject_absurd_fit(summary, study.case)
    diagnostics.warn_of_summary(summary, study.case, prognosis, log)
    summary |= {"seconds": run.seconds(), "notes": log.notes, "warnings": log.warnings}
    return Result(summary, maps.images() if maps else {}, model, study.case, structure_set), maps


def _read_images(case: Case, output: Output, earlier: Result | None) -> "Study":
    from feglio.preparation.prepared_case import PreparedCase, prepare_case
    from feglio.runtime.petsc import MPI
    from feglio.study.limits import Ranks
    from feglio.study.study import Study

    comm = output.comm
    machines = comm.allgather(MPI.Get_processor_name())
    if case.registration and earlier is None:
        output.say("reading and registering the images")
    elif case.anatomy and case.anatomy.image is not None:
        output.say("finding the brain in anatomy.image")

    def prepare() -> PreparedCase:
        with draw_failed_registration(output.destination.folder if output.destination else None):
            return (
                prepare_case(case, earlier.summary, stored_run_of(earlier).structure_set)
                if earlier
                else prepare_case(case)
            )

    ready = run_on_root(comm, prepare)
    return run_on_each_rank(comm, lambda: Study(ready, Ranks(comm.size, machines.count(machines[comm.rank]))))


def _evolve(
    run: "Run[Study]", model: StoredModel | None, populations: Sequence[Population]
) -> tuple["Evolution", "Fitted | None"]:
    """Return the tumour on all days, and the growth model with every rate that this needed."""
    from feglio.inverse.fitting.fitted import Fitted
    from feglio.prediction.course_maps import follow_course
    from feglio.prediction.outline_maps import map_outlines
    from feglio.prediction.pde_forecast import forecast_with_pde
    from feglio.prediction.selection import Selection
    from feglio.prediction.simulation import simulate_first_scan

    case = run.study.case
    if model is None:
        return simulate_first_scan(run), None
    fitted = Fitted.from_json(model)
    if not populations:
        fitted = fitted.with_rates(case.estimated, case.given_rates)
        return forecast_with_pde(run, fitted), fitted
    selection = Selection.from_json(model["selection"], run.study)
    run.study.log.note(selection.describe())
    outlines = map_outlines(run, fitted, selection.days)
    if len(case.scan_days) == 1 and case.has_given_speed:
        prognosis = _sample_course(run, populations, known_speed=case.model.front_speed or outlines.arrival.speed)
    else:
        prognosis = _sample_course(run, populations, outlines.growth)
    if len(selection.days) == 1 and not case.has_given_speed:  # The course then sets the growth model's speed.
        speeds = np.log(prognosis.posterior.trait(SPEED).clip(1 / DAYS_A_YEAR), dtype=float)
        fitted = fitted.faster(float(np.exp(np.median(speeds))) / outlines.arrival.speed, float(speeds.std()))
    return follow_course(run, fitted, outlines, prognosis), fitted


def _sample_course(
    run: Run[Any],
    populations: Sequence[Population],
    growth: FittedGrowth | None = None,
    known_speed: float | None = None,
) -> Prognosis:
    """Weigh the populations by the sizes, and by any `growth` of the outlines. A known speed is the tumour's own."""
    case, history = run.study.case, run.study.history
    review_history(case, history, populations, run.study.log)
    run.say(f"sampling courses through {len(history.sizes)} size{'s' * (len(history.sizes) > 1)}")
    if known_speed:
        populations = [centre_on_speed(each, known_speed, history) for each in populations]
    with run.solve():
        return Prognosis(Posterior(populations, history, growth), history, case.map_days[-1])
