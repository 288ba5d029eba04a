"""The linear-quadratic law of cell survival, and dose-volume histograms.

    S(D) = exp(-alpha D (1 + D / (n alpha_beta))),        survivors = sum_i c_i S(D_i) / sum_i c_i

S is the share of the cells that survives D Gy in n equal fractions. alpha is in 1/Gy and alpha_beta in Gy. c_i is the
concentration in voxel i.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from feglio.arrays import Array
from feglio.pde.model.treatment import fraction_exposure


@dataclass(frozen=True)
class Survival:
    """The law for so many `fractions`, with `alpha` in 1/Gy and `alpha_beta` in Gy."""

    alpha: float
    fractions: int
    alpha_beta: float

    def log_share(self, dose: Array) -> Array:
        """Return ln S of each whole dose in Gy."""
        return -self.alpha * self.fractions * fraction_exposure(dose / self.fractions, self.alpha_beta)

    def log_gain(self, dose: Array) -> Array:
        """Return ln(-dS/dD): how many cells one more Gy would kill, of each that there was."""
        return self.log_share(dose) + np.log(self.alpha * (1 + 2 * dose / (self.fractions * self.alpha_beta)))

    def survivors(self, cells: Array, dose: Array) -> float:
        """Return the share of the cells that a dose leaves."""
        held = cells > 0
        return (
            float(np.average(np.exp(self.log_share(dose[held].astype(float))), weights=cells[held]))
            if held.any()
            else 0.0
        )


def describe_dose(doses: Array) -> dict[str, Any]:
    """Return a structure's mean dose, D98 and D2 in Gy, and the cumulative histogram.

    Entry n of the histogram is the share of the structure that gets at least n Gy.
    """
    if not doses.size:
        return {}
    counts = np.bincount((doses + 1e-3).astype(np.intp), minlength=math.floor(doses.max()) + 2)
    low, high = np.quantile(doses, [0.02, 0.98]).tolist()
    histogram = np.round(np.cumsum(counts[::-1])[::-1] / doses.size, 4).tolist()
    return {"mean": float(doses.mean(dtype=float)), "D98": low, "D2": high, "histogram": histogram}
