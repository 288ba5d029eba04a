"""Surgery, radiotherapy and drugs, on the cells of a box.

Living cells u move and divide. Damaged cells v stay where they are, take up room, and are cleared. Scans see u + v.

    du/dt = div(K grad u) + rho u (1 - u - v),      dv/dt = -v / tau

A dose turns all but exp(-sensitivity * exposure) of u into v. Surgery removes both, and leaves a wall. An event on a
scan's day follows the scan.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from feglio.arrays import Array
from feglio.model.medium import Medium
from feglio.model.rates import CHEMOSENSITIVITY, CLEARANCE_TIME, PROLIFERATION, RADIOSENSITIVITY, Rates

ALPHA_BETA = 10.0  # Gy
SENSITIVITIES = (RADIOSENSITIVITY, CHEMOSENSITIVITY)
CLEARANCE, REGROWTH = 2, 3  # their places in a `response`, after the sensitivities


@dataclass(frozen=True)
class Regimen:
    """A course of equal doses."""

    sensitivity: str
    days: tuple[float, ...]
    exposure: Array | float
    """Of one dose, in each cell or everywhere."""


@dataclass(frozen=True)
class Resection:
    """The `cavity` marks the cells that are removed on that day."""

    day: float
    cavity: Array


@dataclass(frozen=True)
class Treatment:
    """The `resections` are those from the first scan on, by their days. Earlier ones are part of the medium."""

    regimens: tuple[Regimen, ...] = ()
    resections: tuple[Resection, ...] = ()

    def __bool__(self) -> bool:
        return bool(self.regimens or self.resections)

    def before(self, day: float) -> "Treatment":
        """All that a scan on that day has seen of it."""
        cut = (replace(each, days=tuple(at for at in each.days if at < day)) for each in self.regimens)
        return Treatment(tuple(each for each in cut if each.days), self.resections[: self.stage(day)])

    def goes_on_from(self, day: float) -> bool:
        """Whether anything happens on that day or later."""
        return any(each.days[-1] >= day for each in self.regimens) or self.stage(day) < len(self.resections)

    def stage(self, day: float) -> int:
        """How many resections a scan on that day would show."""
        return sum(each.day < day for each in self.resections)

    def media(self, medium: Medium) -> list[Medium]:
        """At each stage."""
        media = [medium]
        for resection in self.resections:
            media.append(media[-1].without(resection.cavity))
        return media


def fraction_exposure(dose: Any, alpha_beta: float) -> Any:
    """The linear-quadratic law: a fraction of `dose` Gy leaves exp(-alpha times this)."""
    return dose * (1 + dose / alpha_beta)


def response(rates: Rates) -> Array:
    """The two sensitivities, the rate 1 / tau of clearance, and that at which survivors regrew before the first scan.

    A visible tumour is about half full, so the last is half of rho. It is analytic in the rates.
    """
    clearance = 1 / (rates.get(CLEARANCE_TIME, 1.0) + 1e-9)
    return np.array([*(rates.get(name, 0.0) for name in SENSITIVITIES), clearance, rates[PROLIFERATION] / 2])
