"""What a summary says of the response to treatment: from which day progression is counted, and when it comes."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from feglio.arrays import Array
from feglio.cases.case.schema import Case, Scheduled
from feglio.cases.case.treatments import Chemotherapy, Radiotherapy
from feglio.course.progression import Courses, Milestones, threshold_over

# RANO 2.0 takes its baseline about four weeks after radiotherapy, and wants any rise within twelve confirmed.
BASELINE_WAIT, FLARE = 28, 84  # days
ONE_REGIMEN = 56  # days: radiotherapy that starts so soon after surgery or a drug belongs with it
RESCANNED = 84  # days: a plan that starts so long after the last scan has a scan of its own before it
TRACE = 0.5  # of one usual dose: a drug that is given less in all sets no new baseline
NEXT_SCAN = 0.1  # the chance of progression by which another scan is due


@dataclass(frozen=True)
class Response:
    """A response holds the milestones from the baseline on, and those from the last scan on if the tumour has
    progressed already.
    """

    first: Milestones
    further: Milestones | None

    @classmethod
    def of(cls, case: Case, courses: Courses, dimension: int) -> "Response | None":
        """Judge the courses from the baseline of the running treatment, or else of the last, or else the first scan.

        A plan sets a new baseline, for the courses that no scan has shown to progress before it starts.
        """
        first_scan, last_scan = min(case.scan_days), max(case.scan_days)
        treatments = [item for item in case.treatments if not _is_a_trace(item)]
        begun = [item for item in treatments if item.days[0] < last_scan]
        running = [item for item in begun if item.days[-1] >= last_scan]
        plan = None if running else min((item.days[0] for item in treatments if item not in begun), default=None)

        def counted_from(start: float, *, is_treatment: bool) -> Milestones | None:
            since = _baseline(case, max(start, first_scan)) if is_treatment else start
            since = _after_pseudoprogression(case, courses, since, dimension)
            return Milestones.of(courses, since, last_scan, dimension) if since < courses.days[-1] else None

        planned = None if plan is None else counted_from(plan, is_treatment=True)

        def up_to_the_plan(found: Milestones | None) -> Milestones | None:
            if found is None or planned is None or plan is None:
                return found or planned
            scanned = np.interp(plan - last_scan, (ONE_REGIMEN, RESCANNED), (0, 1))
            return found.followed_by(planned, plan, float(scanned))

        start = (running or begun[-1:])[0].days[0] if begun else first_scan
        if (first := up_to_the_plan(counted_from(start, is_treatment=bool(begun)))) is None:
            return None
        has_progressed = first.day_of_chance(0.5) <= last_scan
        return cls(first, up_to_the_plan(counted_from(last_scan, is_treatment=False)) if has_progressed else None)

    @property
    def pending(self) -> Milestones:
        """Return the milestones of the progression that is still to come."""
        return self.further or self.first

    def summary(self, last_scan: float, followed_until: float) -> dict[str, Any]:
        """Return the summary's `response`."""
        found = self.first.summary(followed_until) | {"followed_until": followed_until}
        found["already_progressed"] = self.first.day_of_chance(0.5) <= last_scan
        found["threshold"] = round(self.pending.threshold, 3)
        if self.further:
            found["day_of_further_progression"] = self.further.summary(followed_until)["day_of_progression"]
        if self.pending.progression_days.size > 1:
            due = self.pending.day_of_chance(NEXT_SCAN)
            found["day_of_next_scan"] = math.ceil(due) if due <= followed_until else None
            days = self.pending.days
            grown = days[self.pending.chances(days) - self.pending.chances_by_noise(days) >= NEXT_SCAN]
            found["day_of_next_scan_by_growth"] = math.ceil(grown[0]) if grown.size else None
        return found

    def scored(self, case: Case, sizes: dict[float, float], day: float, dimension: int) -> dict[str, Any]:
        """Return the chance of the pending progression by a held-out day, and whether the scans' `sizes` show it."""
        since, days = self.pending.since, np.array(sorted(at for at in sizes if at <= day))
        if since > max(case.scan_days):  # the baseline is then the first held-out scan from that day on
            since = min(days[days >= since], default=day)
        if since >= day:
            return {}
        measured = _of_scans(days, np.array([sizes[at] for at in days]), since, dimension)
        chance = float(self.pending.chances(np.array(day)))
        return {"chance_of_progression": chance, "progressed": measured <= day}


def _is_a_trace(item: Scheduled) -> bool:
    return isinstance(item.entry, Chemotherapy) and item.entry.daily_dose * len(item.days) < TRACE


def _radiotherapy(case: Case) -> list[tuple[float, float]]:
    return [(item.days[0], item.days[-1]) for item in case.treatments if isinstance(item.entry, Radiotherapy)]


def _baseline(case: Case, start: float) -> float:
    """Return the day that a treatment's response counts from: with radiotherapy, that of the first scan after it."""
    since = start
    for first, last in _radiotherapy(case):
        if first <= start + ONE_REGIMEN:
            since = max(since, min((day for day in case.scan_days if day > last), default=last + BASELINE_WAIT))
    return since


def _of_scans(days: Array, sizes: Array, since: float, dimension: int) -> float:
    """Return the day on which these measured sizes reach progression."""
    found = Milestones.of(Courses.without_noise(days, sizes[:, None]), since, days[-1], dimension)
    return float(found.progression_days[0])


def _after_pseudoprogression(case: Case, courses: Courses, since: float, dimension: int) -> float:
    """Return the baseline's day, which moves to a scan whose rise around radiotherapy is not confirmed.

    The next scan confirms a rise if that has gone on by as much again.
    """
    known = np.isin(courses.days, case.scan_days)
    days, sizes = courses.days[known], np.median(courses.scanned[known], axis=1)
    if (
        since >= days[-1]
        or (risen := int(np.searchsorted(days, _of_scans(days, sizes, since, dimension)))) == days.size
    ):
        return since
    in_doubt = any(start <= days[risen] <= end + FLARE for start, end in _radiotherapy(case))
    is_confirmed = risen + 1 < days.size and sizes[risen + 1] >= threshold_over(sizes[risen], dimension)
    return float(days[risen]) if in_doubt and not is_confirmed else since
