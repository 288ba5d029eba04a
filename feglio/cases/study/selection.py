"""The rule that chooses, before anything is solved, the outlines that the growth model is fitted to.

Constant rates explain neither years of follow-up nor a response to treatment. The fit therefore takes the latest few
outlines between which the tumour simply grew. The course of sizes accounts for all the rest.
"""

import itertools
from dataclasses import dataclass
from typing import Any

import numpy as np

from feglio.cases.study.study import Study
from feglio.images.imaging.resample import resample
from feglio.images.imaging.scans import Scan
from feglio.images.imaging.volume import Volume
from feglio.pde.model.observation import RETREAT

MOST_OUTLINES = 3  # two steps show a trend, and a fit's cost grows with each
CLEAR_GROWTH = 1.5  # outline errors: two outlines that each err by one differ by less, so more is growth


@dataclass(frozen=True)
class Selection:
    """A selection holds the `days` of the outlines that are fitted, and the `reason` for those."""

    days: list[float]
    reason: str

    @classmethod
    def from_json(cls, stored: dict[str, Any], study: Study) -> "Selection":
        """Read a stored one. A fit of format 3 may have gone through a treatment, and then serves up to that."""
        days = [day for day in stored["days"] if not is_treated_between(study, stored["days"][0], day)]
        return cls(days, stored.get("reason", "the stored fit began there"))

    def describe(self) -> str:
        many = "s" * (len(self.days) > 1)
        return (
            f"model: growth is fitted to the outline{many} of day{many} {', '.join(map(str, self.days))}: {self.reason}"
        )


def select_outlines(study: Study) -> Selection:
    """Return the latest run of outlines that grew clearly with no treatment between them, or else the last alone."""
    shown = [scan for scan in study.scans if scan.visible.any()]
    if not shown:
        return Selection(
            [study.scans[0].day], "no scan shows tumour, so its cavity stands for the one that was removed"
        )
    runs = [shown[:1]]
    for earlier, later in itertools.pairwise(shown):
        if is_treated_between(study, earlier.day, later.day) or _draws_back(earlier, later):
            runs.append([])
        runs[-1].append(later)
    for run in (run[-MOST_OUTLINES:] for run in reversed(runs)):
        # Outlines of different levels cannot be compared by their size, and are left to the fit.
        unlike = len({min(scan.levels) for scan in run}) > 1
        if unlike or run[-1].radius() - run[0].radius() >= CLEAR_GROWTH * study.case.fit.outline_error:
            reason = "they are the latest that grew clearly with no treatment between them"
            return Selection([scan.day for scan in run], reason)
    reason = "no two grew clearly with no treatment between them" if len(shown) > 1 else "it is the only one"
    return Selection([shown[-1].day], reason)


def is_treated_between(study: Study, first: float, last: float) -> bool:
    """Return whether any treatment acts after a scan on the `first` day, and before one on the `last`."""
    return any(first <= day < last for item in study.case.treatments for day in item.days)


def _draws_back(earlier: Scan, later: Scan) -> bool:
    """Return whether the later outline is the smaller, or has lost much of the earlier, as growth never does."""
    if min(later.levels) > min(earlier.levels):
        return False
    before = Volume(earlier.visible, earlier.grid).part(earlier.window)
    lost = (later.known_on(before.grid) - resample(Volume(later.visible, later.grid), before.grid))[before.values]
    return later.size() < earlier.size() or bool(np.mean(lost) > RETREAT)
