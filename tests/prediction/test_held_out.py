import numpy as np
import pytest

import feglio
import targets
from feglio.results.measures import dice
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
    assert row["in_band"]
    assert row["coverage"]["coverage"] == pytest.approx(result.image("target_coverage").get_fdata()[true].mean())
    assert f"{row['dice_uniform_growth']:.3f}" in (tmp_path / "report.html").read_text()
    assert feglio.forecast(tmp_path, [560]).summary["held_out"] == [row]


def test_nothing_of_it_reaches_the_fit_the_tissue_or_the_box(lobed, lobed_fit):
    everywhere = like(lobed.truth[0], np.ones(lobed.truth[0].shape))
    result = fitted(lobed, [*lobed.drawn({2: 0.16}), held_out(everywhere)])
    assert difference(result, lobed_fit) == 0
    assert all(result.summary[key] == lobed_fit.summary[key] for key in ("mesh", "filled_voxels", "parameters"))
    assert not result.summary["held_out"][0]["in_band"]


def test_with_no_clock_it_has_the_coverage_alone(lobed):
    result = fitted(lobed, [lobed.drawn({2: 0.16})[1], held_out(lobed.truth[560])], margins={"width": 3})
    assert result.days == [280]
    assert set(row := result.summary["held_out"][0]) == {"day", "coverage"}
    assert 0.7 < row["coverage"]["uniform"] < 1


def test_the_first_scan_cannot_be_held_out(lobed):
    first, second = lobed.drawn({2: 0.16})
    with pytest.raises(feglio.InputError, match=r"scan\[1\].held_out"):
        fitted(lobed, [first | {"held_out": True}, second])
