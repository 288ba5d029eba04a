"""The state equations of the course model, for many tumours of one population side by side.

    dr/dt = v f(r) (1 - D) - r D / (3 tau),        dD/dt = -D / tau - D / tau_r - D d(ln V)/dt
    a dose:  1 - D  <-  (1 - D) exp(-sensitivity exposure)

r is the radius in mm, V the volume, and D the damaged share of the cells. v is the speed of a plane front in mm a year,
whose logarithm drifts as an Ornstein-Uhlenbeck process, and f is `share_of_speed`. Damaged cells are cleared in tau
days, or replaced by living ones in tau_r days. Each drug also leaves some cells resistant, which win back a part of the
growth that the drugs have cost.

An untreated glioblastoma has fast cells, which add a speed of their own. Treatment removes the fast cells, and a tumour
of any grade can gain some by transforming. A few tumours lie dormant instead.

A small high-grade residue is the tip of the cells that surgery left around the cavity. Those cells come into sight
together, which multiplies the speed by 1 + relapse exp(-r / L), with the usual infiltration length L in mm.

A steady tumour follows the growth model more closely, and keeps the speed that its scans have shown. Living cells come
back at the rate 1 / tau_r = v / L, at which an advancing tail exp(-x / L) grows. After surgery the front may still
enclose the cavity, and then sweeps more tissue than the front of a ball would.
"""

import copy
import math
import zlib
from collections.abc import Iterable

import numpy as np

from feglio.arrays import Array, ratio
from feglio.course.history import RADIATION, Exposure
from feglio.course.population import (
    DORMANT_SHARE,
    FAST_SHARE,
    FAST_SPEED,
    JUMPS,
    RECOVERY_TIME,
    RELAPSE,
    RESISTANCE,
    RESISTANT_SPEED,
    SCAN_ERROR,
    SENSITIVITY,
    SPEED,
    STEADY,
    TRANSFORMATION_RATE,
    WANDER,
    Population,
    meaning_of,
    name_drug_trait,
)
from feglio.pde.model.rates import CLEARANCE_TIME, DAYS_A_YEAR, RADIOSENSITIVITY, TYPICAL_LENGTH

SPEED_MEMORY = 5 * DAYS_A_YEAR  # days: after so long, a tumour's speed is nearly as open as a new patient's
SMALLEST_RADIUS = 1.0  # mm: no treatment cures a diffuse glioma, and from here it can grow back
# A volume cannot grow faster than its cells divide, at rho = speed / (2 length). That slows a radius below this.
YOUNG_RADIUS = 6 * TYPICAL_LENGTH  # mm
FEEDING_RADIUS = 2 * TYPICAL_LENGTH  # mm: the unseen cells around a tumour feed it however little of it is seen
LARGEST_RADIUS = 72.0  # mm: the radius of a whole brain
# The most of a drug's gain that resistant cells win back. It is a judgement: no patient behind the populations had a
# second course, and without a limit a single cycle would leave a larger tumour in the end than none.
REGAINED = 0.5
FAST_SENSITIVITY = 5  # times that of the other cells, since a dose hits cells as they divide, and these do so as often
TYPICAL_PUBLISHED, LARGEST_PUBLISHED = 15.0, 25.0  # mm: the radii of 14 and 65 mL, for a glioblastoma at diagnosis
# The standard deviation of a steady speed's logarithm in the years to come: half that between patients.
STEADY_DRIFT = 0.3
KEPT_OF_A_TRAIT = 0.95  # by `Tumours.diversify`; Liu and West (2001) advise 0.95 to 0.99


def traits_of(agent: str) -> list[str]:
    """Return the traits that begin to matter with an agent's first dose."""
    own = [name_drug_trait(agent, SENSITIVITY), name_drug_trait(agent, RESISTANCE), RESISTANT_SPEED]
    return [*([RADIOSENSITIVITY] if agent == RADIATION else own), CLEARANCE_TIME, RECOVERY_TIME]


