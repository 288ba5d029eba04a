"""Warnings about scans that the model cannot explain, and fits that should not be trusted."""

import itertools
from typing import TYPE_CHECKING

import numpy as np

from feglio.arrays import bounding_window
from feglio.cases.case.schema import Case
from feglio.cases.case.values import NO_POPULATION
from feglio.course.prognosis import Prognosis
from feglio.forecasts.summary import Summary
from feglio.images.imaging.log import Log
from feglio.images.imaging.shifts import apparent_shift
from feglio.output.figures import words
from feglio.pde.model.observation import LEAST_CORE, RETREAT, SHRINKAGE, Observation
from feglio.pde.model.rates import MOSTLY_PRIOR, RANGES, TREATMENT_RATES, implied_speed
from feglio.pde.model.site import Site

if TYPE_CHECKING:
    from feglio.cases.study.study import Study
    from feglio.forecasts.prediction.evolution import Evolution

OUTGROWN = 1.2  # times an outline's volume: two scans of one tumour seldom differ by more
LIKELY_TRANSFORMED = 0.25  # a chance that a clinician would want to hear of
POOR_DICE = 0.7  # two readers of one glioma agree better
WEAK_UPTAKE = 0.2  # a correlation: it explains under a twentieth of the uptake's variance


def warn_of_maps(study: "Study", evolution: "Evolution", log: Log) -> None:
    """Warn of whatever the maps had to assume of the scans, or could not take from them."""
    case, site, first = study.case, evolution.site, study.scans[0]
    if not evolution.probability and (first.measured is None or not first.measured.all()):
        log.warn(
            f"{first.source}: shows no invisible tail, so the simulation starts from the front that its rates imply; "
            "fit it to learn the tail from the scans"
        )
    warn_of_scans(site, log)
    last = site.observations[-1]
    if evolution.prognosis:
        history = evolution.prognosis.history
        outline, latest = (history.volume(radius) for radius in (study.scans[-1].radius(), history.sizes[-1].radius))
        if latest > OUTGROWN * outline:
            log.warn(
                f"the targets are drawn around the outline of day {last.day}, of {outline:.3g} mL, which the "
                f"{latest:.3g} mL of day {history.last_day} have outgrown; give that scan's outline"
            )
    if case.has_given_length and len(last.levels) > 1 and last.day in evolution.expected:
        box, (outer, *_, inner) = site.medium.box, last.levels
        seen = box.radius(last.visible) - box.radius(last.levels[inner] >= 0.5)
        own = box.radius(evolution.expected[last.day] >= outer) - box.radius(evolution.expected[last.day] >= inner)
        if (last.levels[inner] >= 0.5).any() and (
            not last.shows_steepness(site.medium.brain > 0) or max(seen, own) > 2 * min(seen, own)
        ):
            log.warn(
                f"the core of day {last.day} disagrees with the infiltration length of the given rates, which sets the "
                "invisible margin all the same; remove model.white_diffusivity to fit the length to the core"
            )


def warn_of_scans(site: Site, log: Log) -> None:
    """Warn of scans that look out of register, or shrink untreated."""
    for earlier, later in itertools.pairwise(site.observations):
        comparable = [level for level in earlier.levels if level >= later.threshold]
        _warn_of_shift(earlier, later, site, log)
        is_operated = site.treatment.stage(earlier.day) < site.treatment.stage(later.day)
        if not comparable or is_operated or site.treatment.before(later.day).regimens:
            continue
        both = earlier.known & later.known & (site.medium_on(later.day).brain > 0)
        before = (earlier.levels[min(comparable)] >= 0.5) & both
        after = later.visible & both
        lost = int((before & ~after).sum()) / max(int(before.sum()), 1)
        if after.sum() < (1 - SHRINKAGE) * before.sum() or lost > RETREAT:
            log.warn(
                f"the tumour shrinks from day {earlier.day} to day {later.day}: {lost:.0%} of it is no longer seen. "
                "Growth cannot explain shrinkage without radiotherapy or a drug; "
                "look for treatment that the case lacks, "
                "for scans that are not registered, or for "
                "necrosis that was left as a hole in the outline"
            )


def _warn_of_shift(earlier: Observation, later: Observation, site: Site, log: Log) -> None:
    both = earlier.known & later.known & ~((site.medium.brain > 0) & (site.medium_on(later.day).brain == 0))
    masks = [scan.visible & both for scan in (earlier, later)]
    if not all(mask.any() for mask in masks):
        return
    window = bounding_window(masks[0] | masks[1])
    if shift := apparent_shift(masks[0][window], masks[1][window], np.array(site.medium.box.spacing)):
        log.warn(
            f"the scans of days {earlier.day} and {later.day} look shifted against each other, by {shift:.0f} mm or "
            "more; register them, or give each its image and set registration.scans = true"
        )


def warn_of_summary(summary: Summary, case: Case, prognosis: Prognosis | None, log: Log) -> None:
    """Warn of whatever in a run's summary deserves a second look."""
    if "mesh" in summary:
        _warn_of_growth_model(summary, case, log)
    _warn_of_timeline(summary, log)
    if prognosis:
        _warn_of_course(summary, case, prognosis, log)
    elif case.model.population not in (None, NO_POPULATION):
        log.warn(
            "model.population: is not used, since only a fit to outlines or sizes with an unknown rate draws on one; "
            "the growth model's own volumes and narrow bands are the forecast"
        )


