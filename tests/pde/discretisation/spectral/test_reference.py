import sys

import numpy as np
import pytest

import feglio
from feglio.pde.discretisation.spectral.mean import MeanDiffusivity
from feglio.pde.model.box import Box
from feglio.pde.model.medium import Medium
from support import discretised, run
from targets import write_case


@pytest.mark.parametrize("shape", [(12, 9), (6, 7, 8)])
def test_the_closed_form_is_the_reference_in_uniform_tissue(shape):
    box = Box((0.0,) * len(shape), (1.0, 1.3, 0.8)[: len(shape)], shape)
    medium = Medium.of_tissue(box, np.ones(shape), np.zeros(shape), 5)
    state, source = np.random.default_rng(0).random((2, box.cells))
    with discretised(medium, "spectral", tolerance=1e-12) as reference:
        spaces = (reference, MeanDiffusivity(medium, np.ones(shape, bool)))
        solved, closed = (space.half_step(np.array([0.4])).change(state, source) for space in spaces)
    assert closed == pytest.approx(solved, abs=1e-7)


@pytest.mark.parametrize(("name", "error"), [("flat", 0.02), ("solid", 0.05)])
def test_it_simulates(name, error, request):
    target = request.getfixturevalue(name)
    assert (
        max(target.score(feglio.simulate(target.case(target.start(), mesh={"method": "spectral"})))["errors"]) < error
    )


@pytest.mark.parametrize(("name", "formulation", "error"), [("solid", "paper", 0.15), ("flat", "default", 0.05)])
def test_it_fits_without_dolfinx(name, formulation, error, request, tmp_path):
    target = request.getfixturevalue(name)
    tables = {"mesh": {"method": "spectral", "resolution": 2, "penalty": 1e-4}, "fit": {"formulation": formulation}}
    case = write_case(target.case(target.concentrations(), ["fibre_diffusivity"], **tables), tmp_path)
    script = "import sys; sys.modules['dolfinx'] = None; import feglio; feglio.fit(*sys.argv[1:])"
    done = run(sys.executable, "-c", script, case, tmp_path / "out")
    assert done.returncode == 0, done.stderr
    score = target.score(feglio.load(tmp_path / "out"))
    assert score["converged"]
    assert max(score["errors"]) < error
