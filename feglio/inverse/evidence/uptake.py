"""The misfit of a PET scan, by variable projection.

    r = sqrt(V) (a c + b - uptake),    with the a >= 0 and b that minimise |r|

c is the model's mean concentration in a block of V mm3. a and b are fitted anew at every iterate, and so are no
unknowns of the minimiser. r is orthogonal to both, which makes the gradient exact with a held still.
"""

import math

import numpy as np
import scipy.sparse

from feglio.arrays import Array
from feglio.inverse.evidence.misfit import Residuals
from feglio.pde.discretisation.protocol import Discretisation
from feglio.pde.model.box import Box
from feglio.runtime.parallel import sum_over_ranks

RESOLUTION = 4.0  # mm: uptake is compared in blocks about as wide as a scanner's blur


class Uptake:
    """The misfit of a PET. `uptake` lies on the cells of the `fine` box, and is scaled to a standard deviation of 1."""

    shared, fixed_rows = True, True

    def __init__(self, scan: int, uptake: Array, fine: Box, space: Discretisation) -> None:
        box = space.medium.box
        index = np.argwhere(np.isfinite(uptake))
        points = fine.position(index)
        values = uptake[tuple(index.T)].astype(float)
        _, block, counts = np.unique(points // RESOLUTION, axis=0, return_inverse=True, return_counts=True)
        cells = np.ravel_multi_index(tuple(np.floor(box.index(points) + 0.5).astype(int).T), box.shape, mode="clip")
        averaging = scipy.sparse.csr_array((1 / counts[block], (block, np.arange(block.size))))
        self.scan = scan
        self.measure = counts * fine.cell_volume
        self.positions = averaging @ points
        self._root = np.sqrt(self.measure)
        self._comm = space.comm
        self._values = self._root * (averaging @ ((values - values.mean()) / (values.std() or 1)))
        plane = math.prod(box.shape[1:])
        blocks = scipy.sparse.csr_array(((self._root / counts)[block], (block, cells)), shape=(counts.size, box.cells))
        blocks = blocks[:, space.planes.start * plane : space.planes.stop * plane]
        self._cells = np.unique(blocks.indices)
        self._blocks = blocks[:, self._cells]

    def residuals(self, means: Array) -> Residuals:
        """Return sqrt(volume) (scale c + offset - uptake), in each block."""
        flat = self._root / np.linalg.norm(self._root)
        model = sum_over_ranks(self._comm, self._blocks @ means[self._cells])
        model = model - flat * (flat @ model)
        size = np.linalg.norm(model) + 1e-12
        scale = max(model @ self._values, 0) / size**2  # uptake that falls with the concentration says nothing
        both = np.column_stack([flat, model / size])
        projected = (-scale * both, (self._blocks.T @ both).T)
        return Residuals(scale * model - self._values, self._cells, scale * self._blocks, projected)
