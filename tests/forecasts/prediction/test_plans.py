"""Fits through a treatment, and plans added to a fit."""

import pytest

import feglio
import targets
from feglio.pde.model.measures import dice
from feglio.pde.model.treatment import Treatment
from feglio.synthetic.patients import irradiation
from feglio.synthetic.phantom import Phantom, Tumour

COURSE = {"day": 290, "fractions": 28, "total_dose": 50.4}


def test_a_fit_through_radiotherapy_finds_the_sensitivity_and_the_regrowth():
    rates = {"proliferation": 0.005, "white_diffusivity": 0.02, "radiosensitivity": 0.05, "clearance_time": 250}
    tumour = Tumour([targets.CENTRE], rates, age=400, radius=15, patchiness=0.2, unevenness=0.3, seed=2)
    phantom, treatment = Phantom.around(targets.CENTRE, (110, 110, 1)), Treatment((irradiation(COURSE),))
    truth = phantom.grow(tumour, (0, 280, 500, 750, 1100), treatment=treatment)
    target = targets.Target(phantom.images(), truth, rates, "fa")
    result = feglio.fit(target.case(target.drawn({2: 0.16}), list(rates)) | {"radiotherapy": COURSE})
    true, last = (truth[day].get_fdata() >= 0.16 for day in (1100, 750))
    assert result.converged
    assert result.parameters["radiosensitivity"] == pytest.approx(0.05, rel=0.3)
    assert dice(result.concentration(1100).get_fdata() >= 0.16, true) > max(0.9, dice(last, true))
    assert result.summary["volumes"][-1]["visible_low"] < true.sum() < result.summary["volumes"][-1]["visible_high"]


def test_a_plan_keeps_the_fit_takes_its_response_from_the_prior_and_is_stored(lobed_fit, tmp_path):
    planned = feglio.forecast(lobed_fit, [1400], tmp_path, plan={"radiotherapy": COURSE})
    summary, untreated = planned.summary, feglio.forecast(lobed_fit, [1400]).summary["volumes"][-1]
    assert planned.parameters["proliferation"] == lobed_fit.parameters["proliferation"]
    assert summary["from_prior"] == ["radiosensitivity", "clearance_time"]
    treated = summary["volumes"][-1]
    assert summary["no_further_treatment"]["volumes"][-1]["visible"] == pytest.approx(untreated["visible"], rel=0.01)
    assert treated["visible"] < 0.9 * untreated["visible"]
    assert treated["visible_high"] < untreated["visible_high"]
    assert treated["visible_high"] / treated["visible_low"] > untreated["visible_high"] / untreated["visible_low"]
    assert summary["response"]["day_of_least_volume"]["value"] < summary["response"]["day_of_progression"]["value"]
    assert "no advice" in (tmp_path / "report.html").read_text()
    assert feglio.forecast(tmp_path, [1400]).summary["volumes"][-1] == pytest.approx(treated)


@pytest.mark.parametrize(
    ("plan", "message"),
    [
        ({"radiotherapy": COURSE | {"day": 100}}, "before the last scan"),
        ({"model": {}}, "holds only"),
        ({}, "no treat"),
    ],
)
def test_a_bad_plan_is_refused(lobed_fit, plan, message):
    with pytest.raises(feglio.InputError, match=message):
        feglio.forecast(lobed_fit, [900], plan=plan)
