import numpy as np
import pytest

from feglio.pde.growth.controls import Controls
from feglio.pde.growth.tape import Tape
from feglio.pde.growth.timeline import Timeline
from feglio.pde.growth.trajectory import Trajectory
from feglio.runtime.petsc import options
from support import discretised, rough_medium

STEPS, VARIED = [2, 3, 4], np.ones((3, 3), bool)


def random_controls(space, seed):
    random = np.random.default_rng(seed)
    initial, shift, patches = 0.5 * random.random((3, space.mass.size)) * space.living
    return Controls(initial, random.uniform(0.5, 1.5, (3, 3)), shift, patches)


def parts(controls):
    return [part for part in vars(controls).values() if part is not None]


@pytest.mark.parametrize("shape", [(9, 8), (5, 6, 4)])
@pytest.mark.parametrize(("kind", "error"), [("stencil", 1e-5), ("assembled", 1e-10), ("spectral", 1e-10)])
def test_the_adjoint_is_the_transpose_of_the_tangent(shape, kind, error):
    with options({"diffusion_ksp_rtol": 1e-13}), discretised(rough_medium(shape), kind) as space:
        trajectory, direction = (
            Trajectory(Timeline(space, STEPS), random_controls(space, 0), VARIED),
            random_controls(space, 1),
        )
        loads = np.random.default_rng(2).random((3, space.mass.size)) * space.mass
        forward = np.vdot(loads, trajectory.tangent(direction).states)
        backward = sum(np.vdot(*pair) for pair in zip(parts(trajectory.adjoint(loads)), parts(direction)))
    assert backward == pytest.approx(forward, rel=error)


def test_checkpointing_changes_no_derivative(monkeypatch):
    with discretised(rough_medium((9, 8)), "stencil", tolerance=1e-6) as space:
        loads, found = np.random.default_rng(2).random((3, space.mass.size)) * space.mass, []
        for budget in (2**30, 1):
            monkeypatch.setattr("feglio.pde.growth.trajectory.TAPE_BYTES", budget)
            trajectory = Trajectory(Timeline(space, STEPS), random_controls(space, 0), VARIED)
            changes = trajectory.tangent(random_controls(space, 1)).states
            found.append(np.concatenate([*changes, *map(np.ravel, parts(trajectory.adjoint(loads)))]))
            assert (len(trajectory._tape._records) < 7) == (budget == 1)
    assert found[1] == pytest.approx(found[0], rel=1e-4, abs=1e-5)


def test_a_tape_is_read_backwards_for_one_more_sweep():
    calls = []

    def advance(n, state):
        calls.append(n)
        return state + n, state

    tape = Tape(advance, 0, 100, 10)
    assert [tape[n] for n in reversed(range(100))] == [sum(range(n)) for n in reversed(range(100))]
    assert len(calls) <= 200
