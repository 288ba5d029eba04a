"""A whole case, and the rules between its tables. docs/case-file.md describes every key."""

import datetime
import math
from pathlib import Path
from typing import Annotated, Any, NamedTuple, Self

import numpy as np
from pydantic import Field, model_validator

from feglio.arrays import Array
from feglio.cases.case.base import TABLES, Attached, Dated, Table
from feglio.cases.case.tables import (
    Anatomy,
    Dti,
    FitTable,
    ForecastTable,
    MarginsTable,
    MassEffectTable,
    MeshTable,
    ModelTable,
    Organ,
    OutputTable,
    Prescription,
    Registration,
    ScanEntry,
)
from feglio.cases.case.treatments import KINDS, Chemotherapy, Entry, Radiotherapy, Surgery
from feglio.cases.case.values import NO_POPULATION, OneOrMany
from feglio.errors import InputError
from feglio.pde.model.rates import (
    CHEMOSENSITIVITY,
    CLEARANCE_TIME,
    FIBRE,
    GROWTH_RATES,
    ISOTROPIC,
    PROLIFERATION,
    RADIOSENSITIVITY,
    RANGES,
    TREATMENT_RATES,
    WHITE,
    Rates,
)
from feglio.pde.model.treatment import ALPHA_BETA

MOST_SCANS = 500
MOST_FORECAST_DAYS = 5000  # one a day for longer than any forecast can be trusted


class Plan(Table):
    """A plan holds tables of treatment."""

    surgery: Annotated[list[Surgery] | None, OneOrMany] = None
    radiotherapy: Annotated[list[Radiotherapy] | None, OneOrMany] = None
    chemotherapy: Annotated[list[Chemotherapy] | None, OneOrMany] = None

    @property
    def entries(self) -> dict[str, Entry]:
        """Return the treatments by their keys, as in surgery[1]."""
        return {f"{kind}[{n}]": entry for kind in KINDS for n, entry in enumerate(getattr(self, kind) or (), start=1)}


class Scheduled(NamedTuple):
    """A scheduled treatment is its table, with the days on which it acts."""

    key: str
    entry: Entry
    days: tuple[float, ...]

    def describe(self) -> str:
        last = f" to day {self.days[-1]}" * (len(self.days) > 1)
        return f"{self.key}: {self.entry.describe()}, {'from' if last else 'on'} day {self.days[0]}{last}"


