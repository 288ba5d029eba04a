"""Accuracy on the validation targets, which an independent solver grew in measured tensors."""

import numpy as np
import pytest

import feglio
import targets
from feglio.pde.model.measures import dice
from paper_tables import FIGURED, TABLES, beats, paper_rows


@pytest.fixture
def monofocal(shared):
    return targets.Target.read(shared / "targets" / "monofocal")


@pytest.mark.parametrize("name", targets.TUMOURS)
def test_a_simulation_is_within_one_percent(shared, name):
    target = targets.Target.read(shared / "targets" / name)
    assert max(target.score(feglio.simulate(target.case(target.start())))["errors"]) <= 0.01


def test_the_default_halves_the_papers_errors(monofocal):
    score = monofocal.score(feglio.fit(monofocal.case(monofocal.concentrations(), ["fibre_diffusivity"])))
    assert score["converged"]
    assert all(ours <= half for ours, half in zip(score["errors"], (0.033, 0.023, 0.027)))
    assert min(score["jaccard"]) >= 0.9
    assert abs(score["rates"]["fibre_diffusivity"]) <= 0.05


@pytest.mark.parametrize("table", [4, 5])
def test_it_beats_the_paper_on_several_foci_and_on_eq_7(shared, table):
    row = next(row for row in paper_rows() if (row["table"], row["setting"]) == (table, FIGURED))
    target = targets.Target.read(shared / "targets" / TABLES[table])
    assert beats(target.score(feglio.fit(target.case(target.concentrations(), ["fibre_diffusivity"]))), row)


def test_taking_a_scan_in_razes_no_ridge_along_a_fibre(shared):
    target = targets.Target.read(shared / "targets" / "principal")
    result = feglio.fit(target.case(target.concentrations()))
    assert np.abs(result.concentration(420).get_fdata() - target.truth[420].get_fdata()).max() < 0.2


def test_all_three_rates_come_from_concentrations(monofocal):
    score = monofocal.score(feglio.fit(monofocal.case(monofocal.concentrations(), targets.RATES)))
    assert max(abs(score["rates"][name]) for name in targets.RATES[:2]) <= 0.1
    assert score["errors"][2] <= 0.04


def test_two_outlines_forecast_the_third(monofocal):
    result = feglio.fit(monofocal.case(monofocal.outlines(), targets.RATES[:2]))
    assert dice(*(image.get_fdata() >= 0.16 for image in (result.concentration(840), monofocal.truth[840]))) >= 0.95
    assert monofocal.score(result)["held"] == dict.fromkeys(targets.RATES[:2], True)
