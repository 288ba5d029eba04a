"""Taylor orders and Hessian symmetry, for every kind of unknown and of scan."""

import contextlib

import numpy as np
import pytest

from feglio.cases.case.reading import read_case
from feglio.cases.preparation.prepared_case import prepare_case
from feglio.cases.study.study import Study
from feglio.inverse.evidence.cells import Bounds
from feglio.inverse.functional import Iterate
from feglio.inverse.meshes import Fidelity, Meshes
from feglio.inverse.minimiser.dense import DenseHessian
from feglio.inverse.minimiser.schur import schur_solve
from feglio.inverse.problem import Problem
from feglio.inverse.settings import Settings
from feglio.inverse.unknowns.origin import Kind
from feglio.inverse.unknowns.placement import Layout
from feglio.pde.growth.spaces import Spaces
from feglio.runtime.petsc import MPI, options
from support import every_treatment, like

RATES = ["proliferation", "white_diffusivity", "fibre_diffusivity", "isotropic_diffusivity"]
EXACT = {"operator": "assembled"}
SPECTRAL = {"method": "spectral", "resolution": 4, "penalty": 1e-4}
PROBLEMS = {
    "2D": ("flat", Kind.SEEDS, EXACT | {"resolution": 2}),
    "3D": ("solid", Kind.SEEDS, EXACT | {"resolution": 3}),
    "from the outline": ("flat", Kind.OUTLINE, EXACT | {"resolution": 2}),
    "Eq. 11": ("flat", Kind.GAUSSIANS, EXACT | {"resolution": 2}),
    "spectral": ("flat", Kind.SEEDS, SPECTRAL),
    "treated, with PET": ("flat", Kind.OUTLINE, EXACT | {"resolution": 2}, True),
    "treated, spectral": ("flat", Kind.SEEDS, SPECTRAL, True),
}


@contextlib.contextmanager
def problem(target, origin, mesh, treated=False):
    """An iterate away from the minimum, the variances, and a direction for each kind of unknown."""
    scans, settings = target.concentrations(), Settings("paper" if origin is Kind.GAUSSIANS else "default")
    if not settings.is_paper:  # values with a mask, values that censor themselves, and outlines
        scans = [scans[0], scans[1] | {"visible": None}, target.outlines()[1] | {"day": scans[1]["day"] + 40}]
    if treated:
        scans[2] |= {"pet": like(target.truth[0], 3 + list(target.truth.values())[1].get_fdata())}
    case = target.case(scans, RATES, mesh=mesh, dti={"weighting": "von-mises"}, forecast={"days": []})
    study = Study(prepare_case(read_case(case | (every_treatment(target) if treated else {}))))
    rates = study.case.estimated
    site, random = study.site(study.box(8)), np.random.default_rng(0)
    posed = Problem(site, study.starting_rates(), rates, settings)
    prior = posed.prior(Layout(origin, 3))
    unknowns, index = prior.unknowns, np.arange(prior.start.size)
    kinds = {name: index[n : n + 1] for n, name in enumerate(rates)}
    kinds |= {name: index[part] for name, part in unknowns.field_parts.items()}
    if not settings.is_paper:
        kinds |= {"age": index[len(rates) :][:1], "tissue": index[-1:]}
    if origin is Kind.SEEDS:
        seeds = index[len(rates) + 1 : unknowns.scalars].reshape(len(unknowns.origin.radii), -1)
        kinds |= {"level": seeds[:, 0], "width": seeds[:, 1], "centre": seeds[:, 2:]}
    directions = {name: np.isin(index, own) * random.uniform(0.5, 1, index.size) for name, own in kinds.items()}
    directions["all"] = sum(directions.values())
    spaces = Spaces(study.case.mesh.method, study.case.mesh.operator, MPI.COMM_SELF)
    with options({"diffusion_ksp_rtol": 1e-13}), contextlib.closing(Meshes(posed, spaces)) as meshes:
        functional = meshes.functional(Fidelity.FULL, unknowns, [4 * (origin is Kind.SEEDS), 3, 2][: len(scans)])
        iterate = Iterate(functional, prior.start + random.uniform(0.02, 0.1, index.size))
        yield iterate, np.maximum(iterate.squares, 0.01), directions


