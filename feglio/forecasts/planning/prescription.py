"""Water-filling: the dose that leaves the fewest cells at a given integral (Unkelbach et al., 2014).

    minimise sum_i c_i S(D_i)    subject to    sum_i D_i = integral,    lowest_i <= D_i <= highest_i

c_i is the concentration in voxel i, D_i the dose in Gy, and S the linear-quadratic survival. S is convex, so at the
minimum ln c_i + ln(-S'(D_i)) = ln lambda in every voxel between its bounds. The dose is thus nearly linear in ln c, and
the one multiplier lambda meets the integral.
"""

import numpy as np
import scipy

from feglio.arrays import Array
from feglio.cases.case.schema import Case
from feglio.errors import InputError
from feglio.forecasts.planning.doses import Survival
from feglio.forecasts.planning.margins import Margins

FEWEST_CELLS = 1e-30  # Voxels with none get dose last, and only if the others are at their bounds.


def prescribe(case: Case, margins: Margins, brain: Array, survival: Survival) -> Array:
    """Return the Gy in each voxel, at the integral of the standard plan, which gives its dose to the uniform target."""
    assert case.prescription is not None
    dose, standard = case.prescription.dose, margins.targets["uniform"]
    highest = np.float32(case.prescription.highest or dose) * (brain | standard | margins.seen | margins.cavity)
    for key, organ in case.organs.items():
        if organ.highest_dose is None:
            continue
        voxels = margins.organs[organ.name]
        if organ.highest_dose < dose and (voxels & margins.seen).any():
            raise InputError(
                f'{key}.highest_dose: "{organ.name}" may get {organ.highest_dose:g} Gy, but visible tumour lies in it'
                f"{' or its margin' * bool(organ.margin)}, and must get prescription.dose = {dose:g}; raise the bound, "
                "or cut the tumour out of its mask"
            )
        highest[voxels] = np.minimum(highest[voxels], organ.highest_dose)
    lowest = np.minimum(np.float32(dose) * (margins.seen | margins.cavity), highest)
    integral, free = dose * np.count_nonzero(standard), highest > 0
    if lowest.sum(dtype=float) > integral:
        raise InputError(
            f"prescription.dose: {dose:g} Gy to all visible tumour is more than the standard plan spends, whose target "
            'is smaller; widen margins.width, or set margins.around = "visible"'
        )
    if highest.sum(dtype=float) < integral:
        raise InputError(
            "prescription.highest: the standard plan's integral dose cannot be spent within it and each organ's "
            "highest_dose; raise one of them, or narrow margins.width"
        )
    found = np.zeros(brain.shape, np.float32)
    found[free] = spend_dose(margins.cells[free], lowest[free], highest[free], integral, survival)
    return found


def spend_dose(cells: Array, lowest: Array, highest: Array, integral: float, survival: Survival) -> Array:
    """Return the doses D_i that solve the problem above."""
    doses = np.linspace(0, float(highest.max()), 200)
    gains = np.minimum.accumulate(survival.log_gain(doses)) - 1e-9 * doses  # S is concave only for alpha under 0.01
    log_cells = np.log(np.maximum(cells, FEWEST_CELLS))

    def spent(log_price: float) -> Array:
        return np.interp(log_cells - log_price, -gains, doses).clip(lowest, highest)

    cheapest, dearest = float(log_cells.min() + gains[-1] - 1), float(log_cells.max() + gains[0] + 1)
    return spent(scipy.optimize.brentq(lambda price: spent(price).sum() - integral, cheapest, dearest, xtol=1e-7))
