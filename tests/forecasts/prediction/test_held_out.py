import numpy as np
import pytest

import ball
import feglio
import targets
from feglio.pde.model.measures import dice
from feglio.synthetic.scanner import outline_scan
from support import difference, like


def held_out(image):
    return outline_scan(image, 560, {2: 0.16}) | {"held_out": True}


def fitted(lobed, scans, out=None, **tables):
    return feglio.fit(lobed.case(scans, targets.RATES[:2], forecast={"days": []}, **tables), out)


def test_a_held_out_scan_is_scored_beside_the_obvious_forecasts(lobed, tmp_path):
    scans = lobed.drawn({2: 0.16})
    result, true = fitted(lobed, [*scans, held_out(lobed.truth[560])], tmp_path), lobed.truth[560].get_fdata() >= 0.16
    (row,) = result.summary["held_out"]
    assert row["dice"] == pytest.approx(dice(result.concentration(560).get_fdata() >= 0.16, true))
    assert row["dice_no_change"] == pytest.approx(dice(scans[1]["segmentation"].get_fdata() > 0, true))
    assert row["dice_no_change"] < row["dice_uniform_growth"] < row["dice"]
    assert 0.3 < row["centile"] < 0.7  # The band is as wide as real patients need, so lying in it proves little.
    assert row["model_volume"] == pytest.approx(row["observed_volume"], rel=0.1)
    assert row["coverage"]["coverage"] == pytest.approx(result.image("target_coverage").get_fdata()[true].mean())
    assert f"{row['dice_uniform_growth']:.3f}" in (tmp_path / "report.html").read_text()
    assert feglio.forecast(tmp_path, [560]).summary["held_out"] == [row]


def test_nothing_of_it_reaches_the_fit_the_tissue_or_the_box(lobed, lobed_fit):
    everywhere = like(lobed.truth[0], np.ones(lobed.truth[0].shape))
    result = fitted(lobed, [*lobed.drawn({2: 0.16}), held_out(everywhere)])
    assert difference(result, lobed_fit) == 0
    assert all(result.summary[key] == lobed_fit.summary[key] for key in ("mesh", "filled_voxels", "parameters"))
    assert not result.summary["held_out"][0]["in_band"]


def test_with_no_speed_it_has_the_coverage_alone(lobed):
    result = fitted(lobed, [lobed.drawn({2: 0.16})[1], held_out(lobed.truth[560])], margins={"width": 3})
    assert result.days == [280]
    assert set(row := result.summary["held_out"][0]) == {"day", "coverage", "recurrence"}
    assert 0.7 < row["coverage"]["uniform"] < 1


def test_the_first_scan_cannot_be_held_out(lobed):
    first, second = lobed.drawn({2: 0.16})
    with pytest.raises(feglio.InputError, match=r"scan\[1\].held_out"):
        fitted(lobed, [first | {"held_out": True}, second])


def rings(day, radius, **more):
    """A scan of the ball whose core lies 6 mm inside its outline."""
    return {"day": day, "segmentation": ball.image(ball.labels(radius)), "levels": {2: 0.16, 3: 0.8}} | more


def scored_on_the_ball(scans, **tables):
    result = feglio.fit({"anatomy": ball.ANATOMY, "scan": scans, "model": {"population": "low-grade"}} | tables)
    return result, result.summary["held_out"][0]


def test_uniform_growth_resumes_the_speed_from_before_a_treatment():
    scans = [rings(0, 14), rings(300, 17), rings(700, 13), rings(1000, 16, held_out=True)]
    _, row = scored_on_the_ball(scans, radiotherapy={"day": 310, "fractions": 28, "total_dose": 50.4})
    assert row["dice_no_change"] < 0.75 < 0.9 < row["dice_uniform_growth"]
    assert not row["interpolation"]


def test_uniform_growth_does_not_fill_a_cavity():
    removed = (ball.away() < 17) & (ball.points()[..., 0] > ball.CENTRE[0])
    scans = [rings(0, 14), rings(300, 17), rings(400, 18), rings(700, 21, held_out=True)]
    for scan in scans[2:]:
        scan["segmentation"] = ball.image(np.asarray(scan["segmentation"].dataobj) * ~removed)
    _, row = scored_on_the_ball(scans, surgery={"day": 310, "cavity": ball.image(removed)})
    assert row["dice_uniform_growth"] > 0.85


def test_a_scan_before_a_fitted_one_is_an_interpolation_for_the_baselines_too():
    result, row = scored_on_the_ball([rings(0, 12), rings(500, 17, held_out=True), rings(600, 18)])
    assert row["interpolation"]
    assert ball.said(result.warnings, "lies before a fitted one")
    assert row["dice_no_change"] == pytest.approx(dice(ball.away() < 17, ball.away() < 18))
    assert row["dice_uniform_growth"] > 0.97


def test_a_held_out_core_is_compared_with_the_last_core():
    _, row = scored_on_the_ball([rings(0, 15), rings(300, 17), rings(600, 19, held_out=True, levels={2: 0, 3: 0.8})])
    assert row["dice_no_change"] == pytest.approx(dice(ball.away() < 11, ball.away() < 13))
    assert row["dice_uniform_growth"] > 0.9


def test_a_held_out_size_has_its_baselines_and_its_place_in_the_band():
    scans = [{"day": 365 * n, "diameter": 30 + 4 * n, "held_out": n == 3} for n in range(4)]
    (row,) = feglio.fit({"scan": scans}).summary["held_out"]
    assert (row["no_change_volume"], row["uniform_growth_volume"]) == pytest.approx((38**3 / 2000, 42**3 / 2000))
    assert row["model_volume"] == pytest.approx(row["observed_volume"], rel=0.15)
    assert (row["centile"] > 0.5) == (row["observed_volume"] > row["model_volume"])
