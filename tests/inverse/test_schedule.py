"""Each choice of the [fit] table recovers a tumour that a finer grid grew."""

import numpy as np
import pytest

import feglio
import targets
from feglio.inverse.weights import lcurve
from feglio.synthetic.phantom import Phantom, Tumour
from support import difference


def fitted(target, estimate=("fibre_diffusivity",), **keys):
    return feglio.fit(target.case(target.concentrations(), estimate, fit=keys))


def test_the_default_recovers_the_tumour_its_tail_and_the_noise(flat, flat_fit):
    result = feglio.load(flat_fit)
    score, seen = flat.score(result), flat.truth[0].get_fdata()
    assert score["converged"]
    assert max(score["errors"]) < 0.015
    assert min(score["jaccard"]) > 0.93
    assert abs(score["rates"]["fibre_diffusivity"]) < 0.1
    assert result.summary["noise"][0] == pytest.approx(0.05 * np.sqrt(np.mean(seen[seen >= 0.2] ** 2)), rel=0.15)


@pytest.mark.parametrize(
    "keys",
    [
        {"hessian": "newton"},
        {"step": "schur"},
        {"preconditioner": "none"},
        {"preconditioner": "mean-diffusivity"},
        {"warm_start": False},
    ],
    ids=str,
)
def test_the_way_to_the_minimum_does_not_move_it(flat, flat_fit, keys):
    result, usual = fitted(flat, **{"warm_start": False} | keys), feglio.load(flat_fit)
    assert result.converged
    assert difference(result, usual) < 0.02
    widths = (np.diff(np.log(each.intervals["fibre_diffusivity"])) for each in (result, usual))
    assert next(widths) == pytest.approx(next(widths), rel=0.2)


def test_each_preconditioner_and_the_warm_start_save_iterations(flat, monkeypatch):
    monkeypatch.setattr("feglio.pde.growth.spaces.COARSE_CELLS", 2000)  # or a slice would be its own coarse model
    plain, mean, coarse, warm = (
        fitted(flat, formulation="paper", regularisation=0.01, preconditioner=kind, warm_start=warm).summary["counts"]
        for kind, warm in (("none", False), ("mean-diffusivity", False), ("coarse", False), ("coarse", True))
    )
    assert max(mean["hessian_products"], coarse["hessian_products"]) < plain["hessian_products"] / 2
    assert warm["newton_iterations"] < coarse["newton_iterations"]


def test_eq_11_traces_an_l_curve_and_the_default_beats_it(flat, flat_fit, tmp_path):
    result = feglio.fit(flat.case(flat.concentrations(), ["fibre_diffusivity"], fit={"formulation": "paper"}), tmp_path)
    weights, misfits, norms = np.array([list(point.values()) for point in result.summary["l_curve"]]).T
    assert (np.diff(weights) < 0).all()
    assert misfits[0] > 2 * misfits[-1]
    assert norms[0] < norms[-1]
    assert result.summary["regularisation"] in weights[1:-1]
    assert (tmp_path / "l_curve.png").read_bytes().startswith(b"\x89PNG")
    assert 2 * flat.score(feglio.load(flat_fit))["errors"][0] < flat.score(result)["errors"][0] < 0.1


def test_the_corner_is_where_the_curve_turns():
    norms = zip([100, 10, 1.1, 1.05, 1.02, 1], [1, 1.1, 1.2, 5, 25, 125])
    assert lcurve.corner([lcurve.Point(n, *pair, []) for n, pair in enumerate(norms)]).regularisation == 2


@pytest.mark.parametrize("estimate", [(), ("proliferation",), ("white_diffusivity",), targets.RATES], ids=str)
def test_any_subset_of_the_rates_is_estimated(flat, estimate):
    result = fitted(flat, estimate)
    score = flat.score(result)
    assert list(result.intervals) == list(estimate)
    assert all(score["held"].values())
    assert max(score["errors"]) < 0.03
    assert all(result.parameters[name] == rate for name, rate in flat.rates.items() if name not in estimate)


def test_both_coefficients_of_eq_9_are_estimated(flat):
    tumour = Tumour([targets.CENTRE], flat.rates | {"fibre_diffusivity": 0.03}, "von-mises")
    phantom = Phantom.around(targets.CENTRE, (72, 80, 1))
    start = targets.Target.grown(phantom, tumour, (0, 300))
    rates = {"isotropic_diffusivity": 0.01}
    fine = feglio.simulate(start.case(start.start(), model=rates, mesh={"resolution": 0.5}))
    target = targets.Target(
        start.anatomy, {day: fine.concentration(day) for day in fine.days}, start.rates | rates, "von-mises"
    )
    score = target.score(feglio.fit(target.case(target.concentrations(0.1, 0.01), ["fibre_diffusivity", *rates])))
    assert score["rates"] == {name: pytest.approx(0, abs=0.2) for name in ("fibre_diffusivity", *rates)}


@pytest.mark.parametrize(
    ("tumour", "days"),
    [
        (targets.TUMOURS["multifocal"], (0, 300, 500)),
        (Tumour([targets.CENTRE], weighting="jbabdi"), (0, 300, 500)),
        (Tumour([targets.CENTRE], dict(zip(targets.RATES, (0.04, 0.15, 0.3))), age=80), (0, 30, 50)),
    ],
    ids=["three foci", "Eq. 8", "high grade"],
)
def test_other_tumours_are_recovered(tumour, days):
    target = targets.Target.grown(Phantom.around(targets.CENTRE, (72, 80, 1)), tumour, days)
    score = target.score(fitted(target))
    assert score["converged"]
    assert max(score["errors"]) < 0.02
