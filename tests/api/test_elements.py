"""The growth model on DOLFINx's own spaces and coefficients."""

import sys

import numpy as np
import pytest

import feglio
from feglio.discretisation.fem.forms import fem, mesh, ufl
from feglio.runtime.petsc import MPI
from support import run

DAYS, TIGHT = [40, 100], {"ksp_rtol": 1e-11}


class Allee:
    def rate(self, c):
        return c * (1 - c) * (c + 0.2)

    def slope(self, c):
        return 0.2 + 1.6 * c - 3 * c**2


def square(degree=1, cells=8):
    return fem.functionspace(
        mesh.create_rectangle(MPI.COMM_SELF, [[0, 0], [16, 16]], [cells] * 2), ("Lagrange", degree)
    )


def bump(x):
    return 0.05 + 0.7 * np.exp(-((x[0] - 6) ** 2 + (x[1] - 7) ** 2) / 18)


def field(domain, element, value):
    function = fem.Function(fem.functionspace(domain, element))
    function.x.array[:] = value
    return function


def loss(tumours):
    weights = np.cos(tumours[0].function_space.tabulate_dof_coordinates()[:, 0] / 3)
    return sum(weights @ each.x.array**2 for each in tumours), [2 * weights * each.x.array for each in tumours]


@pytest.mark.parametrize(("degree", "reaction"), [(1, "logistic"), (2, "gompertz"), (2, Allee())])
@pytest.mark.parametrize("by", ["initial", "diffusivity", "proliferation", "expression", "number"])
def test_taylor_remainders_are_of_second_order(degree, reaction, by):
    space, random = square(degree), np.random.default_rng(0)
    initial = fem.Function(space)
    initial.interpolate(bump)
    k, rho = field(space.mesh, ("DG", 0), 0.08), field(space.mesh, ("Lagrange", 1), 0.01)
    given = {"expression": (ufl.exp(k) * ufl.as_matrix([[0.1, 0.02], [0.02, 0.05]]), k / 8), "number": (0.08, 0.01)}
    elements = feglio.FiniteElementModel(space, *given.get(by, (k, rho)), reaction=reaction, petsc_options=TIGHT)
    value, by_initial, found = elements.gradient(initial, DAYS, loss, 10)
    if by == "number":
        pairs = [(getattr(elements, name).value, found[name]) for name in ("diffusivity", "proliferation")]
    else:
        function = {"initial": initial, "proliferation": rho}.get(by, k)
        pairs = [(function.x.array, (found | {"initial": by_initial, "expression": found.get(k)})[by].x.array)]
    starts = [values.copy() for values, _ in pairs]
    changes = [start * random.uniform(0.2, 0.6, start.shape) for start in starts]
    slope = sum(np.sum(change * gradient) for change, (_, gradient) in zip(changes, pairs))

    def remainder(step):
        for (values, _), start, change in zip(pairs, starts, changes):
            values[...] = start + step * change
        return abs(loss(elements.grow(initial, DAYS, 10))[0] - value - step * slope)

    assert -np.diff(np.log2([remainder(step) for step in (0.04, 0.02, 0.01)])) == pytest.approx(2, abs=0.1)


def test_each_reaction_has_its_own_flow():
    class Logistic:
        rate, slope = staticmethod(lambda c: c * (1 - c)), staticmethod(lambda c: 1 - 2 * c)

    ends = [
        feglio.FiniteElementModel(square(), 0.1, 0.01, reaction=each).grow(0.1, [100])[0].x.array
        for each in ("logistic", Logistic(), "gompertz")
    ]
    assert np.mean(ends, axis=1) == pytest.approx([1 / (1 + 9 / np.e)] * 2 + [0.1 ** (1 / np.e)], rel=1e-7)


