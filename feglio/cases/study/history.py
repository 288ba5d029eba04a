"""A case as the course model sees it: a size for each scan, the doses, and the populations to draw from."""

import difflib
import itertools
import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from feglio.arrays import Array
from feglio.cases.case.schema import Case
from feglio.cases.case.treatments import Chemotherapy, Radiotherapy, Surgery
from feglio.course import population as populations
from feglio.course.history import RADIATION, SURE_SHRINKAGE, Exposure, History, Removal, Size
from feglio.course.population import OTHER_DRUG, SENSITIVITY, Population, Trait, name_drug_trait
from feglio.images.imaging.log import Log
from feglio.pde.model.rates import CHEMOSENSITIVITY, DAYS_A_YEAR, TREATMENT_RATES
from feglio.pde.model.size import UNIT_VOLUMES, equivalent_radius
from feglio.pde.model.treatment import uniform_exposure

if TYPE_CHECKING:
    from feglio.images.imaging.scans import Scan

# Each is about twice the most that those patients had: 2.7 Gy in a fraction, 12 cycles of the usual dose, and five
# years between two scans. None had over 60 Gy in all.
LARGEST_FRACTION, LARGEST_TOTAL, MOST_CYCLES, LARGEST_DOSE, FARTHEST_AHEAD = 5.5, 90.0, 24, 2.0, 10.0
CENTIMETRES = 10.0  # mm: a tumour that no scan finds wider was more likely measured in cm


def build_history(case: Case, outlines: Sequence["Scan"] = (), received: Mapping[str, Array] | None = None) -> History:
    """Return the case as the course model takes it.

    `outlines` are the case's images, and `received` has each dose map's Gy in the tumour's voxels.
    """
    dimension = outlines[0].grid.dimension if outlines else 3
    volumes = {scan.day: scan.size() for scan in outlines}
    volumes |= {case.day_of_entry(scan): UNIT_VOLUMES[3] * scan.size for scan in case.scan if scan.size is not None}
    sizes = [Size(day, equivalent_radius(volumes[day], dimension)) for day in sorted(case.scan_days)]
    removals = [Removal(days[0]) for _, entry, days in case.treatments if isinstance(entry, Surgery)]
    return History(tuple(sizes), tuple(list_doses(case, received or {})), tuple(removals), dimension)


def list_doses(case: Case, received: Mapping[str, Array]) -> list[Exposure]:
    """Return all doses in their order. `received` has each map's Gy in a tumour's voxels, or a row for each of many."""
    doses = []
    for key, entry, days in case.treatments:
        if isinstance(entry, Chemotherapy):
            doses += [Exposure(day, entry.agent, entry.daily_dose) for day in days]
        elif isinstance(entry, Radiotherapy):
            total = received.get(key, np.array([entry.total_dose]))
            exposure = uniform_exposure(total, entry.fractions, case.alpha_beta)
            doses += [Exposure(day, RADIATION, exposure) for day in days]
    return sorted(doses, key=lambda dose: (dose.day, dose.agent))


def choose_populations(case: Case, candidates: Sequence[Population] = ()) -> list[Population]:
    """Return the populations that the case may come from, or these, with each treatment's rate that it gives held."""
    found = []
    for population in candidates or populations.list_candidates(case.model.population):
        for name in case.model.given(*TREATMENT_RATES):
            drugs = [trait for trait in population.traits if trait.endswith(f".{SENSITIVITY}")]
            free = name in (case.fit.estimate or ())
            population = population.with_traits(
                {
                    trait: Trait(max(getattr(case.model, name), 1e-9), population.traits[trait].spread * free)
                    for trait in (drugs if name == CHEMOSENSITIVITY else [name])
                }
            )
        found.append(population)
    return found


