"""The flow of a reaction: logistic, Gompertz's, or a user's own.

    dc/dg = f(c),    g = rho t,    f = c (1 - c)  or  -c ln c

c is the concentration, rho the proliferation in 1/day, and t the time in days.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from feglio.arrays import Array
from feglio.pde.model import logistic

LEAST_CONCENTRATION = 1e-12  # below it Gompertz's rate stops rising, since at 0 it would be infinite
LARGEST_SUBSTEP = 0.02  # of the exponent: Runge and Kutta's fourth order then errs by about 1e-9
DIFFERENCE = 1e-5  # in c: the cube root of the rounding error, at which a central difference errs least

type Flow = Callable[[Array], tuple[Array, Array]]
"""A map from the concentration c to the concentration c' afterwards, and the slope dc'/dc."""


class Reaction(Protocol):
    """What time stepping asks of a reaction."""

    def flow(self, exponent: Array) -> Flow:
        """Return the flow over that exponent at each point."""
        ...

    def rate(self, concentration: Array) -> Array:
        """Return f(c), which is also the flow's derivative by its exponent."""
        ...

    def second_derivatives(self, after: Array, slope: Array, exponent: Array) -> tuple[Array, Array, Array]:
        """Return the flow's derivatives by (c, c), (c, g) and (g, g), from its value and its slope."""
        ...


class Logistic:
    """The paper's reaction, f = c (1 - c)."""

    def flow(self, exponent: Array) -> Flow:
        return functools.partial(logistic.flow, gain=logistic.gain_of(exponent).astype(float, copy=False))

    def rate(self, concentration: Array) -> Array:
        return logistic.by_exponent(concentration)

    def second_derivatives(self, after: Array, slope: Array, exponent: Array) -> tuple[Array, Array, Array]:
        return logistic.second_derivatives(after, slope, logistic.gain_of(exponent).astype(float))


class Gompertz:
    """Gompertz's reaction, f = -c ln c.

    The small negative values that a mesh leaves ahead of a front do not react.
    """

    def flow(self, exponent: Array) -> Flow:
        power = np.exp(-exponent)

        def flowed(before: Array) -> tuple[Array, Array]:
            gain = np.where(before > 0, np.maximum(before, LEAST_CONCENTRATION) ** (power - 1), 1)
            return before * gain, gain * np.where(before > LEAST_CONCENTRATION, power, 1)

        return flowed

    def rate(self, concentration: Array) -> Array:
        return -concentration.clip(0) * np.log(np.maximum(concentration, LEAST_CONCENTRATION))

    def second_derivatives(self, after: Array, slope: Array, exponent: Array) -> tuple[Array, Array, Array]:
        power, bounded = np.exp(-exponent), np.maximum(after, LEAST_CONCENTRATION)
        curved = after > LEAST_CONCENTRATION**power
        rate_slope = -np.log(bounded) * (after > 0) - curved
        return curved * slope**2 * (1 - 1 / power) / bounded, rate_slope * slope, rate_slope * self.rate(after)


@dataclass(frozen=True)
class Integrated:
    """The reaction of a `law` with the methods rate(c) and slope(c), by the classical Runge-Kutta method."""

    law: Any

    def flow(self, exponent: Array) -> Flow:
        count = max(math.ceil(float(np.abs(exponent).max(initial=0)) / LARGEST_SUBSTEP), 1)
        step = exponent / count

        def change(pair: Array) -> Array:
            return step * np.array([self.law.rate(pair[0]) + 0 * pair[0], self.law.slope(pair[0]) * pair[1]])

        def flowed(before: Array) -> tuple[Array, Array]:
            pair = np.array([before, np.ones_like(before)])
            for _ in range(count):
                first = change(pair)
                second = change(pair + first / 2)
                third = change(pair + second / 2)
                pair = pair + (first + 2 * second + 2 * third + change(pair + third)) / 6
            return pair[0], pair[1]

        return flowed

    def rate(self, concentration: Array) -> Array:
        return np.asarray(self.law.rate(concentration))

    def second_derivatives(self, after: Array, slope: Array, exponent: Array) -> tuple[Array, Array, Array]:
        """The law gives no f'', so the derivative by (c, c) is a central difference of the flow's slope."""
        before, flow, rate_slope = self.flow(-exponent)(after)[0], self.flow(exponent), self.law.slope(after)
        above, below = (flow(before + step)[1] for step in (DIFFERENCE, -DIFFERENCE))
        return (above - below) / (2 * DIFFERENCE), rate_slope * slope, rate_slope * self.rate(after)


LOGISTIC = Logistic()
REACTIONS: dict[str, Reaction] = {"logistic": LOGISTIC, "gompertz": Gompertz()}