def cost(iterate, variances, step):
    return (Iterate(iterate.functional, iterate.x + step).squares / variances).sum() / 2


@pytest.fixture(params=PROBLEMS)
def posed(request):
    name, *settings = PROBLEMS[request.param]
    with problem(request.getfixturevalue(name), *settings) as found:
        yield found


def test_taylor_orders_are_two_with_the_gradient_and_three_with_the_hessian(posed):
    iterate, variances, directions = posed
    smooth = [not isinstance(misfit, Bounds) for misfit in iterate.functional.misfits]
    variances = np.where(smooth, variances, np.inf)  # a bound has no second derivative where a cell crosses it
    here, gradient, sizes = cost(iterate, variances, 0), iterate.misfit_gradient(variances), np.array([4e-3, 2e-3])
    orders = {}
    for name, direction in directions.items():
        first = [cost(iterate, variances, size * direction) for size in sizes] - here - sizes * (gradient @ direction)
        second = first - sizes**2 / 2 * (direction @ iterate.newton_product(variances, direction))
        orders[name] = [float(np.log2(abs(left[0] / left[1]))) for left in (first, second)]
    assert all(abs(first - 2) < 0.1 and second > 2.8 for first, second in orders.values()), orders


def test_the_gradient_of_the_bounds_has_order_two(flat):
    with problem(flat, *PROBLEMS["2D"][1:]) as (iterate, _, directions):
        variances = np.where([isinstance(misfit, Bounds) for misfit in iterate.functional.misfits], 1, np.inf)
        here, direction = cost(iterate, variances, 0), directions["all"]
        slope = iterate.misfit_gradient(variances) @ direction
        first, second = (cost(iterate, variances, size * direction) - here - size * slope for size in (2e-4, 1e-4))
    assert np.log2(first / second) == pytest.approx(2, abs=0.2)


@pytest.mark.parametrize("kind", ["gauss_newton_product", "newton_product"])
def test_the_hessian_is_symmetric(posed, kind):
    iterate, variances, _ = posed
    first, second = np.random.default_rng(1).normal(size=(2, iterate.x.size))
    product = getattr(iterate, kind)
    assert first @ product(variances, second) == pytest.approx(second @ product(variances, first), rel=1e-5)


def test_the_fast_path_has_the_same_derivatives(flat):
    found = {}
    for operator in ("stencil", "assembled"):
        with problem(flat, Kind.SEEDS, {"operator": operator, "resolution": 2}) as (iterate, variances, directions):
            direction = directions["all"]
            found[operator] = [iterate.misfit_gradient(variances), iterate.newton_product(variances, direction)]
            found[operator] += [iterate.gauss_newton_product(variances, direction.astype(iterate.space.storage))]
            grams = DenseHessian(MPI.COMM_SELF).at(iterate.x, lambda iterate=iterate: iterate)
            found[operator] += [np.tensordot(1 / variances, grams, 1) @ direction]
    found["assembled"][3] = found["assembled"][2]
    for fast, exact, error in zip(*found.values(), (1e-5, 1e-4, 0.02, 0.02)):
        assert np.linalg.norm(fast - exact) < error * np.linalg.norm(exact)


def test_the_schur_step_is_the_joint_newton_step(flat):
    with problem(flat, Kind.GAUSSIANS, PROBLEMS["2D"][2]) as (iterate, variances, _):

        def hessian(direction):
            return iterate.gauss_newton_product(variances, direction) + 0.1 * direction

        load = -iterate.misfit_gradient(variances)
        joint = np.linalg.solve([hessian(unit) for unit in np.eye(load.size)], load)
        assert schur_solve(hessian, load, len(RATES), np.copy, 1e-10) == pytest.approx(joint, rel=1e-6, abs=1e-9)