class Case(Plan):
    """A case is all the tables of one patient, which agree with each other.

    With dates, day 0 is that of the earliest scan.
    """

    anatomy: Anatomy | None = None
    dti: Dti | None = None
    registration: Registration | None = None
    model: ModelTable = ModelTable()
    fit: FitTable = FitTable()
    mesh: MeshTable = MeshTable()
    scan: Annotated[list[ScanEntry], OneOrMany, Field(min_length=1)]
    forecast: ForecastTable = ForecastTable()
    margins: MarginsTable = MarginsTable()
    organ: Annotated[list[Organ] | None, OneOrMany] = None
    prescription: Prescription | None = None
    mass_effect: MassEffectTable | None = None
    output: OutputTable = OutputTable()

    @model_validator(mode="after")
    def _timeline(self) -> Self:
        if len(self.scan) > MOST_SCANS:
            raise ValueError(f"scan[{MOST_SCANS + 1}]: is past the limit of {MOST_SCANS} scans a patient; give fewer")
        kinds = {n: bool(scan.date) for n, scan in enumerate(self.scan, start=1) if not scan.is_undated}
        if len(self.scan) - len(kinds) > 1:
            raise ValueError("scan: several held-out scans have no day or date; give one to all of them but the last")
        if len(set(kinds.values())) > 1:
            odd = next(n for n, kind in kinds.items() if kind != kinds[min(kinds)])
            raise ValueError(
                f"scan[{odd}]: some have a day and some a date, which cannot be compared; give all the same kind"
            )
        for key, entry in self.entries.items():
            self.require_same_calendar(key, entry)
        if self.forecast.dates and self.first_date is None:
            raise ValueError("forecast.dates: the scans have no dates to count from; give forecast.days")
        days = [self.day_of_entry(scan) for scan in self.scan]
        if self.scan[days.index(min(days))].held_out:
            raise ValueError(
                f"scan[{days.index(min(days)) + 1}].held_out: it is the earliest scan, and nothing can be forecast for "
                "it; hold out a later one"
            )
        for later, day in enumerate(days):
            if (earlier := days.index(day)) < later:
                when = f"the date {self.scan[later].date}" if self.first_date else f"day {day}"
                raise ValueError(f"scan[{earlier + 1}] and scan[{later + 1}] are both on {when}; keep one scan a day")
        if (count := len(self.forecast_days)) > MOST_FORECAST_DAYS:
            raise ValueError(
                f"forecast: {count:,} days are past the limit of {MOST_FORECAST_DAYS:,}; ask for fewer. "
                "The result's volume_curve has the volumes between them"
            )
        if self.forecast_days and self.forecast_days[0] < min(days):
            raise ValueError(
                f"forecast: day {self.forecast_days[0]} is before the first scan; ask for day {min(days)} or later"
            )
        return self

    @model_validator(mode="after")
    def _sizes(self) -> Self:
        if self.outline_days and self.anatomy is None:
            raise ValueError(
                'anatomy is missing; add it, as in [anatomy] with atlas = "icbm152". Sizes alone need none'
            )
        if key := self.first_size_key:
            if self.model.population == NO_POPULATION:
                raise ValueError(f'{key}: a size needs a population, and model.population is "none"; remove that')
            if self.fit.formulation == "paper":
                raise ValueError(f'fit.formulation = "paper" fits concentrations, and {key} is a size; remove the key')
        if not self.outline_days and (needy := self.keys_that_need_a_map):
            raise ValueError(
                f"{needy[0]}: needs a map, and sizes alone give none; remove it, or add a scan with an outline"
            )
        return self

    @model_validator(mode="after")
    def _rates(self) -> Self:
        if not self.outline_days:
            return self
        for name, needs in ((FIBRE, "a [dti] table"), (ISOTROPIC, 'dti.weighting = "von-mises"')):
            if name not in self.rate_names and (getattr(self.model, name) or name in (self.fit.estimate or ())):
                key = f"model.{name}" if getattr(self.model, name) else f"fit.estimate: {name}"
                raise ValueError(f"{key} has no effect without {needs}; add that, or remove it")
        for name in set(TREATMENT_RATES) & set(self.fit.estimate or ()) - set(self.rate_names):
            raise ValueError(f"fit.estimate: {name} has no effect without a treatment that needs it; remove it")
        for name in self.rate_names:
            if name not in self.given_rates and name not in self.estimated:
                raise ValueError(f"model.{name} is missing; give it in {RANGES[name].unit}, or add it to fit.estimate")
        if self.fit.formulation == "paper" and any(scan.segmentation is not None for scan in self.scan):
            raise ValueError('fit.formulation = "paper" fits concentrations, not segmentations; remove the key')
        if self.fit.formulation == "paper" and any(scan.pet is not None for scan in self.scan):
            raise ValueError('fit.formulation = "paper" fits concentrations, not PET; remove the key')
        return self

    @model_validator(mode="after")
    def _organs_differ(self) -> Self:
        names = [organ.name for organ in self.organs.values()]
        for number, name in enumerate(names):
            if name in names[:number]:
                raise ValueError(f'organ[{number + 1}].name: "{name}" is that of another organ; give each its own')
        return self

    @model_validator(mode="after")
    def _one_source_of_speed(self) -> Self:
        if self.model.front_speed and len(self.scan_days) > 1:
            raise ValueError("model.front_speed: serves one scan, and two or more show the speed themselves; remove it")
        if self.model.front_speed and (fixed := self.fixed_growth):
            raise ValueError(f"model.front_speed and model.{fixed[0]} both set the speed of growth; keep one of them")
        return self

    @model_validator(mode="after")
    def _can_be_aligned(self) -> Self:
        for key, table in self.attached.items():
            if (table.scan or 1) > len(self.scan):
                raise ValueError(f"{key}.scan: there is no scan[{table.scan}]; count the [[scan]] tables from 1")
            if table.scan and table.scan not in self.outlines:
                raise ValueError(
                    f"{key}.scan: scan[{table.scan}] is a size, and has no place; name one with an outline"
                )
        if self.anatomy is None or not self.outline_days:
            return self
        if isinstance(self.scan[self.first_scan - 1].transform, list):
            raise ValueError(f"scan[{self.first_scan}].transform: the others move onto the first scan; remove it")
        wanted = self.registration or Registration()
        if wanted.atlas and not self.anatomy.atlas:
            raise ValueError(
                'registration.atlas: moves the built-in atlas; give anatomy.atlas = "icbm152", or remove it'
            )
        if self.anatomy.space == "sri24" and (wanted.atlas or self.anatomy.transform):
            raise ValueError("anatomy.space: already places the atlas; remove it, or what else moves the atlas")
        for number, scan in self.outlines.items():
            moves_scans = wanted.scans and len(self.outlines) > 1 and not scan.transform
            if scan.image is None and (moves_scans or (wanted.atlas and number == self.first_scan)):
                raise ValueError(f"scan[{number}].image is missing, and registration needs that date's MRI; add it")
        return self

    @property
    def first_scan(self) -> int:
        """Return the number of the earliest scan that is an image, counted from 1 in the order of the file."""
        return self.scan_number(min(self.outline_days or self.scan_days))

    @property
    def outlines(self) -> dict[int, ScanEntry]:
        """Return the scans that are images and no sizes, by their numbers."""
        return {number: scan for number, scan in enumerate(self.scan, start=1) if scan.size is None}

    @property
    def outline_days(self) -> list[float]:
        """Return the days of the scans that are images and are not held out."""
        return [self.day_of_entry(scan) for scan in self.outlines.values() if not scan.held_out]

    @property
    def first_size_key(self) -> str | None:
        """Return the first key that gives a size, as in scan[2].volume, if there is one."""
        sizes = (f"scan[{n}].{scan.size_key}" for n, scan in enumerate(self.scan, start=1) if scan.size is not None)
        return next(sizes, None)

    @property
    def keys_that_need_a_map(self) -> list[str]:
        """Return the given keys that only a map can serve."""
        keys = [
            *self.organs,
            *self.given("prescription", "mass_effect"),
            *(f"output.{key}" for key, wanted in self.output if wanted),
        ]
        keys += [f"scan[{n}] with no day" for n, scan in enumerate(self.scan, start=1) if scan.is_undated]
        keys += [f"margins.{key}" for key, value in self.margins if value != getattr(MarginsTable(), key)]
        return keys + [f"{name}.{key}" for name, entry in self.entries.items() for key in entry.given_images]

    @property
    def alpha_beta(self) -> float:
        """Return the alpha over beta of the linear-quadratic law, in Gy."""
        return self.model.alpha_beta or ALPHA_BETA

    @property
    def has_population(self) -> bool:
        """Tell whether a fit samples the tumour's size from a population.

        If not, the growth model's own is the forecast.
        """
        if self.first_size_key or self.model.population == NO_POPULATION:
            return bool(self.first_size_key)
        drawn = any(scan.segmentation is not None and not scan.held_out for scan in self.scan)
        return drawn and bool(self.estimated) and self.has_time_scale

    def scan_number(self, day: float) -> int:
        """Return the number of the scan on that day, counted from 1 in the order of the file."""
        return [self.day_of_entry(scan) for scan in self.scan].index(day) + 1

    @property
    def organs(self) -> dict[str, Organ]:
        """Return the organs by their keys, as in organ[1]."""
        return {f"organ[{number}]": organ for number, organ in enumerate(self.organ or (), start=1)}

    @property
    def attached(self) -> dict[str, Attached]:
        """Return the tables whose images move with a scan, by their keys."""
        tables = {"anatomy": self.anatomy, "dti": self.dti, **self.entries, **self.organs}
        return {key: table for key, table in tables.items() if isinstance(table, Attached) and table.given_images}

    @property
    def files(self) -> list[Path]:
        """Return every file that the case names."""
        tables = [*self.attached.values(), *self.scan]
        return [file for table in tables for file in table.given_images.values() if isinstance(file, Path)]

    def with_table(self, key: str, changes: dict[str, Any]) -> Self:
        """Return the case with changes to one table, such as dti or scan[2]. They are not validated."""
        name, _, number = key.removesuffix("]").partition("[")
        tables = list(getattr(self, name)) if number else [getattr(self, name)]
        tables[int(number or 1) - 1] = tables[int(number or 1) - 1].model_copy(update=changes)
        return self.model_copy(update={name: tables if number else tables[0]})

    def transform_of(self, table: Attached | ScanEntry) -> Array | None:
        """Return the transform from the world of a table's images to that of the first scan."""
        scan = table if isinstance(table, ScanEntry) else self.scan[(table.scan or self.first_scan) - 1]
        return np.array(scan.transform) if scan.transform else None

    @property
    def has_given_length(self) -> bool:
        """Tell whether [model] fixes the infiltration length, by fixing every rate of growth."""
        return not set(self.estimated) & set(GROWTH_RATES)

    @property
    def fixed_growth(self) -> list[str]:
        """Return the rates of growth that are given, above 0, and not estimated."""
        given = self.given_rates
        return [name for name in GROWTH_RATES if given.get(name) and name not in self.estimated]

    @property
    def has_time_scale(self) -> bool:
        """Tell whether anything says how fast the tumour grows.

        One image alone does not, unless a population is named.
        """
        drawn = any(scan.segmentation is not None and not scan.held_out for scan in self.scan)
        named = drawn and self.model.population not in (None, NO_POPULATION)
        return len(self.scan_days) > 1 or self.has_given_speed or named or bool(self.first_size_key)

    @property
    def has_given_speed(self) -> bool:
        """Tell whether [model] fixes the speed of the front, or a rate that does."""
        return bool(self.model.front_speed or self.fixed_growth)

    @property
    def informs_the_course(self) -> bool:
        """Tell whether a growth model of that speed is weighed with the sizes.

        Sizes alone have no growth model. Beside several scans k_f alone, a part of K, gives no speed.
        """
        is_only_a_part = self.fixed_growth == [FIBRE] and len(self.scan_days) > 1
        return bool(self.outline_days) and self.has_given_speed and not is_only_a_part

    def require_fittable(self) -> None:
        """Refuse what a fit to these scans cannot give."""
        if len(self.scan_days) == 1 and self.fit.formulation == "paper":
            raise InputError('fit.formulation = "paper" needs two scans or more; add a [[scan]], or remove the key')
        if not self.has_time_scale and (later := set(self.forecast_days) - set(self.scan_days)):
            raise InputError(
                f"forecast: one scan cannot show how fast the tumour grows, so day {min(later)} cannot be forecast; "
                "give the case "
                "model.front_speed in mm a year, a rate such as model.proliferation, model.population, or a second scan"
            )

    @property
    def first_date(self) -> datetime.date | None:
        return min((scan.date for scan in self.scan if scan.date), default=None)

    @property
    def scan_days(self) -> list[float]:
        """Return the days of the scans that are not held out, in the order of the file."""
        return [self.day_of_entry(scan) for scan in self.scan if not scan.held_out]

    @property
    def map_days(self) -> list[float]:
        """Return the days of the images, the last scan and the forecast, and of any held-out
        scan that can be forecast.
        """
        held_out = [
            self.day_of_entry(scan)
            for scan in self.scan
            if scan.held_out and self.has_time_scale and not scan.is_undated
        ]
        return sorted({*self.outline_days, max(self.scan_days), *self.forecast_days, *held_out})

    @property
    def forecast_days(self) -> list[float]:
        after_last_scan = (max(self.scan_days) + days for days in self.forecast.after or ())
        return sorted({*self.forecast.days, *map(self.day_of, self.forecast.dates), *after_last_scan})

    @property
    def rate_names(self) -> list[str]:
        """Return the names of the rates that the model needs, in the order of their unknowns."""
        return self.rate_names_before(math.inf)

    def rate_names_before(self, day: float) -> list[str]:
        """Return the names of the rates that have had an effect by that day."""
        kinds = {type(item.entry) for item in self.treatments if item.days[0] < day}
        treated = [RADIOSENSITIVITY] * (Radiotherapy in kinds) + [CHEMOSENSITIVITY] * (Chemotherapy in kinds)
        fibres = [] if self.dti is None else [FIBRE, ISOTROPIC] if self.dti.weighting == "von-mises" else [FIBRE]
        return [PROLIFERATION, WHITE, *fibres, *treated, *[CLEARANCE_TIME] * bool(treated)]

    @property
    def given_rates(self) -> Rates:
        """Return the rates in [model], whether they are fixed or are where an estimate starts."""
        return {name: getattr(self.model, name) for name in self.model.given(*self.rate_names)}

    @property
    def estimated(self) -> list[str]:
        """Return the names of the unknown rates. A treatment's is unknown whenever it is left out."""
        left_out = [name for name in self.rate_names if name not in self.given_rates]
        if self.fit.estimate is None:
            return left_out
        return [
            name
            for name in self.rate_names
            if name in self.fit.estimate or (name in TREATMENT_RATES and name in left_out)
        ]

    @property
    def treatments(self) -> list[Scheduled]:
        """Return the treatments in the order in which they begin."""
        found = [
            Scheduled(key, entry, tuple(self.day_of_entry(entry) + offset for offset in entry.offsets()))
            for key, entry in self.entries.items()
        ]
        return sorted(found, key=lambda item: item.days[0])

    def require_same_calendar(self, key: str, entry: Dated) -> None:
        """Refuse a day among dates, or a date among days."""
        wanted, other = ("date", "day") if self.first_date else ("day", "date")
        if entry.given("day", "date") != [wanted]:
            cause = f"has a {other}, and the scans have {wanted}s" if entry.given(other) else f"has no {wanted}"
            raise ValueError(f"{key}: {cause}; days and dates cannot be mixed, so give it a {wanted} alone")

    def day_of_entry(self, entry: Dated) -> float:
        """Return a table's day. A recurrence with no date comes after all else, so its day is infinite."""
        if isinstance(entry, ScanEntry) and entry.is_undated:
            return math.inf
        return self.day_of(entry.date) if entry.date else entry.day or 0

    def when(self, scan: ScanEntry) -> str:
        """Return a table's day and any date, for a note."""
        if scan.is_undated:
            return "held out, with no date"
        date = f" ({scan.date})" if scan.date else ""
        return f"day {self.day_of_entry(scan)}{date}{', held out' if scan.held_out else ''}"

    def require_rates(self) -> None:
        """Refuse a case that cannot be simulated."""
        if key := self.first_size_key:
            raise InputError(f"{key}: a simulation grows an image, and knows no sizes; remove that scan, or use fit")
        for name in self.rate_names:
            if name not in self.given_rates:
                raise InputError(
                    f"model.{name} is missing, and a simulation needs every rate; give it in {RANGES[name].unit}, "
                    "or use fit"
                )

    def day_of(self, date: datetime.date) -> int:
        return (date - (self.first_date or date)).days


TABLES |= {
    "[anatomy]": Anatomy,
    "[dti]": Dti,
    "[registration]": Registration,
    "[model]": ModelTable,
    "[fit]": FitTable,
    "[mesh]": MeshTable,
    "[[scan]]": ScanEntry,
    "[[surgery]]": Surgery,
    "[[radiotherapy]]": Radiotherapy,
    "[[chemotherapy]]": Chemotherapy,
    "[forecast]": ForecastTable,
    "[margins]": MarginsTable,
    "[[organ]]": Organ,
    "[prescription]": Prescription,
    "[mass_effect]": MassEffectTable,
    "[output]": OutputTable,
}