def _warn_of_course(summary: Summary, case: Case, prognosis: Prognosis, log: Log) -> None:
    """Warn of scans that the course takes for gross errors, and of a tumour that seems to have transformed."""
    for scan in (scan for scan in prognosis.strays() if scan.radius):
        log.warn(
            f"scan[{case.scan_number(scan.day)}]: its {prognosis.history.volume(scan.radius):.3g} lies far from the "
            f"{prognosis.volume(scan.day):.3g} that the other scans suggest for day {scan.day}, and counts for little; "
            "check its size and its date"
        )
    if case.informs_the_course and prognosis.posterior.weight(lambda each: each.is_given) < 0.5:
        given = " and ".join(f"model.{name}" for name in case.fixed_growth)
        log.warn(
            f"{given}: at a usual infiltration length that is a growth of {implied_speed(case.given_rates):.2g} mm a "
            "year, which the scans contradict; they set the forecast, and the given rate only the invisible margin. "
            'Remove it, or set model.population = "none" to forecast with it'
        )
    if (chance := summary["course"]["chance_of_transformation"]) > LIKELY_TRANSFORMED:
        log.warn(
            f"the tumour seems to have transformed (chance {words.format_chance(chance)}): it now grows like an "
            "untreated glioblastoma, and is forecast so; if oedema or outlining explains the rise, correct the scans"
        )


def _warn_of_growth_model(summary: Summary, case: Case, log: Log) -> None:
    """Warn of a fit that failed, rates that are not determined, and scans that are poorly explained."""
    if not summary["converged"]:
        cause = summary.get("failure_cause") or "fit it again"
        log.warnings.insert(0, f"the fit did not converge ({summary['failure']}), so this is its last iterate: {cause}")
    length = summary["front"]["infiltration_length"]["value"]
    spacing = max(summary["mesh"]["spacing"])
    if 0 < length < spacing and len(summary["days"]) > 1:  # with one day, no front moves over the mesh
        log.warn(
            f"the mesh is too coarse for the front: cells of {spacing:.2g} mm against an infiltration length of "
            f"{length:.2g} mm do not resolve it; set mesh.resolution to {0.7 * length:.2g} or less"
        )
    sampled = TREATMENT_RATES if "course" in summary else ()  # their bands say all that there is to say
    for name in (name for name in summary.get("intervals", ()) if name not in sampled):
        value, known = summary["parameters"][name], RANGES[name]
        if not 1.05 * known.lowest < value < known.highest / 1.05:
            log.warn(
                f"{name} sits on its bound, at {value:.3g} {known.unit}; the scans ask for a value beyond any glioma's"
            )
    for name in summary.get("undetermined", ()):
        if name not in (*sampled, *summary["from_prior"]):
            log.warn(f"the data do not determine {name}: {_span(summary['intervals'][name])}")
    if summary.get("length_from_prior", 0) > MOSTLY_PRIOR:
        log.warn(
            "the scans hardly fix the infiltration length, so the physiological prior sets it, and with it the width "
            "of the invisible margin; read that with its band"
        )
    for scan in summary["scans"] if "intervals" in summary else ():
        if (correlation := scan.get("pet", {}).get("correlation", 1)) < WEAK_UPTAKE:
            log.warn(
                f"the PET of day {scan['day']} hardly rises with the concentration (correlation {correlation:.2f}), "
                "so it counts for little; check its registration"
            )
        for outline in scan["outlines"]:
            before, after = outline.get("dice_expected", outline["dice"]), outline["dice"]
            what = f"the outline at {outline['level']:g} of day {scan['day']}"
            if max(outline["observed_volume"], outline["model_volume"]) <= LEAST_CORE * scan["observed_volume"]:
                continue
            if after < POOR_DICE:
                log.warn(f"the model fits {what} poorly (Dice {after:.2f})")
            elif before < POOR_DICE and len(case.outline_days) > 1:
                log.warn(
                    f"growth alone explains {what} poorly (Dice {before:.2f}), and the scan has corrected the map "
                    f"(Dice {after:.2f})"
                )


def _warn_of_timeline(summary: Summary, log: Log) -> None:
    """Warn of a held-out scan that is no forecast, and of a treatment whose effect no scan or forecast shows."""
    for row in summary.get("held_out", ()):
        if row["day"] is not None and row["day"] < summary["scans"][-1]["day"]:
            log.warn(
                f"the held-out scan of day {row['day']} lies before a fitted one, so its scores are an interpolation's "
                "and no forecast's, and the targets have seen a later tumour; hold out every later scan too"
            )
    for name in summary.get("from_prior", ()):
        span = _span(summary["intervals"].get(name) or summary["course"]["traits"][name]["interval"])
        log.warn(f"no scan shows what the treatment did, so {name} is its prior's: {span}")
    for item in summary.get("treatments", ()):
        if item["start"] >= summary["days"][-1]:
            log.warn(
                f"{item['text']} starts on day {item['start']}, and no later day is asked for; forecast further ahead"
            )


def _span(interval: list[float]) -> str:
    return f"its 90% interval spans a factor of {interval[1] / interval[0]:.1f}"
