"""`converged` means that a minimum was reached, and a failure names its cause."""

import inspect

import numpy as np
import pytest

import feglio
import targets
from feglio.inverse.functional import Iterate
from feglio.pde.model import logistic
from feglio.synthetic.phantom import Phantom, Tumour
from support import command


def test_a_line_search_that_never_moves_is_no_convergence(flat_case, tmp_path):
    done = command("fit", flat_case, "--out", tmp_path, "-inverse_tao_ls_max_funcs", "0")
    assert done.returncode == 3
    assert "line search" in done.stderr
    assert feglio.load(tmp_path).summary["failure"] == "DIVERGED_LS_FAILURE"


@pytest.mark.parametrize("wrong", [slice(None), slice(0, 2)], ids=["everywhere", "in the rates"])
def test_a_gradient_of_the_wrong_sign_is_named(lobed, monkeypatch, wrong):
    right = Iterate.misfit_gradient

    def flipped(iterate, variances):
        gradient = right(iterate, variances)
        gradient[wrong] *= -1
        return gradient

    monkeypatch.setattr(Iterate, "misfit_gradient", flipped)
    result = feglio.fit(lobed.case(lobed.concentrations(), targets.RATES[:2]))
    assert not result.converged
    assert result.summary["failure"] == "DIVERGED_GRADIENT"
    assert any("gradient" in warning for warning in result.warnings)


@pytest.mark.parametrize("seed", [1, 2])
def test_full_newton_converges_off_the_model(seed):
    tumour = Tumour([targets.CENTRE], lumps=0.5, patchiness=0.2, seed=seed)
    target = targets.Target.grown(Phantom.around(targets.CENTRE, (64, 64, 1)), tumour, (0, 300, 500))
    keys = {"hessian": "newton", "warm_start": False}
    score = target.score(feglio.fit(target.case(target.concentrations(), targets.RATES[:2], fit=keys)))
    assert score["converged"]
    assert score["errors"][1] < 0.05


def test_no_rate_makes_the_flow_overflow():
    state = np.array([-1e-3, 0, 1e-30, 0.5, 1.001])
    with np.errstate(all="raise"):
        for _ in range(50):
            state, _ = logistic.flow(state, logistic.gain_of(np.array(1e6)))
    assert np.abs(state).max() <= 1.001


def test_a_trial_step_that_cannot_be_solved_is_shortened(lobed, lobed_fit, monkeypatch):
    make, failed = Iterate.__init__, []

    def failing_once(iterate, functional, x):
        if not failed and any(frame.function == "_trial" for frame in inspect.stack(0)):
            failed.append(x)
            raise feglio.SolverError("a diffusion solve stopped")
        make(iterate, functional, x)

    monkeypatch.setattr(Iterate, "__init__", failing_once)
    result = feglio.fit(lobed.case(lobed.drawn({2: 0.16}), targets.RATES[:2]))
    assert failed
    assert result.converged
    assert result.parameters == pytest.approx(lobed_fit.parameters, rel=0.05)


def test_asking_tao_to_go_on_does_not_move_the_rates(flat, outline_fit):
    further = feglio.fit(flat.case(flat.outlines(), targets.RATES[:2]), petsc_options={"inverse_tao_gatol": 2e-2})
    assert further.parameters == pytest.approx(feglio.load(outline_fit).parameters, rel=0.1)


@pytest.mark.parametrize("warm_start", [True, False])
def test_a_box_that_the_fitted_tail_outgrows_is_enlarged(flat, flat_fit, monkeypatch, warm_start):
    monkeypatch.setattr("feglio.cases.study.study.LEAST_CLEARANCE", 1)
    monkeypatch.setattr("feglio.cases.study.study.FALL", 20)
    case = flat.case(flat.concentrations(), ["fibre_diffusivity"], fit={"warm_start": warm_start})
    case["model"] |= {"fibre_diffusivity": 0.001, "white_diffusivity": 0.015}
    lines = []
    result = feglio.fit(case, progress=lines.append)
    assert any("enlarging the box" in line for line in lines)
    assert result.parameters == pytest.approx(feglio.load(flat_fit).parameters, rel=0.1)