class Tumours:
    """Many tumours of one population. Each array has one entry a tumour.

    A trait is held as `standard_scores`: the logarithm's distance from the median, in standard deviations.
    """

    STATE = ("radius", "enclosed", "drift", "damaged", "by_drugs", "setback", "fast", "awake", "transformed")

    def __init__(self, population: Population, count: int, radius: float, dimension: int) -> None:
        self.population, self.count, self.dimension = population, count, dimension
        self.is_steady, self.is_past = population.name == STEADY, True
        self.drift: Array = np.zeros(count, np.float32)
        """The standard score of a steady speed's change since the last scan."""
        self.enclosed: Array = np.zeros(count, np.float32)
        """The volume of cavity inside a steady front, as its radius to the power of the dimension."""
        self.radius = np.full(count, max(radius, SMALLEST_RADIUS), np.float32)
        self.damaged: Array = np.zeros(count, np.float32)
        """The share of the volume that is damaged."""
        self.by_drugs = np.zeros(count, np.float32)
        """The share of the damaged cells that drugs damaged."""
        self.setback: Array = np.zeros(count, np.float32)
        """The growth that resistant cells may still win back, in mm of a plane front."""
        self.gain, self.loss = np.zeros((2, count), np.float32)
        """In the latest step, births added so many mm, and clearance took so much of the volume's logarithm."""
        self.resistant: dict[str, Array] = {}
        """The share of the living cells that resist each drug."""
        self.standard_scores: dict[str, Array] = {}
        self._values: dict[str, Array] = {}
        self._draw([SPEED, WANDER, JUMPS, SCAN_ERROR, FAST_SPEED])
        kind = np.random.default_rng(3).random(count)
        self.fast = (kind < population.trait(FAST_SHARE).median).astype(np.float32)
        """The share of the fast cells that treatment has left."""
        self.awake = kind < 1 - population.trait(DORMANT_SHARE).median
        self.transformed = np.zeros(count, bool)
        """Whether each tumour gained fast cells after the first scan."""

    def __getitem__(self, name: str) -> Array:
        """Return a trait's value in each tumour."""
        if name == RECOVERY_TIME and self.is_steady:
            return TYPICAL_LENGTH * DAYS_A_YEAR / np.maximum(self.untreated_speed(), 1e-3)
        if name not in self._values:
            self._draw([name])
            median, spread = self.population.trait(name)
            self._values[name] = np.minimum(
                median * np.exp(spread * self.standard_scores[name]), meaning_of(name).highest
            )
        return self._values[name]

    def taken(self, which: Array) -> "Tumours":
        """Return copies of the tumours with these indices."""
        other = copy.copy(self)
        other.count = len(which)
        for name in self.STATE:
            setattr(other, name, getattr(self, name)[which])
        other.resistant = {drug: share[which] for drug, share in self.resistant.items()}
        other.standard_scores = {name: standard_scores[which] for name, standard_scores in self.standard_scores.items()}
        other._values = {}
        return other

    def diversify(self, random: np.random.Generator) -> None:
        """Part the copies that resampling made, and keep the traits' mean and covariance (Liu and West, 2001)."""
        names = [
            name for name in self.standard_scores if name != SPEED or self.is_steady
        ]  # a drift parts them by itself
        standard_scores = np.array([self.standard_scores[name] for name in names])
        centred = standard_scores - standard_scores.mean(axis=1, keepdims=True)
        root = np.linalg.cholesky(centred @ centred.T / self.count + 1e-4 * np.eye(len(names))).astype(np.float32)
        noise = root @ random.standard_normal(standard_scores.shape, np.float32)
        standard_scores -= (1 - KEPT_OF_A_TRAIT) * centred
        self.standard_scores |= dict(zip(names, standard_scores + math.sqrt(1 - KEPT_OF_A_TRAIT**2) * noise))
        self._values = {}

    def untreated_speed(self) -> Array:
        """Return the growth of each radius in mm a year, were all cells alive."""
        return self._plane_speed() * share_of_speed(self.radius)

    def treat(self, doses: Iterable[Exposure]) -> None:
        """Give all these doses at once."""
        amounts: dict[str, float] = {}
        for dose in doses:
            amounts[dose.agent] = amounts.get(dose.agent, 0) + dose.amount
        for agent, amount in amounts.items():
            self._draw(traits_of(agent))
            left = np.exp(-amount * self[RADIOSENSITIVITY]) if agent == RADIATION else self._survivors(agent, amount)
            hit = (1 - self.damaged) * (1 - left)
            self.by_drugs = ratio(self.by_drugs * self.damaged + hit * (agent != RADIATION), self.damaged + hit)
            self.damaged, self.fast = self.damaged + hit, self.fast * left**FAST_SENSITIVITY

    def operate(self, radius: Array) -> None:
        """Leave that radius. Surgery takes the fast cells, since the populations' speeds were learnt after surgery."""
        if self.is_steady:  # any share of what is taken: a debulked shell encloses it all, and a halved ball none
            taken = np.maximum(self.radius**self.dimension - radius**self.dimension, 0)
            self.enclosed = self.enclosed + taken * np.random.default_rng(4).random(self.count, np.float32)
        self.move_to(radius)
        self.fast = np.zeros_like(self.fast)

    def grow(self, days: float, random: np.random.Generator) -> None:
        """Grow over so many days, which are few beside a clearance time of months."""
        years, share = days / DAYS_A_YEAR, share_of_speed(self.radius)
        transforms = random.random(self.count) < self.population.trait(TRANSFORMATION_RATE).median * years
        self.transformed = self.transformed | (transforms & (self.fast < 0.5))
        self.fast, self.awake = np.maximum(self.fast, transforms), self.awake | transforms
        unhindered = advance = self._plane_speed() * years * share
        if self.enclosed.any():
            front = (self.radius**self.dimension + self.enclosed) ** (1 / self.dimension) + advance
            swept = np.maximum(front**self.dimension - self.enclosed, 0) ** (1 / self.dimension)
            unhindered = np.maximum(swept - self.radius, advance)
        self.gain = gain = self._with_relapse(unhindered * (1 - self.damaged))
        births = swelling = math.prod([1 + gain / self.radius] * self.dimension)  # NumPy's powers are slow.
        living = np.maximum(1 - self.damaged, 1e-6)
        if CLEARANCE_TIME in self.standard_scores:
            clearance, recovery = 1 / self[CLEARANCE_TIME], 1 / self[RECOVERY_TIME]
            gone = self.damaged * (1 - np.exp(-days * (clearance + recovery)))
            swelling = np.maximum(swelling - gone * clearance / (clearance + recovery), 1e-6)
            self.damaged, self.loss = np.minimum((self.damaged - gone) / swelling, 1), np.log(births / swelling)
        radius = self.radius * np.exp(np.log(swelling) / self.dimension)
        if self.resistant:
            cost = self.radius + self._with_relapse(unhindered) - radius
            self.setback = self.setback + REGAINED * self.by_drugs * cost / share
            regained = np.minimum(gain / share * self._select_resistant(1 + (births - 1) / living), self.setback)
            self.setback, radius = self.setback - regained, radius + regained * share
        self.move_to(radius)
        kept = math.exp(-days / SPEED_MEMORY)
        change = math.sqrt(1 - kept**2) * random.standard_normal(self.count, np.float32)
        if not self.is_steady:
            self.standard_scores[SPEED] = kept * self.standard_scores[SPEED] + change
            del self._values[SPEED]
        elif not self.is_past:
            self.drift = kept * self.drift + change

    def _with_relapse(self, gain: Array) -> Array:
        """Return a step's gain in radius, plus what unseen cells add, by the exact flow. No tumour passes another."""
        if (relapse := self.population.trait(RELAPSE).median) < 1e-6:
            return gain
        added = relapse * (1 - self.fast) * np.exp(-self.radius / TYPICAL_LENGTH)
        return gain + TYPICAL_LENGTH * np.log(1 + added * (1 - np.exp(-gain / TYPICAL_LENGTH)))  # log1p is far slower

    def _plane_speed(self) -> Array:
        speed = self[SPEED] * self.awake + self[FAST_SPEED] * self.fast * _gain_by_size(self.radius)
        return speed if self.is_past or not self.is_steady else speed * np.exp(STEADY_DRIFT * self.drift)

    def _select_resistant(self, births: Array) -> Array:
        """Give resistant cells more than their share of the `births`. Return the share of the speed thus added."""
        advantage = self[RESISTANT_SPEED] - 1
        resistant = 1 - np.prod([1 - share for share in self.resistant.values()], axis=0)
        odds = np.exp(np.log(np.maximum(births, 1)) * np.minimum(advantage / (1 + advantage * resistant), 5))
        self.resistant = {drug: share * odds / (1 - share + share * odds) for drug, share in self.resistant.items()}
        return np.maximum(advantage * resistant, 0)

    def move_to(self, radius: Array) -> None:
        """Set the radii, and keep the shares of the cells."""
        self.radius = np.clip(radius, SMALLEST_RADIUS, LARGEST_RADIUS).astype(np.float32, copy=False)

    def _survivors(self, drug: str, amount: float) -> Array:
        """Return the share of the living cells that a drug leaves undamaged, and turn some survivors resistant."""
        resistant = self.resistant.get(drug, np.zeros_like(self.radius))
        damage, conversion = self[name_drug_trait(drug, SENSITIVITY)], self[name_drug_trait(drug, RESISTANCE)]
        sensitive = (1 - resistant) * np.exp(-amount * (damage + conversion))
        resistant = resistant + (1 - resistant - sensitive) * conversion / (damage + conversion)
        self.resistant[drug] = np.clip(resistant / np.maximum(sensitive + resistant, 1e-30), 0, 1)
        return np.minimum(sensitive + resistant, 1)

    def _draw(self, names: Iterable[str]) -> None:
        """Draw any of the named traits that are new.

        Each trait has its own stream of numbers, so an added treatment changes no earlier day.
        """
        for name in names:
            if name not in self.standard_scores:
                random = np.random.default_rng(zlib.crc32(name.encode(errors="replace")))
                self.standard_scores[name] = random.standard_normal(self.count, np.float32)


def share_of_speed(radius: Array) -> Array:
    """Return the share of a plane front's speed that a tumour reaches. A small one lags, as does a very large one."""
    square, fill = radius * radius, radius / LARGEST_RADIUS
    return np.sqrt((square + FEEDING_RADIUS**2) / (square + YOUNG_RADIUS**2)) * np.maximum(1 - fill * fill * fill, 1e-3)


def _gain_by_size(radius: Array) -> Array:
    """Return the factor on the fast speed. Larger tumours double more slowly, but their radius still grows faster."""
    return np.sqrt(np.minimum(radius, LARGEST_PUBLISHED) / TYPICAL_PUBLISHED)
