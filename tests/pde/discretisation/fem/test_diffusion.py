from dataclasses import replace

import numpy as np
import pytest

from feglio.pde.growth.controls import Controls
from feglio.pde.growth.timeline import Timeline
from feglio.pde.growth.trajectory import Trajectory
from support import discretised, rough_medium

SHAPES = [(9, 7), (7, 5, 6), (2, 2, 2), (3, 40, 2)]


def isotropic_cubes(shape):
    medium = rough_medium(shape)
    cubes = replace(medium.box, spacing=(1.0,) * 3)
    return replace(medium, box=cubes, terms={"white_diffusivity": medium.terms["white_diffusivity"]})


@pytest.mark.parametrize("shape", SHAPES)
def test_the_stencil_equals_the_matrix_that_dolfinx_assembles(shape):
    medium = rough_medium(shape)
    with discretised(medium, "stencil", tolerance=1e-8) as fast, discretised(medium, "assembled") as stock:
        state = np.random.default_rng(1).random(fast.mass.size)
        for term in range(2):
            assert fast.stiffness(term, state) == pytest.approx(stock.stiffness(term, state), abs=3e-6)
        first, second = (space.half_step(np.array([0.3, 0.2])).change(state) for space in (fast, stock))
        assert first * fast.living == pytest.approx(second * fast.living, abs=1e-4)


def test_one_weight_a_cube_gives_a_symmetric_matrix_that_conserves_mass_within_its_bounds():
    with discretised(isotropic_cubes((4, 3, 5)), "stencil") as space:
        matrix = np.array([space.stiffness(0, unit) for unit in np.eye(space.mass.size)])
        assert len(space.terms[0].weights) == 1
        assert not space.stiffness(0, np.ones(space.mass.size)).any()
        assert np.array_equal(matrix, matrix.T)
        assert space.stencil.row_bounds(space.terms[0]) == pytest.approx(np.abs(matrix).sum(axis=1), rel=1e-5)


def test_threads_do_not_change_a_product(monkeypatch):
    with discretised(rough_medium((40, 30, 30)), "stencil") as space:
        state, products = np.random.default_rng(1).random(space.mass.size), []
        for threads in (1, 3):
            monkeypatch.setattr("feglio.pde.discretisation.fem.stencil.kernel_threads", lambda threads=threads: threads)
            products.append(space.stiffness(1, state))
    assert products[0].any()
    assert np.array_equal(*products)


def test_the_rough_solve_of_a_stack_is_near_the_krylov_solve():
    with discretised(rough_medium((12, 10, 8)), "stencil", tolerance=1e-8) as space:
        step, stack = space.half_step(np.array([0.2, 0.1])), np.random.default_rng(1).random((3, space.mass.size))
        exact = np.array([step.change(state) for state in stack])
        error = step.change(stack.astype(np.float32)) - exact
        assert (error**2 @ space.mass < 0.05**2 * (exact**2 @ space.mass)).all()


@pytest.mark.parametrize("shape", SHAPES[:2])
@pytest.mark.parametrize(("kind", "error"), [("stencil", 1e-7), ("assembled", 1e-5), ("spectral", 1e-3)])
def test_mass_is_conserved_without_reaction(shape, kind, error):
    with discretised(rough_medium(shape), kind) as space:
        start = np.random.default_rng(1).random(space.mass.size) ** 4 * space.living
        end = Trajectory(Timeline(space, [10]), Controls(start, np.array([[0, 8, 8]]))).states[0]
        assert np.abs(end - start).max() > 0.5
        assert space.mass @ end == pytest.approx(space.mass @ start, rel=error)


@pytest.mark.parametrize("shape", [(13, 6), (13, 4, 4)])
@pytest.mark.parametrize("kind", ["stencil", "assembled"])
def test_nothing_crosses_a_csf_wall_one_voxel_thick(shape, kind):
    brain, cells = np.ones(shape), np.zeros(shape)
    brain[6], cells[:3] = 0, 0.8
    with discretised(rough_medium(shape, brain), kind) as space:
        controls = Controls(space.state_from(cells.ravel()), np.array([[10, 40, 40]]))
        end = space.means(Trajectory(Timeline(space, [40]), controls).states[0]).reshape(shape)
    assert end[5].min() > 0.9
    assert np.abs(end[7:]).max() < 1e-6


def test_a_start_from_voxel_means_is_not_blurred():
    with discretised(rough_medium((24, 24), np.ones((24, 24))), "stencil") as space:
        cells = 0.9 * np.exp(-((np.indices((24, 24)) - 12) ** 2).sum(axis=0) / 18).ravel()
        found = space.means(space.state_from(cells))
    assert np.linalg.norm(found - cells) < 1e-3 * np.linalg.norm(cells)
    assert found.sum() == pytest.approx(cells.sum(), rel=1e-6)


@pytest.mark.parametrize("isotropic", [False, True])
def test_both_kernels_are_right_across_pieces_and_groups(isotropic):
    medium = isotropic_cubes((9, 70, 75)) if isotropic else rough_medium((9, 70, 75))
    with discretised(medium, "stencil") as space, discretised(medium, "assembled") as exact:
        stencil, matrix = space.stencil, space.terms[0]
        states, sources = np.random.default_rng(0).random((2, 5, space.mass.size))

        def times(stack):
            return np.array([exact.stiffness(0, state) for state in stack])

        true = times(states)
        residual = stencil.product(matrix, states[0], np.empty(space.mass.size), space.mass, states[1])
        assert np.abs(residual - (true[0] - true[1] - space.mass * states[1])).max() < 1e-5
        found = stencil.polynomial(matrix, np.ones(space.mass.size, np.float32), [1, 2, -0.5], states, sources)
        load = true + sources
        assert np.abs(found - (load + times(2 * load - 0.5 * times(load)))).max() < 1e-4


@pytest.mark.parametrize("shape", [(30, 41), (14, 19, 33)])
def test_leaving_out_the_nodes_away_from_the_brain_changes_nothing_in_it(shape):
    places = np.indices(shape) / np.reshape(shape, (-1,) + (1,) * len(shape)) - 0.6
    brain = (np.linalg.norm(places, axis=0) < 0.42) & (np.abs(places[-1]) > 0.03)
    medium, found = rough_medium(shape, brain), []
    cells = (np.random.default_rng(1).random(shape) * brain).ravel()
    for within in (None, brain):
        with discretised(medium, "stencil", tolerance=1e-8, within=within) as space:
            start = space.state_from(cells)
            end = Trajectory(Timeline(space, [4]), Controls(start, np.array([[1, 4, 4]]))).states[0]
            rough = space.half_step(np.array([0.2, 0.1])).change(np.float32([start] * 5))
            found.append((space.mass.size, space.means(np.array([end, *rough]))[:, brain.ravel()]))
    assert found[1][0] < 0.7 * found[0][0]
    assert found[1][1] == pytest.approx(found[0][1], abs=1e-5)
