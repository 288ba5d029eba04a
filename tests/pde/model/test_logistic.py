import numpy as np
import pytest
import scipy.integrate

from feglio.pde.model import logistic


def test_the_flow_solves_the_logistic_equation():
    start = np.array([0, 1e-6, 0.2, 0.9, 1])
    solved = scipy.integrate.solve_ivp(lambda _, c: c * (1 - c), (0, 3), start, rtol=1e-10, atol=1e-16).y[:, -1]
    assert logistic.flow(start, np.exp(3))[0] == pytest.approx(solved, rel=1e-7)


def test_a_negative_value_cannot_blow_up():
    gain = np.array(11.0)  # the exact flow has its pole at -0.1
    assert logistic.flow(np.array([-0.1]), gain)[0] == pytest.approx([-0.55])
