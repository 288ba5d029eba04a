"""The plane front of the Fisher-KPP equation: the concentration against the distance from an outline.

    dc/da = d2c/dz2 + c (1 - c),    c(z, 0) = 1 for z < 0, and 0 beyond

z = x / sqrt(k / rho) counts infiltration lengths, and the age a = rho t counts e-foldings of growth. The front is steep
at first, and flattens toward the travelling wave of least speed. The solution is tabulated once, and moved so that z =
0 lies on the outline.
"""

import functools

import numpy as np
import scipy

from feglio.arrays import Array, look_up

AGES = (0.3, 20.0)  # in e-foldings: from nearly a step to nearly the travelling wave
TYPICAL_AGE = 3.0  # an outline's lobes are younger than its tumour, and a curved front is steeper than a plane one
STEEP = 15.0  # beyond this the logit only creeps on, so that a far tail keeps its order in single precision
KNOTS = np.linspace(-7, 7, 141)  # of asinh(z / 4)
TABLE_STEP = 1 / 128  # of z: linear interpolation then errs by 1e-5 of the tail
SPLINE_RIM = 8  # knots that carry each end's slope on, over which the spline filter's own mirror image fades


class Front:
    """The front of one age, whose concentration at z = 0 is `level`."""

    def __init__(self, level: float, age: float) -> None:
        self._logits = _spline(np.log(_grown_from_a_step()[1]), _table(level), np.log(age))

    def logit(self, z: Array) -> Array:
        """Return log(c / (1 - c)), at z infiltration lengths outside the outline."""
        return _spline(KNOTS, self._logits, np.arcsinh(z / 4))

    def concentration(self, z: Array) -> Array:
        return scipy.special.expit(self.logit(z))

    def on_cells(self, z: Array) -> Array:
        """Return `concentration` in single precision from a table, which is far faster for the cells of a mesh."""
        table = TABLE_STEP * np.arange(np.floor(z.min(initial=0) / TABLE_STEP), z.max(initial=0) / TABLE_STEP + 2)
        return look_up(self.concentration(table), table, z)

    def place(self, level: float) -> float:
        """Return the z at which the concentration is `level`."""
        return float(self.places(np.array(level)))

    def places(self, concentration: Array) -> Array:
        """Return the z of each concentration: the inverse of `concentration`."""
        z = 4 * np.sinh(np.linspace(KNOTS[-1], KNOTS[0], 2000))
        return np.interp(scipy.special.logit(concentration), self.logit(z), z)


def _spline(knots: Array, values: Array, x: Array) -> Array:
    """Return SciPy's cubic spline through `values` on evenly spaced `knots`, at x, and a constant beyond the rim.

    For `values` with columns, x is one number. Importing scipy.interpolate would add a twentieth to a fit.
    """
    extended = np.pad(values, SPLINE_RIM, "reflect", reflect_type="odd")
    rows = (np.ravel(x) - knots[0]) / (knots[1] - knots[0])
    index = SPLINE_RIM + np.array(np.broadcast_arrays(rows, *map(np.arange, values.shape[1:])))
    return scipy.ndimage.map_coordinates(extended, index, mode="nearest").reshape(np.shape(x) + values.shape[1:])


@functools.lru_cache(maxsize=16)
def _table(level: float) -> Array:
    """Return the logit with a row for each tabulated age, and a column for each of `KNOTS`."""
    z, _, logits = _grown_from_a_step()
    rows = []
    for logit in logits:
        sound = np.abs(logit) < 24
        wanted = 4 * np.sinh(KNOTS) + np.interp(-scipy.special.logit(level), -logit[sound], z[sound])
        within = np.clip(wanted, z[sound][0], z[sound][-1])
        end_slopes = np.gradient(logit[sound], z[sound])[np.where(wanted < within, 0, -1)]
        whole = _spline(z[sound], logit[sound], within) + end_slopes * (wanted - within)
        held = np.clip(whole, -STEEP, STEEP)
        rows.append(held + 6 * np.arcsinh((whole - held) / 6))
    return np.array(rows)


@functools.cache
def _grown_from_a_step() -> tuple[Array, Array, Array]:
    """Return places, ages and the logit at each, by Strang steps whose diffusion is an exact Gaussian blur."""
    width, ages = 0.1, np.geomspace(*AGES, 15)
    z = width * (np.arange(-400, 800) + 0.5)
    concentration, logits = (z < 0).astype(float), []
    for span in np.diff(ages, prepend=0):
        steps = int(np.ceil(span / 0.1))
        half_width = int(np.ceil(10 * np.sqrt(2 * span / steps) / width))
        kernel = np.exp(-((width * np.arange(-half_width, half_width + 1)) ** 2) / (4 * span / steps))
        gain = np.exp(span / steps / 2)
        for _ in range(steps):
            concentration *= gain / (1 + concentration * (gain - 1))
            concentration = np.convolve(np.pad(concentration, half_width, "edge"), kernel / kernel.sum(), "valid")
            concentration *= gain / (1 + concentration * (gain - 1))
        logits.append(scipy.special.logit(concentration.clip(1e-30, 1 - 1e-15)))
    return z, ages, np.array(logits)
