"""The numbers of result.json. docs/outputs.md describes each."""

import math
from typing import TYPE_CHECKING, cast

import numpy as np

from feglio.cases.case.schema import Case
from feglio.cases.study.sizes import SizeStudy
from feglio.course.prognosis import Prognosis
from feglio.course.progression import Courses
from feglio.forecasts.prediction import volumes
from feglio.forecasts.scoring.sizes import score_size
from feglio.forecasts.summary import MeshRow, ScanRow, Summary
from feglio.output.report.response import Response
from feglio.output.report.traits import add_traits
from feglio.output.results.formats import FORMAT
from feglio.pde.model.observation import mean_terms_around
from feglio.pde.model.rates import (
    DAYS_A_YEAR,
    GROWTH_RATES,
    NINETY,
    PROLIFERATION,
    RANGES,
    Rates,
    front_slopes,
    front_speed,
    infiltration_length,
    mean_diffusivity,
)
from feglio.pde.model.size import UNIT_NAMES
from feglio.version import versions

if TYPE_CHECKING:
    from feglio.cases.study.study import Study
    from feglio.forecasts.prediction.evolution import Evolution
    from feglio.forecasts.prediction.maps import Maps
    from feglio.inverse.fitting.fitted import Fitted

FRONT_ERROR = 1 / 6  # the relative error in a fitted rate, over (cell width / infiltration length)^2
UNDETERMINED = 2.0  # the ratio of an interval's ends beyond which the data are said not to determine a rate


def summarise(
    study: "Study | SizeStudy", prognosis: Prognosis | None, maps: "Maps | None", fitted: "Fitted | None", ranks: int
) -> Summary:
    """Return the summary of a run. Sizes alone have no maps, and a simulation has neither a prognosis nor a fit."""
    case = study.case
    summary: Summary = {"format": FORMAT, "converged": True, "parameters": {}, "front": {}, "scans": _sizes(case)}
    if prognosis:
        summary |= {"intervals": {}, "correlations": {}, "from_prior": [], "speeds": {}}
    if maps:
        _add_maps(summary, maps, fitted, ranks)
    elif prognosis:
        summary |= {"days": volumes.row_days(case), "volume_unit": "mL"} | volumes.volumes_of_course(case, prognosis)
        if untreated := prognosis.without_further_treatment():
            summary["no_further_treatment"] = volumes.volumes_of_course(case, untreated)
    if prognosis:
        add_traits(summary, case, prognosis)
        scores = [score_size(*scan, summary, prognosis) for scan in study.held_out_sizes.items()]
        summary |= {"held_out": [*summary.get("held_out", ()), *scores]} if scores else {}
    if "intervals" in summary:
        wide = [name for name, (low, high) in summary["intervals"].items() if high > UNDETERMINED * low]
        summary["undetermined"] = wide
    if case.radiotherapy:
        summary["parameters"]["alpha_beta"] = case.alpha_beta
    _add_timeline(summary, case)
    if prognosis:
        _add_response(summary, case, prognosis.courses())
    elif maps and case.treatments:
        _add_response(summary, case, volumes.draws_of_growth_model(maps.evolution, summary["volume_curve"]))
    return summary | {"versions": versions()}


def _sizes(case: Case) -> list[ScanRow]:
    sizes = (scan for scan in case.scan if not scan.held_out)
    return [
        {"day": case.day_of_entry(scan), "observed_volume": scan.size, "outlines": []}
        for scan in sizes
        if scan.size is not None
    ]


def _add_maps(summary: Summary, maps: "Maps", fitted: "Fitted | None", ranks: int) -> None:
    from feglio.forecasts.scoring.outlines import score_fitted, score_held_out

    study, evolution, box = maps.study, maps.evolution, maps.box
    summary |= _summarise_fit(study.case, evolution, fitted) if fitted else _summarise_rates(evolution)
    summary["parameters"]["white_grey_ratio"] = study.case.model.white_grey_ratio
    summary |= {"margins": maps.margins.summary(), "days": study.days, "volume_unit": UNIT_NAMES[box.dimension]}
    summary |= maps.dosing.summary()
    summary["scans"] += [score_fitted(scan, maps) for scan in study.scans]
    summary |= volumes.volumes_of_maps(maps, evolution)
    if moved := maps.displacements:
        summary["mass_effect"] = moved.effect.summary
        summary["volumes"] = [
            row | moved.shift_of(row) if row["day"] in moved.pushes else row for row in summary["volumes"]
        ]
    if evolution.untreated:
        summary["no_further_treatment"] = volumes.volumes_of_maps(maps, evolution.untreated)
    if study.held_out:
        summary["held_out"] = [score_held_out(scan, maps, summary) for scan in study.held_out]
    if study.prepared.registration:
        summary["registration"] = study.prepared.registration
    if study.prepared.frames:
        summary["frames"] = study.prepared.frames
    summary["mesh"] = MeshRow(shape=list(box.shape), spacing=list(box.spacing), steps=evolution.steps, ranks=ranks)
    summary["filled_voxels"] = evolution.site.filled


