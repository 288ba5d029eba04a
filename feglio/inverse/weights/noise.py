"""The variance of each misfit, estimated from its own residuals by batch means.

    sigma^2 = max over patch widths of  sum_b (sum_(i in b) sqrt(n_i) r_i)^2 / (sum_b N_b + 2 sqrt(2 sum_b N_b^2))

r_i is a residual with the measure n_i, and N_b the measure of the patch b. The root in the denominator takes out what
chance would add. So sigma^2 is the variance of white noise with the same power at long wavelengths. Neighbouring points
of an outline err together, and thus count as one measurement a patch, however many voxels there are.
"""

import math
import weakref
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from feglio.arrays import Array
from feglio.inverse.evidence.cells import Unseen, Values
from feglio.inverse.evidence.outline import Outline
from feglio.inverse.evidence.uptake import Uptake
from feglio.inverse.functional import Iterate
from feglio.inverse.problem import Problem
from feglio.pde.model.box import Box
from feglio.runtime.parallel import sum_over_ranks
from feglio.runtime.petsc import MPI

MESH_ERROR = 0.001  # for each mm of cell width: no mesh is trusted more closely on a whole patch's concentration
FRONT_WIDTH = 20.0  # mm for each unit of concentration, at the outline: turns that error into a distance
UPTAKE_ERROR = 0.1  # of its standard deviation over the tumour: no patch's uptake is trusted more closely
BOUNDS_ERROR = 0.1  # by which a whole patch must break its bounds to count as one standard deviation


class Variances(NamedTuple):
    """The noise variances of each misfit."""

    independent: Array
    """The variances if the errors of measured values were independent."""
    correlated: Array
    """The variances that also count the correlation left in those residuals."""


@dataclass(frozen=True)
class Score:
    """How well one misfit is met: the sum of squares, and the variance for independent errors."""

    kind: str
    """The name of its class."""
    scan: int
    squares: float
    variance: float


_ESTIMATES = weakref.WeakKeyDictionary[Iterate, Variances]()


def score_misfits(iterate: Iterate, problem: Problem) -> list[Score]:
    found = zip(iterate.functional.misfits, iterate.squares.tolist(), estimate(iterate, problem).independent.tolist())
    return [Score(type(misfit).__name__, misfit.scan, squares, variance) for misfit, squares, variance in found]


def estimate(iterate: Iterate, problem: Problem) -> Variances:
    """Estimate the noise.

    Each variance is what the iterate's residuals show, and at least what the mesh and the drawing add.
    """
    if iterate not in _ESTIMATES:  # A round's last iterate is scored, and then starts the next round or the posterior.
        _ESTIMATES[iterate] = _estimate(iterate, problem)
    return _ESTIMATES[iterate]


def _estimate(iterate: Iterate, problem: Problem) -> Variances:
    misfits = iterate.functional.misfits
    box = problem.medium.box
    comm = iterate.space.comm
    patch = math.sqrt(2 * math.pi) * problem.settings.outline_correlation  # the integral of a Gaussian correlation
    patch_area = patch ** (box.dimension - 1)
    patch_volume = patch**box.dimension
    mesh_error = MESH_ERROR * iterate.space.medium.box.cell_volume ** (1 / box.dimension)
    independent, correlated, counts = np.zeros((3, len(misfits)))
    for n, (misfit, found) in enumerate(zip(misfits, iterate.residuals)):
        if isinstance(misfit, Values):
            counts[n] = comm.allreduce(found.values.size)
            least = mesh_error**2 * patch_volume / box.cell_volume
            independent[n] = iterate.squares[n] / max(counts[n], 1) + least
            correlated[n] = max(_power(misfit, found.values, box, patch, comm), independent[n])
        elif isinstance(misfit, Outline):
            least = box.cell_volume ** (1 + 1 / box.dimension) / 12  # rounding to whole voxels
            least += (FRONT_WIDTH * mesh_error) ** 2 * patch_area
            if problem.observations[misfit.scan].drawn:
                least += problem.settings.outline_error**2 * patch_area
            independent[n] = correlated[n] = max(_power(misfit, found.values, box, patch, MPI.COMM_SELF), least)
        elif isinstance(misfit, Uptake):
            independent[n] = max(iterate.squares[n] / found.values.size, UPTAKE_ERROR**2 * patch_volume)
            correlated[n] = max(_power(misfit, found.values, box, patch, MPI.COMM_SELF), independent[n])
        elif isinstance(misfit, Unseen):  # it follows the values of its scan
            independent[n], correlated[n] = independent[n - 1], correlated[n - 1]
        else:
            independent[n] = correlated[n] = BOUNDS_ERROR**2 * patch_volume
    if problem.settings.is_paper:  # Eq. 11 weights every scan alike
        independent[:] = independent @ counts / max(counts.sum(), 1) or independent.max()
    return Variances(independent, correlated)


def measure_value_residuals(iterate: Iterate) -> list[float | None]:
    """Return for each scan the root mean square residual of the measured values, or None for a scan with none."""
    found: list[float | None] = [None] * len(iterate.means)
    for misfit, residuals, squares in zip(iterate.functional.misfits, iterate.residuals, iterate.squares):
        if isinstance(misfit, Values):
            found[misfit.scan] = math.sqrt(squares / max(iterate.space.comm.allreduce(residuals.values.size), 1))
    return found


def measure_outline_residual(iterate: Iterate) -> float:
    """Return the root mean square distance in mm of the model from the last outer outline, or 0 if no scan has one."""
    outlines = [pair for pair in zip(iterate.functional.misfits, iterate.squares) if isinstance(pair[0], Outline)]
    if not outlines:
        return 0.0
    outline, squares = max(outlines, key=lambda pair: pair[0].scan)
    assert isinstance(outline, Outline)
    return math.sqrt(squares / max(outline.measure.sum(), 1e-9))


def _power(misfit: Values | Outline | Uptake, residuals: Array, box: Box, patch: float, comm: MPI.Intracomm) -> float:
    """Return sigma^2, from the residuals' sums over patches, half patches and quarter patches."""
    (low, high), powers = box.bounds(), []
    for width in (patch, patch / 2, patch / 4):
        shape = np.ceil((high - low) / width).astype(int) + 1
        owner = np.ravel_multi_index(tuple(((misfit.positions - low) // width).astype(int).T), shape, mode="clip")
        sums = sum_over_ranks(comm, np.bincount(owner, residuals * np.sqrt(misfit.measure), shape.prod()).astype(float))
        sizes = sum_over_ranks(comm, np.bincount(owner, misfit.measure, shape.prod()).astype(float))
        powers.append(float(sums @ sums / max(sizes.sum() + 2 * math.sqrt(2 * sizes @ sizes), 1e-9)))
    return max(powers)
