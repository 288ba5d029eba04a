"""Fits to the scans that people have, and the warnings that they earn."""

import datetime

import nibabel as nib
import nibabel.processing
import numpy as np
import pytest
from nibabel.processing import resample_from_to

import feglio
import targets
from feglio.pde.model.measures import dice
from support import like


def overlap(target, result, day=500):
    """The maps' grid is wider than the scan's where the margin goes beyond its border."""
    found = nibabel.processing.resample_from_to(result.concentration(day), target.truth[day], order=0)
    return dice(found.get_fdata() >= 0.16, target.truth[day].get_fdata() >= 0.16)


def warned(result, text):
    return any(text in warning for warning in result.warnings)


def test_two_outlines_forecast_the_third(flat, outline_fit):
    result = feglio.load(outline_fit)
    assert overlap(flat, result) > 0.97
    assert all(outline["dice"] > 0.95 for scan in result.summary["scans"] for outline in scan["outlines"])
    speed, length = (entry["value"] for entry in result.summary["front"].values())
    assert speed / 365.25 == pytest.approx(2 * length * result.parameters["proliferation"])
    assert length**2 * result.parameters["proliferation"] > result.parameters["white_diffusivity"] / 5


def test_three_kinds_of_scan_at_dates_in_any_order(flat):
    first, second, third = (image.get_fdata() for image in flat.truth.values())
    image, start = flat.truth[0], datetime.date(2023, 11, 5)
    noise = np.random.default_rng(0).normal(0, 0.02, second.shape)
    adc = {"adc": like(image, 3000 - 2400 * (second + noise)), "mask": like(image, second >= 0.16), "adc_min": 6e-4}
    scans = [
        {"date": start + datetime.timedelta(500), "segmentation": like(image, third >= 0.3), "threshold": 0.3},
        {"date": start, "concentration": like(image, first + noise), "threshold": 0.2},
        {"date": start + datetime.timedelta(300), **adc},
    ]
    result = feglio.fit(flat.case(scans, targets.RATES, forecast={"dates": ["2025-07-01"]}))
    assert result.days == [0, 300, 500, 604]
    assert max(flat.score(result)["errors"]) < 0.03


def test_brats_labels_in_the_atlas_need_nothing_else_and_a_cavity_is_an_operation(flat):
    def labels(day, cavity):
        values = flat.truth[day].get_fdata()
        found = np.select([values >= 0.8, values >= 0.16], [3, 2])
        found[28:40, 30:40] = 4 if cavity else found[28:40, 30:40]
        return {"day": day, "segmentation": like(flat.truth[day], found), "labels": "brats2024"}

    case = {"anatomy": {"atlas": "icbm152"}, "scan": [labels(0, False), labels(300, True)], "forecast": {"days": 500}}
    result = feglio.fit(case)
    assert list(result.intervals) == ["proliferation", "white_diffusivity"]
    later = resample_from_to(result.concentration(500), flat.truth[500], order=0).get_fdata()
    left = np.asarray(labels(500, True)["segmentation"].dataobj)
    assert dice(later >= 0.16, np.isin(left, (2, 3))) > 0.92  # sampling moves it by 0.005 about 0.93
    assert not later[28:40, 30:40].any()
    assert not warned(result, "shrinks")


def test_shrinkage_is_warned_of(flat):
    scans = flat.outlines()
    scans[0]["day"], scans[1]["day"] = scans[1]["day"], scans[0]["day"]
    case = flat.case(scans, targets.RATES[:2])
    assert warned(feglio.check(case), "shrinks from day 0 to day 300")
    assert warned(feglio.fit(case), "cannot explain shrinkage")


def test_a_rate_on_its_bound_is_warned_of(flat):
    case = flat.case(flat.concentrations(), ["fibre_diffusivity"], model={"white_diffusivity": 0.2})
    case["fit"]["formulation"] = "paper"
    assert warned(feglio.fit(case), "fibre_diffusivity sits on its bound")


def test_a_mesh_too_coarse_for_the_front_is_warned_of(flat, flat_fit):
    assert warned(feglio.fit(flat.case(flat.concentrations(), mesh={"resolution": 3})), "too coarse for the front")
    assert not warned(feglio.load(flat_fit), "too coarse")


def test_a_given_box_is_warned_of_and_an_automatic_one_enlarged(flat, monkeypatch):
    scan = {"day": 0, "concentration": flat.truth[0], "threshold": 0.3}
    case = flat.case([scan], forecast={"days": [700]}, margins={"width": 1})
    box = [[-42, -15, 0], [-10, 20, 60]]
    assert warned(feglio.simulate(case | {"mesh": {"box": box}}), "reaches the wall of mesh.box")
    roomy = feglio.simulate(case)
    monkeypatch.setattr("feglio.cases.study.study.tail_extent", lambda *_: 0)
    enlarged = feglio.simulate(case)
    assert any("box was enlarged" in note for note in enlarged.summary["notes"])
    assert feglio.relative_error(enlarged.concentration(700), roomy.concentration(700)) < 0.01


def test_a_simulation_in_3d_follows_a_finer_one(solid):
    result = feglio.simulate(solid.case(solid.start()))
    assert max(solid.score(result)["errors"]) < 0.03
    assert isinstance(result.concentration(300), nib.Nifti1Image)
