"""Fit a study on a box that is large enough, with a checkpoint after every iteration."""

import contextlib
import math
from dataclasses import asdict, replace
from typing import Any

from feglio.cases.study.selection import is_treated_between, select_outlines
from feglio.cases.study.study import Outgrown, Study
from feglio.forecasts.prediction.run import Run
from feglio.inverse.fitting import schedule
from feglio.inverse.fitting.fitted import Fitted
from feglio.inverse.fitting.journal import Journal
from feglio.inverse.fitting.rounds import Rounds
from feglio.inverse.fitting.time_scale import measure_radial_speed, scale_to_speed
from feglio.inverse.problem import Problem
from feglio.inverse.settings import Settings
from feglio.inverse.unknowns.sampling import Sampler
from feglio.pde.model.rates import DAYS_A_YEAR, SLOWEST_FRONT, Rates
from feglio.pde.model.site import Site
from feglio.pde.model.treatment import Treatment

TOO_TIGHT = 1.4  # times the room that a tail was given: it then still falls 25-fold before the wall


def fit_growth_model(run: Run[Study], checkpoint: dict[str, Any]) -> dict[str, Any]:
    """Return the stored form of the fit: to the outlines that the rule chooses, or with no population to all scans."""
    study = run.study
    if not study.case.has_population:
        study.box(study.clearance(study.starting_rates(), study.days[-1] - study.scans[-1].day))  # will it fit?
        return calibrate(
            run, study if study.shows_tumour else study.part(study.case.outline_days), checkpoint
        ).to_json()
    selection = select_outlines(study)
    # Seeds stand for a tumour's whole past, so they need a record that is nothing but its untreated growth.
    whole = len(selection.days) == len(study.case.scan_days) and not study.case.model.population
    seeds = whole and not is_treated_between(study, -math.inf, selection.days[-1])
    # With one outline a date, nothing would check the tail that they give.
    seeds = seeds and any(scan.core.any() or scan.values is not None for scan in study.scans)
    return calibrate(run, study.part(selection.days), checkpoint, seeds=seeds).to_json() | {
        "selection": asdict(selection)
    }


def calibrate(run: Run[Study], study: Study, checkpoint: dict[str, Any], *, seeds: bool = True) -> Fitted:
    """Fit the growth model to the run's study, or to a part of it."""
    case, last_scan = study.case, study.scans[-1].day
    settings = Settings(**case.fit.model_dump(exclude={"estimate"}), time_step=case.mesh.time_step, seeds=seeds)
    rates = {name: rate for name, rate in study.starting_rates().items() if name in case.rate_names_before(last_scan)}
    estimated = [name for name in case.estimated if name in rates]
    journal = Journal.from_json(checkpoint.get("journal", {}))
    if journal.history:
        run.say(f"resuming after iterate {len(journal.history)}")

    def fit_on(site: Site, clearance: float) -> Fitted:
        def watch(worth_saving: bool) -> None:
            if worth_saving:
                checkpoint.update(clearance=clearance, journal=journal.to_json())
                run.save(checkpoint)
            run.say(_describe_iterate(journal.history[-1], estimated if site.shows_growth else []))

        def require_room(found: Rates) -> None:
            needed = study.clearance(found, 0)
            if needed > TOO_TIGHT * clearance and case.mesh.box is None:
                run.say("the tumour's tail reaches the wall: enlarging the box")
                raise Outgrown(needed)

        problem = Problem(study.near(site, clearance).treated_before(last_scan), rates, estimated, settings)
        run.say(f"fitting on {site.medium.box.describe()}")
        with contextlib.closing(Rounds(problem, run.spaces, journal, watch, require_room)) as rounds, run.solve():
            fitted = replace(schedule.fit(problem, rounds), checkpoint=checkpoint)
            has_speed = site.shows_growth or (case.has_given_speed and not case.model.front_speed)
            return fitted if has_speed else scale_to_speed(fitted, rounds.meshes, case.model.front_speed)

    clearance = checkpoint.get("clearance", study.clearance(study.starting_rates(), 0))
    return study.run_on_large_enough_box(clearance, fit_on)


def _describe_iterate(iterate: dict[str, Any], names: list[str]) -> str:
    rates = "".join(f", {name} {iterate[name]:.4g}" for name in names)
    mesh = " (coarse)" * iterate["cheap"]
    return f"{iterate['round']}{mesh} {iterate['iteration']}: cost {iterate['cost']:.1f}{rates}"


def measure_speed(run: Run[Study], fitted: Fitted, day: float) -> float:
    """Return how many mm a year the radius grows at the rates of a fit to that day's outline alone."""
    study = run.study.part([day])
    site = study.site(study.box(study.clearance(fitted.rates, 0)))
    sampler = Sampler(site, fitted.front or fitted.rates, fitted.unknowns.mean_terms, final=True)
    with run.spaces.for_maps([site.medium], Treatment(), fitted.front) as mesh, run.solve():
        speed = measure_radial_speed(fitted, site, mesh, sampler.at(mesh.space, fitted.unknowns))
    return max(speed, SLOWEST_FRONT * DAYS_A_YEAR / 10)
