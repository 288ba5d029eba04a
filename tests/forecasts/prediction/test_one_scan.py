"""Fits to one scan, and what gives them a speed."""

import nibabel as nib
import numpy as np
import pytest

import ball
import feglio
import targets
from feglio.pde.model.measures import dice
from support import difference, like

TWO_LEVELS = {2: 0.16, 3: 0.6}


def case(target, levels=TWO_LEVELS, scan=None, **tables):
    last = target.drawn(levels)[-1] | {"day": 0} | (scan or {})
    return target.case([last], targets.RATES[:2], **{"forecast": {"days": []}} | tables) | {"fit": {}}


def test_one_scan_gives_the_margin_and_no_rate(lobed, tmp_path):
    result = feglio.fit(case(lobed), tmp_path)
    length = result.summary["front"].pop("infiltration_length")
    assert result.converged
    assert feglio.margin_jaccard(result.concentration(0), lobed.truth[280], 0.16) > 0.55
    assert length["interval"][0] < length["value"] < length["interval"][1]
    assert not (result.intervals or result.summary["front"] or set(result.parameters) & set(targets.RATES))
    assert {"probability_day0", "target_coverage"} <= set(result.maps)
    with pytest.raises(feglio.InputError, match=r"how fast.*front_speed"):
        feglio.forecast(tmp_path, [100])


def test_two_levels_inform_the_length_unless_the_core_reaches_the_edge():
    def fitted(core):
        summary = feglio.fit(ball.case(np.select([core, ball.away() < 22], [3, 2]), model={}, forecast={})).summary
        return summary["front"]["infiltration_length"]["value"], summary["length_from_prior"]

    steep, flat, at_edge, absent = (fitted(ball.away() < radius) for radius in (17, 9, 21.5, 0))
    assert steep[0] < 0.7 * flat[0]
    assert max(steep[1], flat[1]) < 0.6
    assert at_edge == pytest.approx(absent, rel=0.1)
    assert absent[1] > 0.9


def test_a_given_speed_is_that_of_the_radius(lobed):
    result = feglio.fit(case(lobed, model={"front_speed": 4}, forecast={"days": [365]}))
    now, later = (np.sqrt(row["visible"] / np.pi) for row in result.summary["volumes"])
    assert later - now == pytest.approx(4, rel=0.15)
    assert result.summary["implied"] == list(targets.RATES[:2])
    assert not result.intervals


def test_a_given_rate_gives_a_speed_too(lobed):
    result = feglio.fit(case(lobed, model={"proliferation": 0.005}, forecast={"days": [280]}))
    true = (lobed.truth[560].get_fdata() >= 0.16).sum()
    assert result.summary["volumes"][-1]["visible_low"] < true < result.summary["volumes"][-1]["visible_high"]


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"forecast": {"days": [9]}}, "how fast"),
        ({"model": {"front_speed": 2, "proliferation": 0.01}}, "both set the speed"),
    ],
)
def test_no_speed_and_two_speeds_are_refused(lobed, tables, message):
    with pytest.raises(feglio.InputError, match=message):
        feglio.check(case(lobed, **tables))


def test_pet_shapes_the_inside_in_any_unit(lobed):
    true = lobed.truth[280].get_fdata()
    inside, uptake = true >= 0.16, true * (1 + 0.5 * np.tanh((np.indices(true.shape)[1] - 55) / 8))
    plain, first, second = (
        feglio.fit(case(lobed, {2: 0.16}, {"pet": pet and like(lobed.truth[280], pet[0] * uptake + pet[1])}))
        for pet in (None, (2, 1), (9000, 4000))
    )
    without, with_pet = (
        np.corrcoef(r.concentration(0).get_fdata()[inside], uptake[inside])[0, 1] for r in (plain, first)
    )
    assert 1 - with_pet < 0.7 * (1 - without)
    assert difference(first, second) < 1e-3
    assert second.summary["scans"][0]["pet"]["scale"] == pytest.approx(
        4500 * first.summary["scans"][0]["pet"]["scale"], 0.01
    )


@pytest.mark.parametrize("meaning", [{"labels": "brats2023"}, {"levels": {1: 0.8, 2: 0.16, 3: 0.8}}])
def test_pet_is_never_read_in_necrosis(meaning):
    labels = np.where(ball.away() < 6, 1, ball.labels(18))
    scans = (meaning | {"pet": ball.image(np.where(labels == 1, dead, 40 - ball.away()))} for dead in (1, 99))
    assert difference(*(feglio.fit(ball.case(labels, scan=scan, model={}, forecast={})) for scan in scans)) == 0


def test_a_real_glioblastoma_gets_its_authors_standard_plan(shared):
    folder, levels = shared / "real" / "gliodil", {1: 0.8, 2: 0.16, 3: 0.16, 4: 0.8}
    scan = {"day": 0, "segmentation": folder / "segm.nii.gz", "levels": levels, "pet": folder / "FET.nii.gz"}
    anatomy = {"label_map": folder / "brainMask.nii.gz", "labels": {"white": [1]}}
    result = feglio.fit({"anatomy": anatomy, "scan": [scan], "margins": {"around": "core"}})
    whole, core = result.summary["scans"][0]["outlines"]
    assert (
        dice(result.image("target_uniform").get_fdata() > 0, nib.load(folder / "standardPlan.nii.gz").get_fdata() > 0)
        > 0.999
    )
    assert whole["dice"] > 0.95
    assert core["dice"] > 0.9
