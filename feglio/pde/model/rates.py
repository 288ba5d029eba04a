"""The model's rates, their plausible ranges, and the Fisher-KPP front that they imply.

    speed  v = 2 sqrt(rho k),    infiltration length  L = sqrt(k / rho),    tail  c ~ exp(-x / L)

rho is the proliferation in 1/day, and k the diffusivity in mm2/day. So v is in mm/day, and L and x are in mm.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from feglio.arrays import Array

PROLIFERATION = "proliferation"
WHITE = "white_diffusivity"
FIBRE = "fibre_diffusivity"
ISOTROPIC = "isotropic_diffusivity"
DIFFUSIVITIES = (WHITE, FIBRE, ISOTROPIC)
GROWTH_RATES = (PROLIFERATION, *DIFFUSIVITIES)
RADIOSENSITIVITY = "radiosensitivity"
CHEMOSENSITIVITY = "chemosensitivity"
CLEARANCE_TIME = "clearance_time"
TREATMENT_RATES = (RADIOSENSITIVITY, CHEMOSENSITIVITY, CLEARANCE_TIME)

MARGIN_CUTOFF = 0.01  # the concentration at which the invisible margin ends, as in Eq. 45
FLAIR_LEVEL = 0.16  # the paper's detection thresholds, after Swanson et al. (2008)
ENHANCING_LEVEL = 0.8  # from the same source
# Tissue that no longer shows tumour holds anything from none to the detection threshold. It may keep the middle.
LEFT_BEHIND = 0.5
LAG = 1.5  # a young, curved front is so many times slower than the plane one of speed 2 sqrt(rho k)
DAYS_A_YEAR = 365.25
NINETY = 1.6449  # standard deviations either side of a 90% interval
SLOWEST_FRONT = 0.5 / DAYS_A_YEAR  # mm a day: where a fit starts when the scans show no growth

type Rates = dict[str, float]


@dataclass(frozen=True)
class Range:
    """The plausible values of a rate, from low-grade to high-grade gliomas."""

    unit: str
    lowest: float
    typical: float
    highest: float
    spread: float = 1.5
    """Standard deviation of the rate's logarithm. At 1.5, 90% of the prior lies within a factor of 12 of the typical
    value.
    """

    def clip(self, rate: float) -> float:
        return min(max(rate, self.lowest), self.highest)


# 90% of this prior on sqrt(k / rho) in white matter lies between 1 and 4 mm. That puts the 1% level 3 to 12 mm beyond
# the outline, within the 10 to 15 mm that clinical margins allow. It is a judgement: no histology has checked
# it, and docs/accuracy.md says what a tumour far from it costs.
TYPICAL_LENGTH, LENGTH_SPREAD = 2.0, 0.4
LONGEST_TAIL = 10.0  # mm of infiltration length: a tumour that hardly proliferates has no front, and any tail would do
MOSTLY_PRIOR = 0.5  # of that prior's variance: with more left, the prior weighs more than the scans
# Growth is centred on a front of that length at 15 mm a year, between low grade and high, with bounds beyond both.
RANGES = {
    PROLIFERATION: Range("1/day", 1e-4, 0.01, 0.5),
    WHITE: Range("mm2/day", 1e-4, 0.04, 5.0),
    FIBRE: Range("mm2/day", 1e-4, 0.04, 5.0),
    ISOTROPIC: Range("mm2/day", 1e-4, 0.01, 5.0),
    # A standard course then leaves a tenth of the cells, and twelve cycles of five days a sixth. Each spread lets that
    # be anything from half of them to nearly none. A tumour goes on shrinking for months to years after either.
    RADIOSENSITIVITY: Range("1/Gy", 1e-4, 0.035, 2.0, spread=0.7),
    CHEMOSENSITIVITY: Range("1/dose", 1e-4, 0.03, 10.0, spread=0.8),
    CLEARANCE_TIME: Range("days", 1.0, 200.0, 1e6, spread=0.9),
}
UNITS = {name: known.unit for name, known in RANGES.items()} | {"infiltration_length": "mm"}
UNITS |= dict.fromkeys(("front_speed", "wave_speed", "radial_speed"), "mm/year")


def front_speed(proliferation: float, diffusivity: float) -> float:
    """Return the speed 2 sqrt(rho k) of a developed front, in mm a day."""
    return 2 * math.sqrt(proliferation * diffusivity)


def infiltration_length(proliferation: float, diffusivity: float) -> float:
    """Return the distance sqrt(k / rho) over which the invisible tail falls by a factor e, in mm."""
    return math.sqrt(diffusivity / max(proliferation, RANGES[PROLIFERATION].lowest))


def mean_diffusivity(rates: Rates, mean_terms: Rates) -> float:
    """Return K around the tumour, averaged over directions: the sum of k_j mean_terms[j]."""
    return sum(rates[name] * scale for name, scale in mean_terms.items())


def white_matter_terms(mean_terms: Rates) -> Rates:
    """Return what a unit of each diffusivity adds to K in white matter, from the `mean_terms` around the tumour."""
    return mean_terms | {WHITE: 1.0}


def white_matter_diffusivity(rates: Rates, mean_terms: Rates) -> float:
    """Return K in the white matter around the tumour, averaged over directions."""
    return mean_diffusivity(rates, white_matter_terms(mean_terms))


def relative_to_white_matter(rates: Rates, mean_terms: Rates) -> Rates:
    """Return each diffusivity over that of white matter.

    Where nothing diffuses, white and grey matter count as ever.
    """
    white = white_matter_diffusivity(rates, mean_terms)
    return {name: rates[name] / white if white else float(name == WHITE) for name in mean_terms}


def same_front(first: Rates, second: Rates) -> bool:
    """Tell whether two sets of rates give fronts of nearly one shape, whatever their speeds."""
    names = [name for name in GROWTH_RATES if first.get(name)]
    changes = [math.log(second[name] / first[name]) for name in names]
    return max(changes, default=0) - min(changes, default=0) < 0.3


def tail_extent(proliferation: float, diffusivity: float, days: float, fall: float) -> float:
    """Return the mm beyond a tumour's edge at which, `days` later, the concentration is `fall` times below the edge's.

        max(v t + L ln(fall), sqrt(4 k t (rho t + ln(fall))))

    Both bounds hold for the linearised equation: a travelling exponential tail, and a spreading Gaussian one.
    """
    length = infiltration_length(proliferation, diffusivity)
    travelling = front_speed(proliferation, diffusivity) * days + length * math.log(fall)
    spreading = math.sqrt(4 * diffusivity * days * (proliferation * days + math.log(fall)))
    return max(travelling, spreading)


def starting_rates(names: list[str], given: Rates, speed: float | None) -> Rates:
    """Fill in the rates that are not `given`, so that the front moves at the observed `speed` in mm a day."""
    rates = {name: given.get(name, RANGES[name].typical) for name in names}
    if speed is None:  # then it is that of a front of the typical length
        known = given.get(PROLIFERATION) or typical_diffusivity(rates) / TYPICAL_LENGTH**2
        speed = 2 * known * TYPICAL_LENGTH / LAG
    speed = max(LAG * speed, SLOWEST_FRONT)
    missing = [name for name in names if name in DIFFUSIVITIES and name not in given]
    if missing:
        if rates[PROLIFERATION] > 0 and PROLIFERATION in given:
            wanted = speed**2 / (4 * rates[PROLIFERATION])
        else:
            wanted = speed * infiltration_length(RANGES[PROLIFERATION].typical, RANGES[WHITE].typical) / 2
        scale = wanted / typical_diffusivity({name: RANGES[name].typical for name in names})
        rates |= {name: scale * rates[name] for name in missing}
    if PROLIFERATION not in given:
        rates[PROLIFERATION] = speed**2 / (4 * max(typical_diffusivity(rates), RANGES[WHITE].lowest))
    return {name: given.get(name, RANGES[name].clip(rate)) for name, rate in rates.items()}


def implied_speed(given: Rates) -> float:
    """Return the radial growth in mm a year that the given rates imply. A typical length fixes any missing rate."""
    rates = starting_rates([*{PROLIFERATION, WHITE} | (set(given) & set(GROWTH_RATES))], given, None)
    return DAYS_A_YEAR * max(front_speed(rates[PROLIFERATION], typical_diffusivity(rates)) / LAG, SLOWEST_FRONT)


def typical_diffusivity(rates: Rates) -> float:
    """Return the diffusivity of ordinary white matter, whose fibre tensor is about half of I, before any tensor is
    read.
    """
    return rates[WHITE] + 0.5 * rates.get(FIBRE, 0) + rates.get(ISOTROPIC, 0)


def front_slopes(names: Sequence[str], rates: Rates, terms: Rates) -> tuple[Array, Array]:
    """Return how the logarithms of a front's speed and of its length change with that of each named rate.

    The front's diffusivity is the sum of the rates, each times its entry in `terms`.
    """
    by_growth = np.array([name == PROLIFERATION for name in names], float)
    by_spread = np.array([rates[name] * terms.get(name, 0) for name in names]) / (mean_diffusivity(rates, terms) or 1)
    return (by_spread + by_growth) / 2, (by_spread - by_growth) / 2
