import numpy as np
import pytest

from feglio.pde.model.box import Box
from feglio.pde.model.medium import Medium


def test_k_is_the_tissue_mean_in_the_brain_and_the_penalty_outside():
    white, grey = np.array([[1, 0, 0.3, 0.2]]), np.array([[0, 1, 0.2, 0.29]])
    fibres = np.multiply.outer([1, 0.5, 2], np.ones((1, 4)))
    medium = Medium.of_tissue(Box((0, 0), (1, 1), (1, 4)), white, grey, 5, fibres, penalty=1e-3)
    xx, xy, _ = medium.diffusivity({"white_diffusivity": 10, "fibre_diffusivity": 100})[:, 0]
    assert xx == pytest.approx([110, 102, 106.8, 2e-3])
    assert xy == pytest.approx([50, 50, 50, 0])
    assert medium.weight()[0] == pytest.approx([1, 1, 1, 1e-3])