def review_history(case: Case, history: History, known: Sequence[Population], log: Log) -> None:
    """Say what was understood of the sizes and the drugs, and warn of what no course explains."""
    log.note(f"model.population: {' or '.join(population.name for population in known)}")
    for number, scan in enumerate(case.scan, start=1):
        if scan.size is not None:
            log.note(f"scan[{number}]: {case.when(scan)}, a size of {scan.size:.3g} mL")
    if 0 < max((max(scan.diameter) for scan in case.scan if scan.diameter), default=0) < CENTIMETRES:
        log.warn(f"no diameter reaches {CENTIMETRES:g} mm; if they are in cm, give them in mm")
    if len(history.sizes) == 1 and not case.has_given_speed and case.map_days[-1] > history.last_day:
        log.warn("one scan shows no growth, so the forecast is the population's; a second scan would narrow its band")
    _review_drugs(case, known[0], log)
    _review_sizes(case, history, log)
    _review_extremes(case, history, log)


def _review_extremes(case: Case, history: History, log: Log) -> None:
    """Warn of a treatment or a forecast far beyond anything that the built-in populations were learnt from."""
    beyond = "is far outside what the population has seen, so the forecast is an extrapolation"
    for key, entry, days in case.treatments:
        if isinstance(entry, Radiotherapy):
            exposure = max(dose.amount for dose in history.doses if dose.agent == RADIATION and dose.day in days)
            fraction = case.alpha_beta / 2 * (math.sqrt(1 + 4 * exposure / case.alpha_beta) - 1)
            if fraction > LARGEST_FRACTION or fraction * len(days) > LARGEST_TOTAL:
                log.warn(f"{key}: {fraction:.3g} Gy in each of {len(days)} fractions {beyond}")
        elif isinstance(entry, Chemotherapy) and (entry.cycles > MOST_CYCLES or entry.dose > LARGEST_DOSE):
            log.warn(f"{key}: {entry.cycles} cycles at {entry.dose:g} times the usual dose {beyond}")
    if (years := (case.map_days[-1] - history.last_day) / DAYS_A_YEAR) > FARTHEST_AHEAD:
        log.warn(f"forecast: {years:.0f} years past the last scan {beyond}")


def _review_drugs(case: Case, population: Population, log: Log) -> None:
    drugs = sorted({name.rpartition(".")[0] for name in population.traits} - {"", OTHER_DRUG})
    for key, entry, _ in case.treatments:
        if isinstance(entry, Chemotherapy) and name_drug_trait(entry.agent, SENSITIVITY) not in population.traits:
            nearest = difflib.get_close_matches(entry.agent, drugs, 1, 0.7)
            log.warn(
                f'{key}.drug: the population does not know "{entry.agent}", so its effect has a wide prior and a dose '
                + (
                    f'is a day\'s; did you mean "{nearest[0]}"?'
                    if nearest
                    else f"is a day's; it knows {', '.join(drugs)}"
                )
            )


def _review_sizes(case: Case, history: History, log: Log) -> None:
    """Warn of sizes that vanish, or shrink untreated. Two images are compared voxel by voxel elsewhere."""
    for scan in history.sizes:
        if scan.radius == 0 and not (history.removals and case.scan[case.scan_number(scan.day) - 1].may_show_a_cavity):
            log.warn(
                f"scan[{case.scan_number(scan.day)}]: shows no tumour on day {scan.day}. A glioma leaves unseen "
                "cells, so the forecast allows for regrowth; if the scan was not measured, remove it"
            )
    largest = history.sizes[0]
    for earlier, later in itertools.pairwise(history.sizes):
        if history.doses and history.doses[0].day < later.day:
            break
        largest = max(largest, earlier, key=lambda scan: scan.radius)
        before, after = history.volume(largest.radius), history.volume(later.radius)
        if any(earlier.day <= each.day < later.day for each in history.removals):
            largest = later
        elif after < (1 - SURE_SHRINKAGE) * before and not {earlier.day, later.day} <= set(case.outline_days):
            log.warn(
                f"the tumour shrinks from {before:.3g} mL on day {largest.day} to {after:.3g} mL on day {later.day} "
                "with no treatment, which is taken for oedema or an error; look for treatment that the case lacks"
            )
            largest = later
