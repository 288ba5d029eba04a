"""Tumours that the model did not grow."""

import argparse

import numpy as np
import pytest

import calibration
import feglio
import targets
from feglio.output.results.result import stored_run_of
from feglio.synthetic.phantom import Phantom, Tumour
from support import difference


def case_of(formulation="default", shape=(64, 64, 1), **departures):
    phantom = Phantom.around(targets.CENTRE, shape)
    target = targets.Target.grown(phantom, Tumour([targets.CENTRE], **departures), (0, 300, 500))
    return target, target.case(target.concentrations(), ["fibre_diffusivity"], fit={"formulation": formulation})


def score(*formulation, **departures):
    target, case = case_of(*formulation, **departures)
    return target.score(feglio.fit(case))


@pytest.mark.parametrize(("shape", "error"), [((72, 80, 1), 0.02), ((64, 64, 1), 0.05)], ids=str)
def test_the_default_still_beats_eq_11(shape, error):
    default, paper = (score(name, shape=shape, lumps=0.5, patchiness=0.2)["errors"] for name in ("default", "paper"))
    assert np.less(default, paper).all()
    assert default[1] < error, "the fit of the last scan should be closer to the truth than that scan's noise"


def test_integrating_the_fields_out_removes_most_of_the_bias_in_diffusion(monkeypatch):
    def bias():
        scores = (score(lumps=0.5, patchiness=0.2, seed=seed) for seed in (1, 2, 3))
        return np.mean([found["rates"]["fibre_diffusivity"] for found in scores])

    integrated = bias()
    monkeypatch.setattr("feglio.inverse.weights.choice.occam_slopes", lambda *_: [0.0])
    assert bias() < -2 * abs(integrated)


def test_a_scan_that_no_seed_explains_is_not_taken_for_noise_and_its_fit_resumes(tmp_path):
    target, case = case_of(age=30, width=6, lumps=1.0)

    def interrupt(line):
        if line.startswith("fit 0"):
            raise KeyboardInterrupt

    whole, true = feglio.fit(case), target.truth[0].get_fdata()
    assert whole.summary["noise"][0] == pytest.approx(0.05 * np.sqrt(np.mean(true[true >= 0.2] ** 2)), rel=0.25)
    assert stored_run_of(whole).model["checkpoint"]["journal"]["unfinished"]["layout"]["detailed"]
    with pytest.raises(KeyboardInterrupt):
        feglio.fit(case, tmp_path, progress=interrupt)
    assert difference(feglio.fit(case, tmp_path, resume=True), whole) < 5e-3


def test_integrating_the_fields_out_does_not_run_away_with_the_rates_of_a_treated_tumour():
    options = argparse.Namespace(away=False, small=False, solid=False, treated=True, population="none")
    outcome = calibration.trial(14, calibration.list_places(), options)
    assert outcome["converged"]
    assert all(0.5 < low < high < 2 for low, high in outcome["ends"].values())
