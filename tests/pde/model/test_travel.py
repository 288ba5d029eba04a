import numpy as np
import pytest

from feglio.pde.model import tensors
from feglio.pde.model.box import Box
from feglio.pde.model.travel import Terrain, outline_height

BOX = Box((0.0, 0.0), (1.0, 0.8), (90, 110))
POINTS = np.stack(np.meshgrid(*BOX.centres(), indexing="ij"), axis=-1) - [45, 44]
EVERYWHERE = np.ones(BOX.shape, bool)


def distance(inside, diffusivity=None, brain=EVERYWHERE, known=EVERYWHERE):
    terrain = Terrain(BOX, np.ones((1, *BOX.shape)) if diffusivity is None else diffusivity, brain)
    return terrain.distance(outline_height(inside, brain & known), known)


def test_it_is_the_signed_distance_in_the_metric_of_an_oblique_tensor():
    tensor = np.array([[1.5, -0.7], [-0.7, 1.0]])
    radius = np.sqrt(np.einsum("...i,ij,...j", POINTS, np.linalg.inv(tensor), POINTS))
    found = distance(radius < 12, np.multiply.outer(tensors.pack(tensor), EVERYWHERE))
    assert found[(radius > 5) & (radius < 30)] == pytest.approx(radius[(radius > 5) & (radius < 30)] - 12, abs=0.7)


def test_slow_tissue_is_farther_and_a_wall_is_gone_around():
    x, y = np.moveaxis(POINTS, -1, 0)
    assert distance(x < 0, 0.25 * EVERYWHERE[None])[60, 50] == pytest.approx(2 * x[60, 50], abs=0.2)
    wall = (np.abs(x - 6) < 1) & (y < 10)
    assert distance(x < 0, brain=~wall)[55, 42] == pytest.approx(7 + np.hypot(3.5, 20), abs=1.5)


def test_the_edge_of_a_wall_or_of_the_unknown_is_no_front():
    x, y = np.moveaxis(POINTS, -1, 0)
    found = distance((x < 0) & (np.abs(y) < 10), brain=y > -10, known=y < 10)
    assert found[25, 44] == pytest.approx(x[25, 44], abs=0.2)
    assert found[25, 80] < 0


@pytest.mark.parametrize("shear", [None, 0.3])
def test_the_order_in_which_cells_are_stored_does_not_matter(shear):
    speeds = np.random.default_rng(0).uniform(0.2, 1, BOX.shape)
    inside = np.linalg.norm(POINTS - [9, -5], axis=-1) < 12
    diffusivity = speeds[None] if shear is None else np.multiply.outer([1, shear, 0.8], speeds)
    turned = distance(inside[::-1, ::-1], diffusivity[:, ::-1, ::-1])
    assert turned[::-1, ::-1] == pytest.approx(distance(inside, diffusivity), abs=5e-3)


def test_finishing_cells_a_bucket_at_a_time_hardly_moves_a_distance(monkeypatch):
    speeds, inside = np.random.default_rng(0).uniform(0.1, 1, (1, *BOX.shape)), np.linalg.norm(POINTS, axis=-1) < 12
    found = distance(inside, speeds)
    monkeypatch.setattr("feglio.pde.model.travel.BUCKET", 0)
    assert 0 < np.abs(found - distance(inside, speeds)).max() < 0.05
