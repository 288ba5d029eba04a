import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from feglio.pde.model import tensors

TURN = Rotation.from_euler("xyz", [20, 50, -35], degrees=True).as_matrix()


def turned(*eigenvalues):
    return tensors.pack(TURN @ np.diag(eigenvalues) @ TURN.T)[:, None]


@pytest.mark.parametrize(
    ("weighting", "water", "expected"),
    [
        ("fa", (2, 1, 1), np.array([2, 1, 1]) / 6**0.5),
        ("fa", (1, 1, 1), (0, 0, 0)),
        ("principal", (1.7, 0.4, 0.2), (1.7, 0, 0)),
        ("von-mises", (1.7, 0.4, 0.2), (1.7, 0, 0)),
        ("jbabdi", (2, 1, 1), (0.5, 0, 0)),  # linear: only the first eigenvalue is stretched
        ("jbabdi", (2, 2, 1), (0.8, 0.8, 0)),  # planar: the first two
        ("jbabdi", (1, 1, 1), (0, 0, 0)),
    ],
)
def test_the_fibre_tensor_keeps_the_axes_and_weights_them(weighting, water, expected):
    assert tensors.fibre_tensor(turned(*water), weighting) == pytest.approx(turned(*expected), abs=1e-7)


@pytest.mark.parametrize("weighting", ["fa", "principal", "jbabdi", "von-mises"])
def test_no_water_gives_no_fibre(weighting):
    assert not tensors.fibre_tensor(np.zeros((6, 2)), weighting).any()


def test_a_slice_keeps_the_tensor_within_its_plane():
    assert tensors.transformed(turned(3, 2, 1), TURN.T[:2])[:, 0] == pytest.approx([3, 0, 2])


def test_the_principal_direction_is_the_first_eigenvector_and_exists_for_any_tensor():
    axes = np.linalg.qr(np.random.default_rng(0).normal(size=(50, 3, 3)))[0]
    packed = tensors.from_eigen(np.array([0.3e-3, 1e-3, 1.2e-3]), axes).astype(np.float32)
    assert np.abs((tensors.largest_eigenpair(packed)[1].T * axes[..., 2]).sum(axis=1)) == pytest.approx(1, abs=1e-5)
    assert np.linalg.norm(tensors.largest_eigenpair(np.zeros((6, 1)))[1]) == pytest.approx(1)
