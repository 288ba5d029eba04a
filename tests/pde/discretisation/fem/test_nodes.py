import numpy as np
import pytest

from feglio.pde.discretisation.fem.nodes import Nodes
from feglio.pde.model.box import Box
from feglio.runtime.petsc import MPI


@pytest.mark.parametrize("precision", [np.float32, np.float64])
@pytest.mark.parametrize("stored", [1, 0.3, 0.02, 0])
@pytest.mark.parametrize("shape", [(7, 2), (20, 33), (3, 2, 2), (12, 9, 17)])
def test_a_cell_has_the_mean_of_its_corners_and_the_way_back_is_the_transpose(shape, stored, precision):
    """In the narrow boxes one block of nodes runs over several planes."""
    random = np.random.default_rng(0)
    nodes = Nodes(Box((0,) * len(shape), (1,) * len(shape), shape), MPI.COMM_SELF, random.random(shape) < stored)
    states, load = random.random((2, nodes.size), precision), random.random(np.prod(shape), precision)
    grids = nodes.to_grid(states).reshape(2, *nodes.shape)
    corners = np.lib.stride_tricks.sliding_window_view(grids, (1, *[2] * len(shape))).reshape(2, load.size, -1)
    means, pulled, close = nodes.to_cells(states), nodes.from_cells(load), 100 * float(np.finfo(precision).eps)
    assert means.dtype == pulled.dtype == precision
    assert means == pytest.approx(corners.mean(axis=2), abs=close)
    assert states @ pulled == pytest.approx(means @ load, rel=close)
