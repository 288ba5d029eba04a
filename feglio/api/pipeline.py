"""The one way from a case to its result.

    record -+- outlines -> fit: K and the infiltration length ---+-> one tumour, by the PDE -> maps -> summary
            +- sizes ----> course: growth and loss in each step -+   corrected at each scan

Sizes alone take the lower branch only, and load no solver. A simulation, and a fit with no population, take the upper
one only, where the growth model then gives the sizes too.
"""

import contextlib
import time
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from feglio.api.arguments import Options
from feglio.api.output import Output, draw_failed_registration
from feglio.cases.case.schema import Case
from feglio.cases.study.history import choose_populations, review_history
from feglio.cases.study.sizes import SizeStudy
from feglio.course.hypotheses import list_hypotheses, steady_population
from feglio.course.population import SPEED, Population
from feglio.course.prognosis import Prognosis
from feglio.course.sampling import Posterior
from feglio.forecasts.names import DOSE, STRUCTURE_SET
from feglio.forecasts.prediction.run import Run
from feglio.output.report import diagnostics
from feglio.output.report.plausibility import reject_absurd_fit
from feglio.output.report.summary import summarise
from feglio.output.results.result import Result, stored_run_of
from feglio.pde.model.rates import DAYS_A_YEAR, SLOWEST_FRONT, implied_speed
from feglio.runtime.ranks import run_on_each_rank, run_on_root

if TYPE_CHECKING:
    from feglio.cases.study.study import Study
    from feglio.forecasts.prediction.maps import Maps
    from feglio.forecasts.prediction.tumour import Tumour

type StoredModel = dict[str, Any]
"""The contents of model.json: the growth model's fit if there is one, and the `course` with its populations."""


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
        if not isinstance(study, SizeStudy):
            study.push_anatomy()
        yield Run(study, output.comm, output.say, output.save, started)


def fit_model(run: Run[Any], checkpoint: dict[str, Any]) -> StoredModel:
    """Fit the growth model to the outlines that the rule chooses. The `checkpoint` is new, or an earlier run's."""
    study, case = run.study, run.study.case
    model: StoredModel = {"checkpoint": checkpoint}
    if case.outline_days:
        from feglio.api import growth_fit

        case.require_fittable()
        model = growth_fit.fit_growth_model(run, checkpoint) | {"lines_its_cavity": True}
    if case.has_population:
        populations = [population.to_json() for population in choose_populations(study.case)]
        model["course"] = {"populations": populations, "may_be_steady": True}
    return model


def predict(run: Run[Any], model: StoredModel | None) -> tuple[Result, "Maps | None"]:
    """Make the maps and the summary from a fitted model, or with none from the first scan and the given rates."""
    study, log = run.study, run.study.log
    maps, fitted, files = None, None, dict[str, bytes]()
    if isinstance(study, SizeStudy):
        assert model is not None
        prognosis: Prognosis | None = _sample_course(run, model["course"], study.case.model.front_speed)
    else:
        from feglio.forecasts.prediction.carrying import evolve
        from feglio.forecasts.prediction.maps import Maps

        tumour, prognosis = _describe_tumour(run, model)
        evolution, fitted = evolve(run, tumour, prognosis), tumour.fitted
        maps, prognosis = Maps(study, evolution, tumour), evolution.prognosis
        maps.add_displacements()
        diagnostics.warn_of_maps(study, evolution, log)
        if reference := study.prepared.reference:
            files = run_on_root(run.comm, lambda: maps.dicom_files(reference))
    summary = summarise(study, prognosis, maps, fitted, run.comm.size)
    if maps:
        from feglio.runtime.petsc import given_options

        summary["petsc_options"] = given_options()
    reject_absurd_fit(summary, study.case)
    diagnostics.warn_of_summary(summary, study.case, prognosis, log)
    summary |= {"seconds": run.seconds(), "notes": log.notes, "warnings": log.warnings}
    return Result(
        summary, maps.images() if maps else {}, model, study.case, *map(files.get, (STRUCTURE_SET, DOSE))
    ), maps


def _read_images(case: Case, output: Output, earlier: Result | None) -> "Study":
    from feglio.cases.preparation.prepared_case import PreparedCase, prepare_case
    from feglio.cases.study.study import Study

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

    return Study(run_on_root(output.comm, prepare), output.comm)


def _describe_tumour(run: "Run[Study]", model: StoredModel | None) -> tuple["Tumour", Prognosis | None]:
    """Return the tumour with every rate that its maps need, and any course that is to steer it."""
    from feglio.api.growth_fit import measure_speed
    from feglio.cases.study.selection import Selection
    from feglio.forecasts.prediction.tumour import Tumour
    from feglio.inverse.fitting.fitted import Fitted

    study, case = run.study, run.study.case
    if model is None:
        return Tumour(run, lines_its_cavity=not study.scans[0].visible.any()), None
    fitted = Fitted.from_json(model)
    if "course" not in model:
        return Tumour(run, fitted.with_rates(case.estimated, case.given_rates), None, model["lines_its_cavity"]), None
    selection = Selection.from_json(model["selection"], study)
    study.log.note(selection.describe())
    first, speed = selection.days[0], case.model.front_speed
    if case.informs_the_course and not speed:
        speed = measure_speed(run, fitted, first) if len(case.scan_days) == 1 else implied_speed(case.given_rates)
    prognosis = _sample_course(run, model["course"], speed)
    if len(selection.days) == 1 and not case.has_given_speed:
        # One outline fixes the rates' ratios, and no map needs more. They are reported at the course's speed.
        speeds = np.log(prognosis.posterior.trait(SPEED).clip(SLOWEST_FRONT * DAYS_A_YEAR), dtype=float)
        fitted = fitted.faster(
            float(np.exp(np.median(speeds))) / measure_speed(run, fitted, first), float(speeds.std())
        )
    return Tumour(run, fitted, first, model["lines_its_cavity"]), prognosis


def _sample_course(run: Run[Any], course: dict[str, Any], speed: float | None) -> Prognosis:
    """Weigh the stored populations by the sizes, and with them any `speed` that the case gives or implies."""
    case, history = run.study.case, run.study.history
    populations = [Population.from_json(each) for each in course["populations"]]
    review_history(case, history, populations, run.study.log)
    run.say(f"sampling courses through {len(history.sizes)} size{'s' * (len(history.sizes) > 1)}")
    # A case that names its population has said how far its scans can be trusted.
    if course["may_be_steady"] and not case.model.population:
        populations += choose_populations(case, [steady_population()])
    with run.solve():
        return Prognosis(Posterior(list_hypotheses(populations, history, speed), history), history, case.map_days[-1])
