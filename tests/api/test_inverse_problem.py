"""The inverse problem on DOLFINx's own spaces: its derivatives, its priors, its solution and its posterior."""

import json
import sys

import numpy as np
import pytest

import feglio
import inverse_cases as cases
from feglio.inverse.elements import priors, probes
from feglio.pde.discretisation.fem.forms import fem, ufl
from feglio.pde.growth import trajectory
from inverse_cases import POINTS, TIGHT, bump, square
from support import run


def dense(matrix):
    unit, product = matrix.createVecs()
    columns = []
    for row in np.eye(unit.size):
        unit.array[:] = row
        matrix.mult(unit, product)
        columns.append(product.array.copy())
    return np.array(columns)


def linear(cells=6, scans=None, prior=None, **arguments):
    """Without proliferation, the tumour is linear in the first one."""
    first = fem.Function(space := square(cells=cells))
    elements = feglio.FiniteElementModel(space, 0.1, 0, petsc_options=TIGHT)
    scans = [feglio.Scan(day, bump(POINTS.T), 0.05, POINTS) for day in (20, 0)] if scans is None else scans
    prior = prior or feglio.MaternPrior(0.2, 0.3, 8)
    return feglio.InverseProblem(elements, first, scans, {first: prior}, 10, **arguments), first, elements


@pytest.fixture(scope="module")
def alone():
    return cases.facts()


def test_taylor_remainders_of_the_cost_and_the_gradient_are_of_second_order(alone):
    assert np.array(alone["orders"]) == pytest.approx(2, abs=0.01)


def test_two_ranks_agree_with_one_leak_nothing_and_refuse_together(alone):
    done = run(sys.executable, cases.__file__, ranks=2)
    assert done.returncode == 0, done.stderr
    shared = json.loads(done.stdout)
    assert np.array(shared["orders"]) == pytest.approx(2, abs=0.01)
    assert shared["numbers"] == pytest.approx(alone["numbers"], rel=2e-3, abs=2e-3)
    assert shared["leaked"] < 10
    for outside, too_long in shared["refusals"]:
        assert outside.startswith("scans[0]: point 0 at [17.0, 3.0, 0.0] lies outside")
        assert too_long.startswith("scans[0]: its data have shape")


@pytest.mark.parametrize("reaction", ["gompertz", cases.Allee()])
def test_full_newton_is_exact_for_any_reaction(reaction):
    assert cases.taylor_orders(cases.tangled(1, reaction, hessian="newton")[0]) == pytest.approx([2, 2], abs=0.02)


def test_a_checkpointed_trajectory_gives_the_same_products(monkeypatch):
    problem, found = cases.tangled(1, hessian="newton")[0], []
    for limit in (trajectory.TAPE_BYTES, 0):
        monkeypatch.setattr(trajectory, "TAPE_BYTES", limit)
        gradient = problem.evaluate(x := problem.x)[1]
        found.append((problem.hessian(x) @ gradient).array.copy())
    assert found[1] == pytest.approx(found[0], rel=1e-7)


def test_both_hessians_reach_one_minimum():
    problems = [cases.tangled(1, hessian=hessian)[0] for hessian in ("gauss-newton", "newton")]
    for each in problems:
        each.solve()
    assert problems[0].x.array == pytest.approx(problems[1].x.array, abs=5e-3)


@pytest.mark.parametrize("rank", [None, 49])
def test_a_linear_problems_posterior_is_the_exact_one(rank):
    """The reference takes the forward map from `grow`, and the prior's precision from a problem with no scans."""
    empty, first, elements = linear(scans=[])
    precision, nodes, columns = dense(empty.hessian(empty.x)), elements.space.tabulate_dof_coordinates(), []
    for first.x.array[:] in np.eye(49):
        columns.append(elements.grow(first, [20], 10)[0].x.array.copy())
    forward = np.vstack([np.transpose(columns), np.eye(49)])
    scans = [feglio.Scan(day, bump(nodes.T), 0.05, nodes) for day in (20, 0)]
    problem = feglio.InverseProblem(elements, first, scans, {first: feglio.MaternPrior(0.2, 0.3, 8)}, 10)
    covariance = np.linalg.inv(precision + forward.T @ forward / 0.05**2)
    mean = covariance @ (precision.sum(axis=1) * 0.2 + forward.T @ np.tile(bump(nodes.T), 2) / 0.05**2)
    problem.solve()
    posterior = problem.posterior(rank)
    assert first.x.array == pytest.approx(mean, abs=2e-4)
    assert posterior.deviation(first).x.array == pytest.approx(np.sqrt(np.diag(covariance)), rel=1e-5)
    draws = np.array([posterior.sample(seed)[first].x.array.copy() for seed in range(600)])
    assert np.cov(draws.T) == pytest.approx(covariance, abs=0.25 * covariance.max())
    assert (np.diff(posterior.eigenvalues) <= 0).all()


def test_few_data_give_few_eigenvalues_and_too_low_a_rank_errs_wide():
    problem, first, _ = linear()
    exact = np.sqrt(np.diag(np.linalg.inv(dense(problem.hessian(problem.x)))))
    whole, cut = problem.posterior(), problem.posterior(3)
    assert np.count_nonzero(whole.eigenvalues > 1e-6) <= 2 * len(POINTS)
    assert whole.deviation(first).x.array == pytest.approx(exact, rel=0.005)
    assert (cut.deviation(first).x.array > exact).all()


