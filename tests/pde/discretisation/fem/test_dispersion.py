import numpy as np
import pytest

from feglio.pde.discretisation.fem.cell import closed_form_matrices
from feglio.pde.discretisation.fem.dispersion import correct_front_speed
from feglio.pde.discretisation.fem.forms import cell_matrices
from feglio.pde.growth.controls import Controls, integrals
from feglio.pde.growth.timeline import Timeline
from feglio.pde.growth.trajectory import Trajectory
from feglio.pde.model.box import Box
from feglio.pde.model.medium import Medium
from support import discretised

RATES = {"proliferation": 1.0, "white_diffusivity": 1.0}


def speed(width, correct):
    """Of a round front between 8 and 14 e-foldings, in infiltration lengths."""
    shape = (round(45 / width),) * 2
    medium = Medium.of_tissue(Box((0.0, 0.0), (width, width), shape), np.ones(shape), np.zeros(shape), 5)
    with discretised(correct_front_speed(medium, RATES) if correct else medium, "stencil") as space:
        start = 1.0 * (np.hypot(*np.meshgrid(*space.axes)) < 7).ravel()
        states = Trajectory(Timeline(space, [0, 80, 60]), Controls(start, integrals(medium, RATES, [0, 8, 14]))).states
        return np.diff([np.sqrt(4 / np.pi * space.mass @ state) for state in states[1:]])[0] / 6


def test_a_corrected_mesh_carries_a_steep_front_at_its_true_speed():
    true = speed(0.25, False)
    assert speed(2, False) > 1.1 * true
    assert speed(2, True) == pytest.approx(true, rel=0.04)


@pytest.mark.parametrize("spacing", [(1.0, 1.3), (1.0, 1.3, 0.8)])
def test_the_closed_form_of_a_cell_is_what_dolfinx_assembles(spacing):
    assert closed_form_matrices(spacing) == pytest.approx(cell_matrices(spacing), abs=1e-12)
