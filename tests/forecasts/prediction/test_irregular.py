"""Tumours of any shape."""

import nibabel as nib
import numpy as np
import pytest
import scipy.ndimage

import feglio
import targets
from feglio.pde.model.measures import dice
from support import difference, like


def visible(image):
    return image.get_fdata() >= 0.16


def warned(result, text):
    return any(text in warning for warning in result.warnings)


def test_the_forecast_beats_the_obvious_and_its_band_holds(lobed, lobed_fit):
    assert (lobed_fit.converged, lobed_fit.summary["origin"]) == (True, "outline")
    true, last = visible(lobed.truth[560]), visible(lobed.truth[280])
    assert dice(visible(lobed_fit.concentration(560)), true) > max(0.95, dice(last, true) + 0.08)
    constant = feglio.fit(lobed.case(lobed.drawn({2: 0.16}), targets.RATES[:2], model={"population": "none"}))
    band, wide = (result.summary["volumes"][-1] for result in (constant, lobed_fit))
    assert wide["visible_low"] < band["visible_low"] < true.sum() < band["visible_high"] < wide["visible_high"]
    assert band["visible_high"] < 1.4 * band["visible_low"]
    assert (lobed_fit.summary["course"]["steady"], "course" in constant.summary) == (True, False)
    assert lobed.score(lobed_fit, 0.16)["jaccard"][1] > 0.55


def test_one_outline_a_date_leaves_the_length_to_the_prior_and_two_do_not(lobed, lobed_fit):
    rates = lobed_fit.parameters
    assert np.sqrt(rates["white_diffusivity"] / rates["proliferation"]) == pytest.approx(2, rel=0.03)
    low, high = lobed_fit.summary["front"]["infiltration_length"]["interval"]
    assert high / low > 3
    assert warned(lobed_fit, "physiological prior")
    two = feglio.fit(lobed.case(lobed.drawn(targets.LEVELS), targets.RATES[:2]))
    assert two.summary["length_from_prior"] < 0.25 < lobed_fit.summary["length_from_prior"]
    assert not warned(two, "physiological prior")
    assert all(outline["dice"] > 0.95 for scan in two.summary["scans"] for outline in scan["outlines"])


def test_a_round_tumour_keeps_its_seeds(outline_fit, flat_fit):
    assert [feglio.load(folder).summary["origin"] for folder in (outline_fit, flat_fit)] == ["seeds"] * 2


def in_a_block(*masks, wall=None, **tables):
    """Scans 300 days apart in white matter."""
    shape, brain = masks[0].shape, np.ones(masks[0].shape) if wall is None else ~wall

    def image(values):
        return nib.Nifti1Image(np.asarray(values, np.float32)[..., None], np.eye(4))

    scans = [{"day": 300 * n, "segmentation": image(mask), "threshold": 0.16} for n, mask in enumerate(masks)]
    anatomy = {"white_matter": image(brain), "grey_matter": image(np.zeros(shape))}
    return {"anatomy": anatomy, "scan": scans, "forecast": {"days": [600]}} | tables


def test_fingers_holes_islands_and_parts_in_fluid_are_kept_and_a_new_island_grows_on():
    x, y = np.indices((130, 110))
    first = ((np.hypot(x - 45, y - 55) < 22) & (np.hypot(x - 42, y - 55) > 9)) | (np.hypot(x - 95, y - 85) < 6)
    first |= (np.abs(y - 55) < 3) & (x > 60) & (x < 95)
    island, fluid = np.hypot(x - 100, y - 20) < 5, (x < 30) & (y > 55)
    second = (scipy.ndimage.distance_transform_edt(~first) <= 3) & (~fluid | first) | island
    result = feglio.fit(in_a_block(first, second, wall=fluid))
    maps = [visible(result.concentration(day))[..., 0] for day in (0, 300, 600)]
    assert result.converged
    assert min(dice(maps[0], first), dice(maps[1], second)) > 0.97
    assert not maps[0][42, 55]
    assert maps[0][90, 55]
    assert maps[1][island].mean() > 0.8
    assert maps[2][85:, :35].sum() > maps[1][85:, :35].sum()
    assert not maps[2][fluid & ~first].any()


def test_an_outline_that_stands_still_keeps_a_gliomas_tail():
    x, y = np.indices((90, 90))
    mask = np.hypot(x - 45, y - 45) < 18 + 5 * np.sin(5 * np.arctan2(x - 45, y - 45))
    result = feglio.fit(in_a_block(mask, mask))
    row = result.summary["volumes"][1]
    assert result.converged
    assert row["margin"] < 2 * row["visible"]
    assert result.summary["front"]["front_speed"]["value"] < 2


def test_an_inner_outline_that_fits_poorly_is_warned_of(lobed):
    scans = lobed.drawn(targets.LEVELS)
    labels = scans[1]["segmentation"].get_fdata()
    rim = scipy.ndimage.distance_transform_edt(labels[..., 0] > 0)[..., None] < 3
    scans[1]["segmentation"] = like(scans[1]["segmentation"], (labels > 0) * (2 + rim * (np.arange(110) < 55)[:, None]))
    assert warned(feglio.fit(lobed.case(scans, targets.RATES[:2])), "outline at 0.6 of day 280 poorly")


def test_measured_values_of_any_shape_are_fitted_to_within_their_noise(lobed):
    result = feglio.fit(lobed.case(lobed.concentrations(), targets.RATES[:2]))
    assert result.converged
    assert lobed.score(result)["errors"][1] < 0.04


def test_a_stored_fit_forecasts_as_it_did(lobed, tmp_path):
    fitted = feglio.fit(lobed.case(lobed.drawn({2: 0.16}), targets.RATES[:2]), tmp_path)
    assert difference(feglio.forecast(tmp_path, [560]), fitted) < 1e-6
