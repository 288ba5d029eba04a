"""The profile of a plane front: the concentration against the distance from its outline.

In infiltration lengths z and e-foldings of growth a, the model reads dc/da = d2c/dz2 + c (1 - c). A front that began
as a step is steep at first, and flattens toward the travelling wave of least speed as it ages. That solution is
tabulated once, and moved so that z = 0 lies on the outline.
"""

import functools

import numpy as np
import scipy

from feglio.arrays import Array, arcsinh
from feglio.model.spline import Spline

AGES = (0.3, 20.0)  # in e-foldings: from nearly a step to nearly the travelling wave
TYPICAL_AGE = 3.0  # an outline's lobes are younger than its tumour, and a curved front is steeper than a plane one
STEEP = 15.0  # beyond this the logit only creeps on, so that a far tail keeps its order in single precision
KNOTS = np.linspace(-7, 7, 141)  # of asinh(z / 4)


class Front:
    """This is the front of one age, whose concentration at z = 0 is `level`."""

    def __init__(self, level: float, age: float) -> None:
        table = _table(level)
        log_age = np.log(np.clip(age, *AGES))
        self._logit = Spline(KNOTS, table(log_age))
        self._by_log_age = Spline(KNOTS, table.slope(log_age))

    def logit(self, z: Array) -> Array:
        """Return log(c / (1 - c)), at z infiltration lengths outside the outline."""
        return self._logit(_knot(z))

    def concentration(self, z: Array) -> Array:
        return 1 / (1 + np.exp(-self.logit(z)))  # NumPy's exp works on vectors, and SciPy's expit does not

    def slopes(self, z: Array) -> tuple[Array, Array]:
        """Return the logit's derivatives by z and by the logarithm of the age."""
        knot = _knot(z)
        return self._logit.slope(knot) * (np.abs(knot) < KNOTS[-1]) / np.sqrt(16 + z * z), self._by_log_age(knot)

    def place(self, level: float) -> float:
        """Return the z at which the concentration is `level`."""
        return float(self.places(np.array(level)))

    def places(self, concentration: Array) -> Array:
        """Return the z of each concentration. This is the inverse of `concentration`."""
        knots = np.linspace(KNOTS[-1], KNOTS[0], 2000)
        return np.interp(scipy.special.logit(concentration), self._logit(knots), 4 * np.sinh(knots))


def _knot(z: Array) -> Array:
    return arcsinh(z / 4)


@functools.lru_cache(maxsize=16)
def _table(level: float) -> Spline:
    """Return the logit at each knot, as a function of the logarithm of the age."""
    z, ages, logits = _grown_from_a_step()
    rows = []
    for logit in logits:
        sound = np.abs(logit) < 24
        curve = Spline(z[sound], logit[sound])
        wanted = 4 * np.sinh(KNOTS) + np.interp(-scipy.special.logit(level), -logit[sound], z[sound])
        within = np.clip(wanted, z[sound][0], z[sound][-1])
        whole = curve(within) + curve.slope(within) * (wanted - within)
        held = np.clip(whole, -STEEP, STEEP)
        rows.append(held + 6 * np.arcsinh((whole - held) / 6))
    return Spline(np.log(ages), np.array(rows))


@functools.cache
def _grown_from_a_step() -> tuple[Array, Array, Array]:
    """Return places, ages and the logit at each, by Strang steps whose diffusion is an exact Gaussian blur."""
    width, ages = 0.1, np.geomspace(*AGES, 15)
    z = width * (np.arange(-400, 800) + 0.5)
    concentration, logits = (z < 0).astype(float), []
    for span in np.diff(ages, prepend=0):
        steps = int(np.ceil(span / 0.1))
        reach = int(np.ceil(10 * np.sqrt(2 * span / steps) / width))
        kernel = np.exp(-((width * np.arange(-reach, reach + 1)) ** 2) / (4 * span / steps))
        gain = np.exp(span / steps / 2)
        for _ in range(steps):
            concentration *= gain / (1 + concentration * (gain - 1))
            concentration = np.convolve(np.pad(concentration, reach, "edge"), kernel / kernel.sum(), "valid")
            concentration *= gain / (1 + concentration * (gain - 1))
        logits.append(scipy.special.logit(concentration.clip(1e-30, 1 - 1e-15)))
    return z, ages, np.array(logits)
