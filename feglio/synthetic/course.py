"""Made-up courses of sizes. They are drawn by formula, and owe nothing to the course model."""

import csv
import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from feglio.pde.model.rates import DAYS_A_YEAR

SCAN_ERROR = 0.6  # mm of radius


@dataclass(frozen=True)
class MadeUpCourse:
    """In this course the radius grows, draws back from the first day of a drug, and grows again.

    The default is the demo's.
    """

    radius: float = 17.0
    speed: float = 2.2
    """In mm a year, as is the `later_speed`."""
    treated: float = 1150
    response: float = 900
    """The days for which it shrinks, by `retreat` mm in all."""
    retreat: float = 5.0
    later_speed: float = 2.8

    def volume(self, day: float, error: float = 0) -> float:
        """Return a day's volume in mL, with an error in the radius."""
        responding = min(max(day - self.treated, 0), self.response)
        radius = self.radius + error + self.speed * min(day, self.treated) / DAYS_A_YEAR
        radius -= self.retreat * math.sin(math.pi / 2 * responding / self.response)
        radius += self.later_speed * max(day - self.treated - self.response, 0) / DAYS_A_YEAR
        return 4e-3 / 3 * math.pi * radius**3


def made_up_cohort(patients: int, scans: int = 9) -> tuple[list[dict[str, Any]], list[dict[str, Any]]]:
    """Return the rows of a table of scans and of one of treatments. Two patients in three get a drug."""
    random, scan_rows, treatment_rows = np.random.default_rng(0), [], []
    for number in range(1, patients + 1):
        name, days = f"{number:03}", np.cumsum([0, *random.integers(150, 380, scans - 1)]).tolist()
        treated = days[scans // 2 - 1] + 20 if number % 3 else math.inf
        speed, later_speed = 2.2 * np.exp(0.4 * random.standard_normal(2))
        response, retreat = random.uniform(500, 1100), random.uniform(1, 7)
        course = MadeUpCourse(random.uniform(12, 22), speed, treated, response, retreat, later_speed)
        for day in days:
            volume = course.volume(day, SCAN_ERROR * random.standard_normal())
            scan_rows.append({"patient": name, "day": day, "volume": round(float(volume), 1)})
        if number % 3:
            drug = ("temozolomide", 12, 28, 5) if number % 3 == 1 else ("pcv", 6, 56, "")
            row = {"patient": name, "kind": "chemotherapy", "day": treated}
            treatment_rows.append(row | dict(zip(("drug", "cycles", "cycle_days", "days_on"), drug)))
    return scan_rows, treatment_rows


def write_cohort(folder: Path, patients: int, scans: int = 9) -> Path:
    """Return the cohort file of so many made-up patients, beside its tables."""
    folder.mkdir(parents=True, exist_ok=True)
    for name, rows in zip(("scans", "treatments"), made_up_cohort(patients, scans)):
        with (folder / f"{name}.csv").open("w", newline="") as file:
            table = csv.DictWriter(file, rows[0], lineterminator="\n")
            table.writeheader()
            table.writerows(rows)
    text = '[cohort]\nscans = "scans.csv"\ntreatments = "treatments.csv"\n\n[model]\npopulation = "low-grade"\n'
    (folder / "cohort.toml").write_text(text)
    return folder / "cohort.toml"
