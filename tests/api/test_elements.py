"""The growth model on DOLFINx's own spaces and coefficients."""

import math
import os
import re
import sys

import numpy as np
import pytest

import feglio
from feglio.pde.discretisation.fem.forms import fem, mesh, ufl
from feglio.runtime.petsc import MPI
from inverse_cases import Allee, bump
from support import ROOT, run

DAYS, TIGHT = [40, 100], {"ksp_rtol": 1e-11}


def square(degree=1, cells=8):
    return fem.functionspace(
        mesh.create_rectangle(MPI.COMM_SELF, [[0, 0], [16, 16]], [cells] * 2), ("Lagrange", degree)
    )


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
        ({"diffusivity": [[0.2, 0], [0.08, 0.1]]}, "diffusivity: is not symmetric"),
        ({"diffusivity": [[0.1, 0.12], [0.12, 0.1]]}, "diffusivity: is negative .* in some direction"),
        ({"initial": 1.2}, "initial: is not between 0 and 1"),
        ({"initial": -0.1}, "initial: is not between 0 and 1"),
        ({"initial": 80}, "initial: is not between 0 and 1"),
        ({"petsc_options": {"ksp_rtoll": 1e-9}}, "no solver reads diffusion_ksp_rtoll"),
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


@pytest.mark.parametrize(("side", "dtype", "message"), [(0.16, float, "as if in metres"), (16, np.float32, "float32")])
def test_a_mesh_in_metres_or_of_single_precision_is_refused(side, dtype, message):
    domain = mesh.create_rectangle(MPI.COMM_SELF, [[0, 0], [side, side]], [4, 4], dtype=dtype)
    with pytest.raises(feglio.InputError, match=message):
        feglio.FiniteElementModel(fem.functionspace(domain, ("Lagrange", 1)), 0.1, 0.01)


@pytest.mark.parametrize("degree", [1, 2])
def test_a_function_that_scales_k_and_the_weight_alike_changes_nothing(degree):
    inside = field((space := square(degree)).mesh, ("DG", 0), 0.7)
    elements = feglio.FiniteElementModel(space, 0.1 * inside, 0.01, inside, petsc_options=TIGHT)
    by_cell = elements.gradient(bump, DAYS, loss, 10)[2][inside].x.array
    assert abs(by_cell.sum()) < 1e-8 * abs(by_cell).sum() > 0
    with pytest.raises(AttributeError):
        elements.stiffness_form = elements.mass_form


def test_a_constant_in_an_expression_has_a_gradient_and_a_tensors_is_symmetric():
    fibres, k_f = np.array([[0.5, 0.2], [0.2, 0.3]]), fem.Constant((space := square()).mesh, 0.2)
    by_tensor, by_k_f = (
        feglio.FiniteElementModel(space, each, 0.01).gradient(bump, DAYS, loss, 10)[2]
        for each in (0.2 * fibres, k_f * ufl.as_matrix(fibres))
    )
    assert by_tensor["diffusivity"] == pytest.approx(by_tensor["diffusivity"].T)
    assert by_k_f[k_f] == pytest.approx(np.sum(by_tensor["diffusivity"] * fibres), rel=1e-5)


def test_a_front_that_the_cells_cannot_resolve_is_refused_with_a_width_that_does():
    def grown(width):
        elements = feglio.FiniteElementModel(square(2, math.ceil(16 / width)), 0.01, 0.05)
        return elements.grow(lambda x: np.hypot(x[0], x[1]) < 5, [200])[0].x.array.copy()

    with pytest.raises(feglio.InputError, match="take cells of") as refusal:
        grown(2)
    assert grown(float(re.search(r"cells of (\S+) mm", str(refusal.value))[1])).min() > -0.01


def test_a_cellwise_proliferation_does_not_overshoot_at_degree_two():
    rho = field((space := square(2)).mesh, ("DG", 0), 0)
    rho.interpolate(lambda x: 0.01 * (x[0] < 8))
    (tumour,) = feglio.FiniteElementModel(space, 0, rho).grow(0.1, [100])
    assert [tumour.x.array.min(), tumour.x.array.max()] == pytest.approx([0.1, 1 / (1 + 9 / np.e)])


def test_a_tagged_mesh_is_read_and_any_other_file_is_named(tmp_path):
    domain, tags = feglio.read_mesh(ROOT / "meshes" / "slice_box.msh", MPI.COMM_SELF)
    assert (domain.geometry.dim, set(tags.x.array)) == (2, {1, 2, 3})
    (tmp_path / "words.msh").write_text("no mesh")
    for name, message in (("words.msh", "is no mesh"), ("absent.msh", "does not exist")):
        with pytest.raises(feglio.InputError, match=f"{name}: {message}"):
            feglio.read_mesh(tmp_path / name)
    with pytest.raises(feglio.InputError, match=r"has the cell data gmsh:physical, .*; name one"):
        feglio.read_mesh(ROOT / "meshes" / "slice_box.msh", tags="tissue")


WITH_AN_EXPRESSION = """
import feglio
from inverse_cases import square, ufl
try:
    elements = feglio.FiniteElementModel(square(), 0.1, 0.01)
    print(round(elements.grow(ufl.SpatialCoordinate(elements.space.mesh)[0] / 16, [1])[0].x.array.max()))
except feglio.InputError as error:
    print(error)
"""


def test_an_expression_takes_feglios_own_cache_and_a_broken_compiler_is_named_on_each_rank(tmp_path, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", os.pathsep.join([str(ROOT), str(ROOT / "tests")]))
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "first"))
    assert run(sys.executable, "-c", WITH_AN_EXPRESSION).stdout == "1\n"
    assert not list(tmp_path.glob("first/fenics/*"))
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "second"))
    monkeypatch.setenv("CC", "false")
    assert run(sys.executable, "-c", WITH_AN_EXPRESSION, ranks=2).stdout.count("name a working compiler") == 2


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
