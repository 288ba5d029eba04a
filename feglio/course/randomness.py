"""The noise of the course model: a jump-diffusion of the radius, swelling after an injury, and the error of a scan.

    dr = ... + wander dW + JUMP Z dN + swelling dB,        scan = r + error

r is the radius in mm, and W is Brownian motion in years. N counts jumps at the jump rate, and each Z is standard
normal. B is Brownian motion whose variance rises by 1 - exp(-t / HEALING_TIME) in the t days after an operation or a
full radiotherapy. The error is a mixture of three normal distributions, of which two are gross.
"""

import math

import numpy as np

from feglio.arrays import Array
from feglio.course.history import RADIATION, History, Removal
from feglio.course.population import JUMPS, SCAN_ERROR, SWELLING, WANDER
from feglio.course.tumours import Tumours
from feglio.pde.model.rates import DAYS_A_YEAR

JUMP = 5.0  # the standard deviation of a jump, which about halves or doubles a tumour of 30 mL
HEALING_TIME = 180.0  # days: pseudoprogression and the oedema of surgery come and go within about half a year
FULL_RADIOTHERAPY = 72.0  # Gy of exposure, from 60 Gy in 30 fractions
# Of a hundred scans, four are outlined by another rule than the rest, and one has a slip of the pen or of the unit.
ERROR_CHANCES = np.array([0.95, 0.04, 0.01], np.float32)
OTHER_RULE = 4.0  # times the usual error
SLIP = 20.0  # mm: about a tumour's whole radius
# Surgery leaves anything from none of the radius to all of it. With a known cavity, the outline's error remains.
LEFT_BY_SURGERY, SURGERY_SPREAD, CAVITY_SPREAD = 0.6, 0.25, 0.05


def wander_variance(tumours: Tumours, days: float) -> Array:
    return tumours[WANDER] ** 2 * np.float32(days / DAYS_A_YEAR)


def swelling_variance(tumours: Tumours, history: History, start: float, end: float) -> Array:
    """Return the variance in mm2 that swelling adds to each radius from one day to another."""
    days, sizes = _injuries(history, end)
    share = sizes @ (np.exp(-np.maximum(start - days, 0) / HEALING_TIME) - np.exp((days - end) / HEALING_TIME))
    return tumours[SWELLING] ** 2 * np.float32(share) if days.size else np.zeros_like(tumours.radius)


def share_subsiding(history: History, start: float, end: float) -> float:
    """Return the share of a swelling that subsides from one day to another, as the injuries heal."""
    days, sizes = _injuries(history, end)
    healed = 1 - min(sizes @ np.exp((days - end) / HEALING_TIME), 1)
    return -math.expm1(-(healed**2) * (end - start) / HEALING_TIME)


def _injuries(history: History, before: float) -> Array:
    """Return the days of operations and fractions, and the share of a whole injury that each is."""
    injuries = [(each.day, 1.0) for each in history.removals]
    injuries += [(day, dose / FULL_RADIOTHERAPY) for day, agent, dose in history.doses if agent == RADIATION]
    return np.array([each for each in injuries if each[0] < before]).reshape(-1, 2).T


def jumps(tumours: Tumours, days: float) -> tuple[Array, Array]:
    """Return the chance of any jump within so many days, and the variance of their sum if there is one.

    Jumps were learnt from treated tumours, whose oedema comes and goes. A fast one is untreated, and only grows.
    """
    expected = np.maximum(tumours[JUMPS] * (1 - tumours.fast) * np.float32(days / DAYS_A_YEAR), 1e-12)
    chance = -np.expm1(-expected)
    return chance, JUMP**2 * expected / chance


def error_variances(tumours: Tumours) -> Array:
    """Return the error variances of a scan, with a row for each of `ERROR_CHANCES`."""
    usual = tumours[SCAN_ERROR] ** 2
    return np.array([usual, OTHER_RULE**2 * usual, usual + SLIP**2])


def scan_errors(tumours: Tumours, random: np.random.Generator) -> Array:
    """Draw a scan's error for each tumour."""
    kind = np.searchsorted(np.cumsum(ERROR_CHANCES)[:-1], random.random(tumours.count))
    return np.sqrt(error_variances(tumours)[kind, np.arange(tumours.count)]) * random.standard_normal(tumours.count)


def share_left_by_surgery(removal: Removal, dimension: int) -> tuple[float, float]:
    """Return the mean and the standard deviation of the radius after surgery, as shares of the radius before."""
    if removal.left is None:
        return LEFT_BY_SURGERY, SURGERY_SPREAD
    return removal.left ** (1 / dimension), CAVITY_SPREAD
