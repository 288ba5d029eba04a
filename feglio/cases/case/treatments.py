"""The tables of a treatment, and the days on which it acts."""

import itertools
import unicodedata
from typing import Annotated, Any, Self

from pydantic import Field, field_validator, model_validator

from feglio.cases.case.base import Attached, Dated
from feglio.cases.case.values import LONGEST_TIMELINE, Count, Image, Positive, Transform

HIGHEST_DOSE = 200.0  # Gy: over any course, and under any course in cGy
LEAST_FRACTION = 0.3  # Gy: under any fraction, and over one fraction mistaken for a course
TEMOZOLOMIDE = "temozolomide"
DOSED_BY_CYCLE = ("pcv", "lomustine")
OTHER_NAMES = dict.fromkeys(("tmz", "temodal", "temodar"), TEMOZOLOMIDE) | {"ccnu": "lomustine"}


class Planned(Dated, Attached):
    """A planned treatment's map may lie on a CT, which a `transform` or the registration of that `image` carries onto a
    scan.
    """

    transform: Transform = None
    image: Image = None

    @model_validator(mode="after")
    def _has_something_to_carry(self) -> Self:
        if (given := self.given("transform", "image")) and not set(self.given_images) - {"image"}:
            raise ValueError(f"{given[0]} carries a map onto a scan, and this table has none; remove it")
        return self


class Surgery(Planned):
    """[[surgery]]: it removes a cavity."""

    cavity: Image = None

    def offsets(self) -> list[float]:
        """Return the days from its start on which it acts."""
        return [0]

    def describe(self) -> str:
        return "surgery"


class Radiotherapy(Planned):
    """[[radiotherapy]]: equal fractions, whose sum is `total_dose` or the map `dose`, in Gy."""

    fractions: Annotated[Count, Field(le=200)]
    total_dose: Positive | None = None
    dose: Image = None
    fractions_a_day: Annotated[Count, Field(le=3)] | None = None

    @model_validator(mode="after")
    def _in_gray(self) -> Self:
        if (total := self.total_dose) is None:
            if self.dose is None:
                raise ValueError("has no dose; give total_dose in Gy, a dose map, or both")
        elif total > HIGHEST_DOSE:
            raise ValueError(f"total_dose {total:g} looks like cGy; give it in Gy, as {total / 100:g}")
        elif total / self.fractions < LEAST_FRACTION:
            raise ValueError(f"total_dose {total:g} looks like one fraction's; give the whole course's Gy")
        return self

    def offsets(self) -> list[float]:
        """Return the day of each fraction from the start, Monday to Friday.

        Without a date, the course starts on a Monday.
        """
        weekday = self.date.weekday() if self.date else 0
        working = (day for day in itertools.count() if day == 0 or (weekday + day) % 7 < 5)
        repeated = (day for day in working for _ in range(self.fractions_a_day or 1))
        return list(itertools.islice(repeated, self.fractions))

    def describe(self) -> str:
        dose = f"{self.total_dose:g} Gy" if self.total_dose else "a dose map"
        daily = f", {self.fractions_a_day} a day" * ((self.fractions_a_day or 1) > 1)
        return f"radiotherapy, {dose} in {self.fractions} fraction{'s' * (self.fractions > 1)}{daily}"


class Chemotherapy(Dated):
    """[[chemotherapy]]: a relative `dose` on each of the first `days_on` days of each cycle.

    For the drugs that are `DOSED_BY_CYCLE`, those days share one dose.
    """

    cycles: Annotated[Count, Field(le=1000)] = 1
    cycle_days: Count | None = None
    days_on: Annotated[Count, Field(le=3660)]
    dose: Positive = 1.0
    drug: Annotated[str, Field(max_length=100)] | None = None

    @model_validator(mode="before")
    @classmethod
    def _a_cycle_needs_no_days(cls, table: Any) -> Any:
        if (
            isinstance(table, dict)
            and table.get("days_on") is None
            and _normalise_drug(table.get("drug")) in DOSED_BY_CYCLE
        ):
            return table | {"days_on": 1}
        return table

    @field_validator("drug")
    @classmethod
    def _one_name(cls, drug: str) -> str:
        if not (name := _normalise_drug(drug)):
            raise ValueError('is empty; give a name such as "temozolomide", or remove the key')
        return name

    @property
    def agent(self) -> str:
        return self.drug or TEMOZOLOMIDE

    @property
    def daily_dose(self) -> float:
        return self.dose / self.days_on if self.drug in DOSED_BY_CYCLE else self.dose

    @model_validator(mode="after")
    def _cycles_fit(self) -> Self:
        if self.cycles > 1:
            self.require("cycles", "cycle_days")
        if self.cycle_days is not None and self.days_on > self.cycle_days:
            raise ValueError(f"days_on is {self.days_on}, more than the {self.cycle_days} cycle_days; correct one")
        if self.cycles * (self.cycle_days or 0) > LONGEST_TIMELINE:
            raise ValueError("its cycles last over a century; give cycle_days in days")
        if self.dose > 20:
            raise ValueError(f"dose {self.dose:g} looks like mg; it is relative, so give 1 for the usual dose")
        return self

    def offsets(self) -> list[float]:
        return [cycle * (self.cycle_days or 0) + day for cycle in range(self.cycles) for day in range(self.days_on)]

    def describe(self) -> str:
        doses = "" if self.drug in DOSED_BY_CYCLE else f"{self.cycles * self.days_on} doses in "
        return f"{self.drug or 'chemotherapy'}, {doses}{self.cycles} cycle{'s' * (self.cycles > 1)}"


def _normalise_drug(drug: Any) -> str:
    name = " ".join(unicodedata.normalize("NFKC", str(drug)).casefold().split()).rstrip(".")
    return OTHER_NAMES.get(name, name)


type Entry = Surgery | Radiotherapy | Chemotherapy
KINDS = ("surgery", "radiotherapy", "chemotherapy")
