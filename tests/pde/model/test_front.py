import numpy as np
import pytest

from feglio.pde.model.front import Front


def test_a_front_flattens_toward_the_wave_of_least_speed():
    """That wave passes 0.8 at -6.1 and 0.01 at 4.2."""
    places = np.array([[Front(0.16, age).place(level) for level in (0.8, 0.16, 0.01)] for age in (1, 3, 20)])
    assert places[:, 1] == pytest.approx(0, abs=0.01)
    assert (np.diff(np.abs(places[:, ::2]), axis=0) > 0).all()
    assert places[-1, ::2] == pytest.approx([-6.1, 4.2], rel=0.08)


@pytest.mark.parametrize("age", [0.3, 3, 20])
def test_its_tail_stays_positive_and_ordered_in_single_precision(age):
    tail = Front(0.16, age).concentration(np.linspace(0, 400, 4000)).astype(np.float32)
    assert tail[-1] > np.finfo(np.float32).tiny
    assert (np.diff(tail) < 0).all()
