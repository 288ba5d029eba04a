"""Stochastic estimation of a diagonal by probing (Tang and Saad, 2012): variances from far fewer products than nodes.

    diag(L L') ~ sum_k (L z_k)^2

L is a root of a field's covariance. The probe z_k has a random sign at each node of class k, and 0 elsewhere. Nodes are
dealt into classes along Morton's curve, so a class's nodes lie far apart. The estimate has no bias, and is exact with a
class for each node. Signs and classes follow a node's place, and so are the same on any number of ranks.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from feglio.arrays import Array

FEWEST_PROBES = 256  # a standard deviation then errs by 1 / sqrt(2 * 256) = 4% at the worst
PROBED_NODES = 10**7  # probes times nodes, which takes seconds: up to 3,000 nodes, each has a probe of its own
BITS = 20  # of each coordinate, in a code of 64


class Probes:
    """The probes for a Function of `space`, or else for the rank's `size` entries of a Constant."""

    def __init__(self, space: Any, size: int, comm: Any) -> None:
        codes = comm.allgather(np.arange(size) if space is None else _morton_codes(space)[:size])
        start, everywhere = sum(map(len, codes[: comm.rank])), np.concatenate(codes)
        self._total = everywhere.size
        self._places = np.argsort(np.argsort(everywhere, kind="stable"))[start : start + size]
        self._count = min(self._total, max(FEWEST_PROBES, PROBED_NODES // self._total))
        self.are_exact = self._count == self._total

    def white_noise(self, random: np.random.Generator) -> Array:
        return random.standard_normal(self._total)[self._places]

    def variances(self, root: Callable[[Array], Array]) -> Array:
        """Return diag(L L') at the rank's entries, for the product `root` by L."""
        signs, classes = np.sign(self.white_noise(np.random.default_rng(0))), self._places % self._count
        return sum((root(signs * (classes == k)) ** 2 for k in range(self._count)), np.zeros(signs.size))


def _morton_codes(space: Any) -> Array:
    """Return each entry's place on the curve through the mesh's bounding cube, which interleaves coordinates' bits."""
    points, comm = space.tabulate_dof_coordinates(), space.mesh.comm
    low = np.min(comm.allgather(points.min(axis=0, initial=np.inf)), axis=0)
    side = comm.allreduce(float((points - low).max(initial=0)), max) or 1.0
    # The offset keeps a regular mesh's nodes away from where rounding could move them to another integer.
    whole = np.floor((points - low) / side * (2**BITS - 1) + 0.381966).astype(np.int64)
    codes = sum(((whole[:, axis] >> bit) & 1) << (3 * bit + axis) for bit in range(BITS) for axis in range(3))
    return np.repeat(codes, space.dofmap.index_map_bs)
