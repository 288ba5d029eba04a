"""The orders that demos/convergence.py prints."""

import itertools

import numpy as np
import pytest

import feglio
from convergence import STUDIES


@pytest.mark.parametrize(
    "name", [name for name in STUDIES if name.startswith(("time", "space, finite", "elements toward"))]
)
def test_second_order(name):
    assert STUDIES[name]().orders[-2:] == pytest.approx(2, abs=0.25)


@pytest.mark.parametrize("dimension", ["2D", "3D"])
def test_the_spectral_error_falls_faster_than_any_power(dimension):
    study = STUDIES[f"space, spectral, {dimension}"]()
    assert 6 < study.orders[0] < study.orders[1] < study.orders[2]
    assert study.errors[-1] < 1e-7


@pytest.mark.parametrize("direction", ["along", "across"])
def test_the_front_tends_to_its_speed_as_theory_says(direction):
    study = STUDIES[f"front speed {direction} fibres"]()
    assert study.orders[-1] == pytest.approx(1, abs=0.2)
    assert study.errors[-1] == pytest.approx(0.75 * study.sizes[-1], abs=0.003)


@pytest.mark.parametrize("dimension", ["2D", "3D"])
def test_the_penalised_box_tends_to_the_fitted_mesh(dimension):
    study = STUDIES[f"penalty, {dimension}"]()
    assert study.orders == pytest.approx(1, abs=0.1)
    assert study.errors[-1] < 1e-4


@pytest.mark.parametrize("degree", [1, 2])
def test_lagrange_elements_have_the_order_of_their_degree_plus_one(degree):
    assert STUDIES[f"space, triangles of degree {degree}"]().orders == pytest.approx(degree + 1, abs=0.15)


def test_a_given_time_step_shows_second_order_through_simulate(flat):
    results = [
        feglio.simulate(flat.case(flat.start(), mesh={"time_step": step})) for step in (50, 25, 12.5, 6.25, 3.125)
    ]
    gaps = [feglio.relative_error(*(each.concentration(500) for each in pair)) for pair in itertools.pairwise(results)]
    assert -np.diff(np.log2(gaps)) == pytest.approx(2, abs=0.2)
