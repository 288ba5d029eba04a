"""The treatment model against closed forms, its order in time, and its transpose."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.integrate

from feglio.pde.growth.controls import Controls, integrals
from feglio.pde.growth.spaces import Spaces
from feglio.pde.growth.trajectory import Trajectory
from feglio.pde.model.treatment import Regimen, Resection, Treatment, fraction_exposure, kinetics
from feglio.runtime.petsc import MPI, options
from support import rough_medium

RATES = {"proliferation": 0.01, "white_diffusivity": 0.02, "fibre_diffusivity": 0.01}
RATES |= {"radiosensitivity": 0.04, "chemosensitivity": 0.03, "clearance_time": 120}
SHAPE, START = (12, 10), 0.4
WHOLE = rough_medium(SHAPE, np.ones(SHAPE, bool))
FRACTIONS = Regimen("radiosensitivity", tuple(20 + 7 * (n // 5) + n % 5 for n in range(30)), fraction_exposure(2, 10))
CYCLES = Regimen("chemosensitivity", tuple(10 + 28 * (n // 5) + n % 5 for n in range(60)), 1.0)
CAVITY = np.indices(SHAPE)[0] > 7


def meshed(treatment, method="fem", operator="assembled", medium=WHOLE):
    return Spaces(method, operator, MPI.COMM_SELF, own_steps=False).full(treatment.media(medium), treatment, None)


def grown(treatment, start, steps, rates=RATES, method="fem", days=(0, 360)):
    with options({"diffusion_ksp_rtol": 1e-12}), meshed(treatment, method) as mesh:
        initial = mesh.space.state_from(np.broadcast_to(start, SHAPE).ravel().astype(float))
        controls = Controls(initial, integrals(WHOLE, rates, days), kinetics=kinetics(rates))
        timeline = mesh.timeline([0, *[steps] * (len(days) - 1)], days)
        states = Trajectory(timeline, controls).states
        return np.array([timeline.space_after(n).means(state).reshape(SHAPE) for n, state in enumerate(states)])


def by_the_equations(regimen, rates, end=360):
    rho, tau, cells, now = rates["proliferation"], rates["clearance_time"], np.array([START, 0]), 0
    for day in (*regimen.days, end):
        cells = scipy.integrate.solve_ivp(
            lambda _, c: [rho * c[0] * (1 - c.sum()), -c[1] / tau], (now, day), cells, rtol=1e-10, atol=1e-12
        ).y[:, -1]
        killed = cells[0] * (1 - np.exp(-rates[regimen.sensitivity] * regimen.exposure))
        cells, now = cells + np.array([-killed, killed]), day
    return cells.sum()


@pytest.mark.parametrize("method", ["fem", "spectral"])
@pytest.mark.parametrize("regimen", [FRACTIONS, CYCLES], ids=["radiotherapy", "chemotherapy"])
def test_a_uniform_tumour_follows_the_ordinary_equations(regimen, method):
    found = grown(Treatment((regimen,)), START, 90, method=method)[-1]
    assert found == pytest.approx(by_the_equations(regimen, RATES), rel=2e-3)


def test_without_growth_a_dose_leaves_its_linear_quadratic_share_and_the_rest_is_cleared():
    dose, left = Regimen("radiosensitivity", (0,), fraction_exposure(8, 10)), np.exp(-0.04 * 8 * 1.8)
    found = grown(Treatment((dose,)), START, 2, RATES | {"proliferation": 0})
    assert found[0] == pytest.approx(START), "an event on a scan's day follows the scan"
    assert found[1] == pytest.approx(START * (left + (1 - left) * np.exp(-360 / 120)), rel=1e-6)


@pytest.mark.parametrize("tau", [1e-3, 0])
def test_as_the_clearance_time_goes_to_zero_the_kill_is_instant(tau):
    def logistic(c, days):
        return 1 / (1 + (1 / c - 1) * np.exp(-0.01 * days))

    dose = Regimen("chemosensitivity", (100,), 20.0)
    found = grown(Treatment((dose,)), START, 4, RATES | {"clearance_time": tau})[-1]
    assert found == pytest.approx(logistic(logistic(START, 100) * np.exp(-0.6), 260), rel=1e-4)


def test_surgery_leaves_a_uniform_tumour_uniform_behind_a_wall():
    found = grown(Treatment(resections=(Resection(100, CAVITY),)), START, 4, RATES | {"proliferation": 0})[-1]
    assert found[~CAVITY] == pytest.approx(START, rel=1e-6)


def test_sixty_doses_take_few_steps_and_keep_second_order():
    start = 0.8 * np.exp(-((np.indices(SHAPE) - 4) ** 2).sum(axis=0) / 12)
    daily = Treatment((Regimen("chemosensitivity", tuple(range(0, 360, 6)), 1.0),))
    exact = grown(daily, start, 960)[-1]
    errors = [np.abs(grown(daily, start, steps)[-1] - exact).max() for steps in (4, 8, 16)]
    assert np.log2(np.divide(errors[:-1], errors[1:])).min() > 1.7
    assert errors[-1] < 2e-3


@pytest.mark.parametrize(
    ("method", "operator", "error"), [("fem", "stencil", 1e-5), ("fem", "assembled", 1e-9), ("spectral", None, 1e-9)]
)
def test_the_adjoint_is_the_transpose_of_the_tangent(method, operator, error):
    random = np.random.default_rng(0)
    mapped = Regimen("radiosensitivity", (-9, 40, 41, 130), 4 * random.random(SHAPE))
    treatment = Treatment((mapped, CYCLES), (Resection(70, CAVITY),))
    medium = replace(rough_medium(SHAPE), penalty=1e-4)
    with options({"diffusion_ksp_rtol": 1e-13}), meshed(treatment, method, operator, medium) as mesh:
        space, timeline = mesh.space, mesh.timeline([2, 3, 4], [0, 100, 200])

        def controls():
            initial, shift, patches = 0.5 * random.random((3, space.mass.size)) * space.living
            return Controls(initial, random.uniform(0.5, 1.5, (3, 3)), shift, patches, random.uniform(0.01, 0.03, 4))

        trajectory, direction = Trajectory(timeline, controls(), np.ones((3, 3), bool)), controls()
        loads = np.array([random.random(space.mass.size) * timeline.space_after(n).mass for n in range(3)])
        forward, gradient = np.vdot(loads, trajectory.tangent(direction).states), trajectory.adjoint(loads)
    backward = sum(np.vdot(getattr(gradient, name), part) for name, part in vars(direction).items() if part is not None)
    assert backward == pytest.approx(forward, rel=error)