@pytest.mark.parametrize("probed", [False, True])
def test_a_matern_prior_has_its_deviation_everywhere_and_its_length(probed, monkeypatch):
    if probed:  # as on a large mesh
        monkeypatch.setattr(probes, "PROBED_NODES", 0)
        monkeypatch.setattr(priors, "FACTORED_NODES", 0)
    problem, first, elements = linear(24, [], feglio.MaternPrior(0, 0.3, 4))
    covariance = np.linalg.inv(dense(problem.hessian(problem.x)))
    assert np.sqrt(np.diag(covariance)) == pytest.approx(0.3, rel=0.03 if probed else 1e-8)
    assert problem.posterior(1).deviation(first).x.array == pytest.approx(0.3, rel=0.003)
    nodes = elements.space.tabulate_dof_coordinates()
    middle, away = (np.linalg.norm(nodes - [x, 8, 0], axis=1).argmin() for x in (6, 10))
    assert covariance[middle, away] / 0.3**2 == pytest.approx(0.13, abs=0.02)


def test_probed_deviations_of_two_unknowns_are_near_the_exact_ones(monkeypatch):
    monkeypatch.setattr(probes, "PROBED_NODES", 0)
    monkeypatch.setattr(probes, "FEWEST_PROBES", 40)
    problem, (_, m, _) = cases.tangled(1)
    exact = np.sqrt(np.diag(np.linalg.inv(dense(problem.hessian(problem.x)))))[1:50]
    assert problem.posterior(52).deviation(m).x.array == pytest.approx(exact, rel=0.1)


def test_what_is_under_the_threshold_is_known_only_to_be_under_it():
    def cost(value, datum):
        problem = linear(scans=[feglio.Scan(0, [datum], 0.1, POINTS[:1], 0.2)], prior=feglio.NormalPrior(value, 1))[0]
        return problem.evaluate(problem.x + value)[0]

    found = [cost(0.15, 0), cost(0.3, 0), cost(0.3, 0.19), cost(0.1, 0.3), cost(0.9, np.nan)]
    assert found == pytest.approx([0, 0.5, 0.5, 2, 0])


def test_a_scan_and_a_prior_may_be_ones_own():
    class Total:
        day = 20

        def misfit(self, tumour):
            return (tumour.x.array.sum() - 20) ** 2 / 2, np.full(49, tumour.x.array.sum() - 20)

        def curvature(self, tumour, change):
            return np.full(49, change.x.array.sum())

    class White:
        mean = np.zeros(49)
        precision = root = root_transposed = staticmethod(lambda values: values)

    problem, first, elements = linear(scans=[Total()], prior=White())
    problem.solve()
    assert elements.grow(first, [20], 10)[0].x.array.sum() == pytest.approx(20 * 49 / 50, rel=0.005)
    assert problem.posterior(2).deviation(first).x.array == pytest.approx(0.99, abs=0.01)


def test_iterations_do_not_grow_as_the_mesh_is_refined():
    import inverse_study

    (_, newton, cg), (_, finer_newton, finer_cg) = inverse_study.iterations([24, 64])
    assert finer_newton <= newton + 2
    assert finer_cg <= 1.25 * cg


def test_tao_takes_options_and_a_default_step_follows_the_optimum():
    problem = linear(petsc_options={"tao_max_it": 1, "inverse_tao_nls_ksp_max_it": 1})[0]
    with pytest.warns(UserWarning, match="ran out of iterations"):
        problem.solve()
    assert (problem.tao.getOptionsPrefix(), problem.tao.getIterationNumber()) == ("inverse_", 1)
    elements = feglio.FiniteElementModel(square(), 0.1, 0.03)
    scan, rho = feglio.Scan(100, elements.grow(bump, [100], 1)[0], 0.01), elements.proliferation
    rho.value = 0.001
    feglio.InverseProblem(elements, bump, [scan], {rho: feglio.NormalPrior(0, 0.1)}).solve()
    assert rho.value == pytest.approx(0.03, rel=1e-3)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"scans": [feglio.Scan(-1, [0], 1, POINTS[:1])]}, r"scans\[0\]: its day is -1"),
        ({"scans": [feglio.Scan(1, [0], 1, POINTS)]}, r"scans\[0\]: its data have shape \(1,\) for 12 points"),
        ({"scans": [feglio.Scan(1, [0], 0, POINTS[:1])]}, "its noise is not positive"),
        ({"scans": [feglio.Scan(1, [0], 1, [[8, 8, 5]])]}, "lies outside the mesh"),
        ({"scans": [feglio.Scan(1, [0], 1)]}, "give a Function, or else `points` too"),
        ({"scans": [(1, 2)]}, "is a tuple; give a Scan"),
        ({"prior": feglio.NormalPrior(0, -1)}, "its deviation is not positive"),
        ({"prior": feglio.NormalPrior(np.zeros(3), 1)}, "its mean has the wrong length"),
        ({"prior": feglio.MaternPrior(0, 1, 0)}, "its length is 0"),
        ({"hessian": "exact"}, "hessian: is 'exact'"),
        ({"petsc_options": {"tao_maxit": 3}}, "no solver reads inverse_tao_maxit"),
    ],
)
def test_bad_arguments_are_named(change, message):
    with pytest.raises(feglio.InputError, match=message):
        linear(**change)


def test_an_unknown_must_be_in_a_form_and_suit_its_prior():
    elements = feglio.FiniteElementModel(square(), 0.1, 0.01)
    for given, message in (
        ({fem.Function(elements.space, name="stray"): feglio.NormalPrior(0, 1)}, "no form holds .* 'stray'"),
        ({ufl.exp(elements.diffusivity): feglio.NormalPrior(0, 1)}, "give the Constant or Function itself"),
        ({elements.diffusivity: feglio.MaternPrior(0, 1, 5)}, "a MaternPrior is for a Function"),
    ):
        with pytest.raises(feglio.InputError, match=message):
            feglio.InverseProblem(elements, 0.1, [], given)
