"""The exact flow of logistic growth (Eq. 10), and the flow's derivatives.

    dc/dt = rho c (1 - c)    gives    c' = c G / (1 + c (G - 1)),    G = exp(g),    g = rho t

c and c' are the concentrations before and after t days, rho is in 1/day, and G is the `gain`. A discretisation leaves
small negative values ahead of the front. With |c| in the denominator none can blow up, whatever the rates.
"""

from typing import Any

import numpy as np

from feglio.arrays import Array

SOFTNESS = 0.002  # below it `soft_logit` turns linear: a fifth of the margin's cutoff, and above the mesh's ripples
LARGEST_EXPONENT = 30.0  # growth that saturates anything, and does not overflow single precision
LEAST_DAMPING = 1e-4  # only a value just over 1 under a flow far backward comes near it


def gain_of(exponent: Array) -> Array:
    """Return exp(g), kept finite."""
    return np.exp(np.clip(exponent, -LARGEST_EXPONENT, LARGEST_EXPONENT))


def flow(before: Array, gain: Array) -> tuple[Array, Array]:
    """Return the concentration afterwards, and its derivative by the concentration before."""
    damping = np.abs(before)
    damping *= gain - 1
    damping += 1
    np.maximum(damping, LEAST_DAMPING, out=damping)
    slope = gain / damping
    after = before * slope
    slope /= damping
    return after, slope


def by_exponent(after: Array) -> Array:
    """Return the derivative of the flow by g."""
    return after * (1 - np.abs(after))


def second_derivatives(after: Array, slope: Array, gain: Array) -> tuple[Array, Array, Array]:
    """Return the flow's derivatives by (c, c), (c, g) and (g, g)."""
    bend = 1 - 2 * np.abs(after)
    return -2 * np.sign(after) * slope * (gain - 1) * np.sqrt(slope / gain), slope * bend, by_exponent(after) * bend


def soft_logit(concentration: Any) -> Array:
    """Return asinh(c / SOFTNESS) - asinh((1 - c) / SOFTNESS): a logit that turns linear near 0 and 1.

    A front is nearly a straight line on that scale.
    """
    return np.arcsinh(concentration / SOFTNESS) - np.arcsinh((1 - concentration) / SOFTNESS)


def soft_logit_slope(concentration: Array) -> Array:
    return 1 / np.sqrt(SOFTNESS**2 + concentration**2) + 1 / np.sqrt(SOFTNESS**2 + (1 - concentration) ** 2)
