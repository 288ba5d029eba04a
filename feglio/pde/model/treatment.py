"""The laws of treatment: two species of cells, and log kill by the linear-quadratic law.

    du/dt = div(K grad u) + rho u (1 - u - v),      dv/dt = -v / tau
    a dose:  u <- u exp(-sensitivity exposure),    and v gains what u loses

Living cells u move and divide, with K in mm2/day and rho in 1/day. Damaged cells v stay, take up room, and are cleared
in tau days. Scans see u + v. An exposure is in Gy, or in a drug's usual doses. Surgery removes both species, and leaves
a wall. An event on a scan's day follows the scan.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from feglio.arrays import Array
from feglio.pde.model.medium import Medium
from feglio.pde.model.rates import CHEMOSENSITIVITY, CLEARANCE_TIME, PROLIFERATION, RADIOSENSITIVITY, RANGES, Rates

ALPHA_BETA = 10.0  # Gy: the value that radiotherapy customarily takes for a tumour
SENSITIVITIES = (RADIOSENSITIVITY, CHEMOSENSITIVITY)
CLEARANCE, REGROWTH = 2, 3  # their places in the `kinetics`, after the sensitivities

type Survival = Callable[[Array], Array]
"""A map from the `kinetics` to the share of living cells left in each class of exposure. The map is analytic."""


class Dose(NamedTuple):
    """One fraction, or one day's drug, which leaves exp(-sensitivity * exposure) of the living cells."""

    day: float
    sensitivity: int
    """The place of its sensitivity in the `kinetics`."""
    exposures: Array
    """The exposure in each class."""

    def log_survival(self, kinetics: Array) -> Array:
        return -kinetics[self.sensitivity] * self.exposures


@dataclass(frozen=True)
class Regimen:
    """A regimen is a series of equal doses."""

    sensitivity: str
    days: tuple[float, ...]
    exposure: Array | float
    """The exposure of one dose, in each cell or everywhere."""


@dataclass(frozen=True)
class Resection:
    """A resection removes the cells that its `cavity` marks on that day."""

    day: float
    cavity: Array


@dataclass(frozen=True)
class Treatment:
    """A treatment holds the regimens, and the `resections` from the first scan on, by their days.

    Earlier ones are part of the medium.
    """

    regimens: tuple[Regimen, ...] = ()
    resections: tuple[Resection, ...] = ()

    def __bool__(self) -> bool:
        return bool(self.regimens or self.resections)

    def before(self, day: float) -> "Treatment":
        """Return as much of the treatment as a scan on that day has seen."""
        cut = (replace(each, days=tuple(at for at in each.days if at < day)) for each in self.regimens)
        return Treatment(tuple(each for each in cut if each.days), self.resections[: self.stage(day)])

    def goes_on_from(self, day: float) -> bool:
        """Tell whether anything happens on that day or later."""
        return any(each.days[-1] >= day for each in self.regimens) or self.stage(day) < len(self.resections)

    def stage(self, day: float) -> int:
        """Return how many resections a scan on that day would show."""
        return sum(each.day < day for each in self.resections)

    def media(self, medium: Medium) -> list[Medium]:
        """Return the medium before any resection, and after each."""
        media = [medium]
        for resection in self.resections:
            media.append(media[-1].without(resection.cavity))
        return media


def fraction_exposure(dose: Any, alpha_beta: float) -> Any:
    """Return the exposure E = d (1 + d / alpha_beta) of a fraction of d Gy, which leaves exp(-alpha E) of the cells."""
    return dose * (1 + dose / alpha_beta)


def uniform_exposure(totals: Array, fractions: int, alpha_beta: float) -> Any:
    """Return one fraction's exposure, of the uniform dose that would leave as many typical cells as the doses in Gy
    along the last axis do.
    """
    kill = RANGES[RADIOSENSITIVITY].typical * fractions
    survivors = np.exp(-kill * fraction_exposure(totals.astype(float) / fractions, alpha_beta))
    exposure = -np.log(survivors.mean(axis=-1)) / kill
    return exposure if exposure.ndim else float(exposure)


def clear_damaged_cells(rate: float, days: float) -> tuple[float, float, float]:
    """Return exp(-rate days), the mean of exp(-rate t) over those days, and the mean's slope by the `rate` 1 / tau."""
    left, mean = math.exp(-rate * days), -math.expm1(-rate * days) / (rate * days)
    return left, mean, (left - mean) / rate


def living_share(doses: Sequence[Dose], day: float, kinetics: Array) -> Array:
    """Return what earlier doses, clearance and regrowth would leave alive of a uniform tumour on that day."""
    living = np.ones(doses[0].exposures.size)
    for dose, until in zip(doses, [*(later.day for later in doses[1:]), day]):
        living = living * np.exp(dose.log_survival(kinetics)) + 1e-200
        fading = np.exp(-(kinetics[CLEARANCE] + kinetics[REGROWTH]) * (until - dose.day))
        living = living / (living + (1 - living) * fading)
    return living


def kinetics(rates: Rates) -> Array:
    """Return the two sensitivities, the clearance 1 / tau, and the rate at which survivors regrew before the first
    scan.

    A visible tumour is about half full, so the last is rho / 2. All four are analytic in the rates.
    """
    clearance = 1 / (rates.get(CLEARANCE_TIME, 1.0) + 1e-9)
    return np.array([*(rates.get(name, 0.0) for name in SENSITIVITIES), clearance, rates[PROLIFERATION] / 2])