def test_its_ksp_takes_options_and_reports_a_failure():
    direct = feglio.FiniteElementModel(
        square(), 0.1, 0.01, petsc_options={"ksp_type": "preonly", "diffusion_pc_type": "lu"}
    )
    usual = feglio.FiniteElementModel(direct.space, 0.1, 0.01)
    assert usual.grow(bump, DAYS)[1].x.array == pytest.approx(direct.grow(bump, DAYS)[1].x.array, abs=1e-6)
    assert (direct.ksp.getPC().getType(), usual.ksp.getOperators()[0].getType()) == ("lu", "seqaij")
    usual.ksp.setTolerances(rtol=1e-14, max_it=1)
    with pytest.raises(feglio.SolverError):
        usual.grow(bump, DAYS)


@pytest.mark.parametrize("kind", ["flat", "solid"])
def test_a_patients_box_equals_the_fast_kernel(request, kind):
    target = request.getfixturevalue(kind)
    model = feglio.Model(target.case(target.start(), mesh={"time_step": 50}))
    initial = model.onto_grid(target.truth[0]).clip(0, 1)
    rates = target.rates | {"proliferation": 0.004 + 0.004 * initial}
    elements = model.finite_elements(rates)
    (tumour,) = elements.grow(model.onto_elements(initial, elements), [300], 50)
    assert feglio.relative_error(model.onto_grid(tumour), model.grow(initial, rates, [300])[0]) < 1e-4


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"space": ("DG", 1)}, "space: is no continuous scalar"),
        ({"space": ("Lagrange", 1, (2,))}, "space: is no continuous scalar"),
        ({"diffusivity": np.eye(3)}, r"diffusivity: has the shape \(3, 3\)"),
        ({"diffusivity": -1}, "diffusivity: is negative"),
        ({"proliferation": "fast"}, "proliferation: is a str"),
        ({"weight": 0}, "weight: is not positive"),
        ({"reaction": "linear"}, "reaction: is 'linear'"),
        ({"initial": np.zeros(3)}, "initial: is a ndarray"),
        ({"days": [5, 5]}, "days: must rise"),
        ({"loss": lambda tumours: (0, [np.zeros(3)] * 2)}, "loss: must return"),
    ],
)
def test_bad_arguments_are_named(change, message):
    given = {"diffusivity": 0.1, "proliferation": 0.01, "initial": 0.1, "days": DAYS, "loss": loss} | change
    space = fem.functionspace(square().mesh, given.pop("space", ("Lagrange", 1)))
    call = [given.pop(name) for name in ("initial", "days", "loss")]
    with pytest.raises(feglio.InputError, match=message):
        feglio.FiniteElementModel(space, **given).gradient(*call)


WITHOUT_A_SOLVER = """
import sys
sys.modules.update(dict.fromkeys(("mpi4py", "petsc4py", "dolfinx", "dolfinx_solver")))
from feglio.cli import main
sys.exit(main())
"""


def test_with_no_solver_sizes_still_work_and_anything_else_gets_one_message(flat_case, tmp_path):
    assert (
        run(sys.executable, "-c", WITHOUT_A_SOLVER, "demo", "--kind", "course", "--out", tmp_path / "a").returncode == 0
    )
    done = run(sys.executable, "-c", WITHOUT_A_SOLVER, "fit", flat_case, "--out", tmp_path / "b")
    assert (done.returncode, done.stderr.count("\n")) == (2, 1)
    assert "the solver cannot be loaded" in done.stderr


def test_a_result_records_its_petsc_options_and_every_newton_iteration(flat, flat_fit):
    summary = feglio.simulate(flat.case(flat.start()), petsc_options={"diffusion_ksp_rtol": 1e-4}).summary
    assert summary["petsc_options"] == {"diffusion_ksp_rtol": "0.0001"}
    counts = feglio.load(flat_fit).summary["counts"]
    assert counts["newton_iterations_in_all"] > counts["newton_iterations"]
    assert f"after {counts['newton_iterations_in_all']} Newton" in (flat_fit / "report.html").read_text()