def _add_timeline(summary: Summary, case: Case) -> None:
    """Put the scans in order with any dates that the case gives, and list the treatments."""
    for row in summary["scans"]:
        if date := case.scan[case.scan_number(row["day"]) - 1].date:
            row["date"] = str(date)
    summary["scans"].sort(key=lambda row: row["day"])
    summary.get("held_out", []).sort(key=lambda row: math.inf if row["day"] is None else row["day"])
    if case.treatments:
        summary["treatments"] = [
            {"kind": each.key.split("[")[0], "start": each.days[0], "end": each.days[-1], "text": each.entry.describe()}
            for each in case.treatments
        ]


def _add_response(summary: Summary, case: Case, courses: Courses) -> None:
    """Add the `response`, and give the volumes and the held-out scans the chance of progression."""
    dimension, curve = len(summary["mesh"]["shape"]) if "mesh" in summary else 3, summary["volume_curve"]
    if (response := Response.of(case, courses, dimension)) is None:
        return
    summary["response"] = response.summary(max(case.scan_days), float(courses.days[-1]))
    for name, milestones in (("progression", response.first), ("further_progression", response.further)):
        if milestones:
            curve[f"chance_of_{name}"] = chances = milestones.chances(np.array(curve["days"])).tolist()
            for row in summary["volumes"]:
                row[f"chance_of_{name}"] = chances[curve["days"].index(row["day"])]
    for row in summary["volumes"] if "course" in summary else ():
        row["chance_by_noise"] = float(response.pending.chances_by_noise(np.array(row["day"])))
    unseen = [row for row in summary.get("held_out", ()) if "observed_volume" in row and not row["interpolation"]]
    measured = {row["day"]: row["observed_volume"] for row in (*summary["scans"], *unseen)}
    for row in unseen:
        row |= response.scored(case, measured, row["day"], dimension)


def _summarise_rates(evolution: "Evolution", mean_terms: Rates | None = None) -> Summary:
    site, rates = evolution.site, evolution.rates
    diffusivity = mean_diffusivity(rates, mean_terms or mean_terms_around(site.medium, site.observations))
    speed, length = (law(rates[PROLIFERATION], diffusivity) for law in (front_speed, infiltration_length))
    front = {"front_speed": {"value": speed * DAYS_A_YEAR}, "infiltration_length": {"value": length}}
    names = GROWTH_RATES if evolution.prognosis else RANGES  # a course has its own rates for a treatment
    return {
        "parameters": {name: rates[name] for name in names if name in rates},
        "front": front,
        "speeds": {"wave_speed": front["front_speed"]},
    }


def _summarise_fit(case: Case, evolution: "Evolution", fitted: "Fitted") -> Summary:
    names, rates = fitted.unknowns.estimated, evolution.rates
    summary = _summarise_rates(evolution, fitted.unknowns.mean_terms) | cast(Summary, fitted.record)
    speed, length = summary["front"].values()
    mesh_error = min(FRONT_ERROR * (max(evolution.site.medium.box.spacing) / max(length["value"], 1e-3)) ** 2, 1)
    covariance = fitted.rate_covariance.reshape(len(names), len(names)) + mesh_error**2 * np.eye(len(names))
    deviations = np.sqrt(np.diag(covariance))

    def interval(value: float, deviation: float) -> list[float]:
        return [value * math.exp(side * NINETY * deviation) for side in (-1, 1)]

    for entry, slopes in (
        zip((speed, length), front_slopes(names, fitted.rates, fitted.unknowns.mean_terms)) if names else ()
    ):
        entry["interval"] = interval(entry["value"], math.sqrt(slopes @ covariance @ slopes))
    shown = {name: n for n, name in enumerate(names) if name in summary["parameters"]}
    intervals = {name: interval(rates[name], deviations[n]) for name, n in shown.items()}
    if len(case.scan_days) == 1:
        return _summarise_one_scan(summary, intervals, case)
    correlations = covariance / np.outer(deviations, deviations)
    informed = case.rate_names_before(max(case.scan_days))
    return summary | {
        "intervals": intervals,
        "from_prior": [name for name in shown if name not in informed],
        "correlations": {
            name: {other: float(correlations[n, m]) for other, m in shown.items()} for name, n in shown.items()
        },
    }


def _summarise_one_scan(summary: Summary, intervals: dict[str, list[float]], case: Case) -> Summary:
    """Summarise a fit to one scan, which fits no rate.

    Those of growth are `implied` by a clock and the length, and any other is its prior's.
    """
    timed = list(intervals) if case.has_time_scale else []
    from_prior = [name for name in timed if name not in GROWTH_RATES]
    if case.model.front_speed:
        summary["front"]["front_speed"] = summary["speeds"]["radial_speed"] = {"value": case.model.front_speed}
    elif not case.has_time_scale:
        del summary["front"]["front_speed"], summary["speeds"]["wave_speed"]
    return summary | {
        "parameters": {name: rate for name, rate in summary["parameters"].items() if timed or name not in intervals},
        "intervals": {name: intervals[name] for name in from_prior},
        "implied": [name for name in timed if name in GROWTH_RATES],
        "from_prior": from_prior,
        "correlations": {},
        "history": [{key: row[key] for key in row if key not in intervals} for row in summary["history"]],
    }
