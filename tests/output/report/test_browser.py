"""The pages as a reader uses them, opened as files in Chromium."""

import itertools
import re

import nibabel as nib
import numpy as np
import pytest

import feglio
from feglio.cohorts import scores
from feglio.output.figures.words import format_number
from feglio.output.report import backtest
from support import opened

BALL = np.array([-26, 14, 30])  # mm, in the left frontal white matter
PHONE = {"viewport": {"width": 390, "height": 700}, "has_touch": True, "is_mobile": True}


@pytest.fixture(scope="module")
def cohort(tmp_path_factory):
    folder = tmp_path_factory.mktemp("cohort")
    rows = "a,0,30\na,200,45\nb,0,9\nb,900,9\nb,2500,8.9\nc,0,20\nc,300,21\n"
    (folder / "scans.csv").write_text(f"patient,day,volume\n{rows}")
    drugs = "a,chemotherapy,10,pcv,1,2,42\nc,chemotherapy,10,tmz,5,6,28\n"
    (folder / "drugs.csv").write_text(f"patient,kind,day,drug,days_on,cycles,cycle_days\n{drugs}")
    tables = {"scans": folder / "scans.csv", "treatments": folder / "drugs.csv"}
    feglio.cohort({"cohort": tables, "forecast": {"after": 90}}, folder / "fits", jobs=1)
    return folder / "fits"


def small_ball():
    affine = nib.affines.from_matvec(2 * np.eye(3), (-90, -126, -72))
    places = nib.affines.apply_affine(affine, np.moveaxis(np.indices((91, 109, 91)), 0, -1))
    return nib.Nifti1Image((np.linalg.norm(places - BALL, axis=-1) < 11).astype(np.uint8), affine)


def picture(page):
    return page.evaluate("document.querySelector('#views canvas').toDataURL()")


def test_a_swipe_scrolls_and_a_tap_moves_the_cross_with_a_way_back(browser, outline_fit):
    page = opened(browser, outline_fit, **PHONE)
    view = page.locator("#views canvas").first
    view.scroll_into_view_if_needed()
    before, scrolled, box = picture(page), page.evaluate("scrollY"), view.bounding_box()
    session = page.context.new_cdp_session(page)
    for step, kind in enumerate(["touchStart", *["touchMove"] * 8, "touchEnd"]):
        points = [{"x": 100, "y": box["y"] + 250 - 12 * step}] * (kind != "touchEnd")
        session.send("Input.dispatchTouchEvent", {"type": kind, "touchPoints": points})
    page.wait_for_timeout(700)
    assert page.evaluate("scrollY") > scrolled
    assert picture(page) == before
    view.tap(position={"x": 40, "y": 200})
    assert picture(page) != before
    assert 0 <= page.locator("#readout").bounding_box()["y"] < 700
    page.click("#centre")
    assert picture(page) == before


def test_the_arrow_keys_move_the_cross(browser, outline_fit):
    page = opened(browser, outline_fit)
    before = picture(page)
    page.focus("#centre")
    page.keyboard.press("Tab")
    assert "Axial slice" in page.evaluate("document.activeElement.ariaLabel")
    page.keyboard.press("ArrowLeft")
    assert picture(page) != before
    page.keyboard.press("ArrowRight")
    assert picture(page) == before


def test_controls_and_picture_agree_on_coming_back(browser, outline_fit):
    page = opened(browser, outline_fit)
    plain = picture(page)
    page.select_option("#layer", "chance")
    page.get_by_label("Uniform margin", exact=True).check()
    chosen = picture(page)
    page.goto("about:blank")
    page.go_back()
    assert picture(page) == chosen != plain
    assert (page.input_value("#layer"), page.inner_text("#top")) == ("chance", "100%")
    assert page.get_by_label("Uniform margin", exact=True).is_checked()
    assert "Targets of day 300" in page.inner_text("#targets")


def test_the_first_screen_answers_and_the_model_lies_behind(browser, outline_fit):
    page = opened(browser, outline_fit)
    for question in ("How large?", "How fast?", "Where next?", "How sure?"):
        assert page.get_by_text(question).bounding_box()["y"] < 400
    assert not page.get_by_role("heading", name="Convergence", include_hidden=True).is_visible()


def test_a_patients_page_is_named_and_leads_back_to_the_sorted_table(browser, cohort):
    page = opened(browser, cohort)
    page.get_by_role("button", name="Day of progression").click()
    order = page.locator("#patients tbody td:first-child").all_inner_texts()
    assert (order[0], order[-1]) == ("a", "b")
    page.locator("#patients a").first.click()
    assert "patient a" in page.title()
    assert page.inner_text("h1").startswith("Patient a")
    page.get_by_text("All patients").click()
    assert page.locator("#patients tbody td:first-child").all_inner_texts() == order


def test_the_patient_stays_in_sight_while_the_table_scrolls(browser, cohort):
    page = opened(browser, cohort, **PHONE)
    assert page.evaluate("(patients.scrollLeft = 500, patients.scrollLeft)") > 100
    assert page.locator("#patients td").first.bounding_box()["x"] >= 0


def test_the_forecast_stands_with_its_band_and_the_terms_are_explained(browser, outline_fit):
    page, summary = opened(browser, outline_fit), feglio.load(outline_fit).summary
    cards = {card.locator("span").first.inner_text(): card.inner_text() for card in page.locator(".cards div").all()}
    volume, low, high = (format_number(summary["volumes"][-1][f"visible{end}"]) for end in ("", "_low", "_high"))
    assert f"{volume} mm² ({low} to {high})" in cards["How large later, and how sure?"]
    assert f"a scan of {format_number(summary['response']['threshold'])} mm²" in cards["Will it progress?"]
    assert "noise" in cards["Will it progress?"]
    assert re.search(r"(side|midline), (to the|forward|backward)", cards["Where next?"])
    for phrase in ('Orange, "down to 1%", is', "90% band in brackets", "It is not a probability"):
        assert phrase in page.inner_text("body")


def test_beyond_the_tumours_box_the_viewer_reads_what_the_file_has(browser, tmp_path):
    scans = [{"day": 0, "segmentation": small_ball(), "threshold": 0.16}]
    case = {"scan": scans, "anatomy": {"atlas": "icbm152"}, "model": {"population": "low-grade", "front_speed": 12}}
    result = feglio.fit(case | {"forecast": {"days": [300]}, "mesh": {"resolution": 2}}, tmp_path)
    page = opened(browser, tmp_path)
    page.locator("#days button").last.click()
    page.select_option("#layer", "chance")
    back = page.evaluate("scene.centre[1] - scene.box.corner[1] + 12")
    start = page.evaluate("point[1]")
    page.evaluate(f"point[1] = {start - back}, draw()")
    shown = int(re.search(r"over 1%: (\d+)%", page.inner_text("#readout"))[1])
    image = nib.load(tmp_path / "probability_day300.nii.gz")
    voxel = nib.affines.apply_affine(np.linalg.inv(image.affine), BALL - [0, back, 0]).round().astype(int)
    assert result.converged
    assert shown == pytest.approx(100 * image.dataobj[*voxel], abs=2)
    assert shown >= 3


def test_the_cohorts_table_has_the_figures_of_each_patients_page(browser, cohort):
    page = opened(browser, cohort)
    titles = page.locator("#patients th").all_inner_texts()
    rows = [dict(zip(titles, row.locator("td").all_inner_texts())) for row in page.locator("#patients tbody tr").all()]
    assert [row["Progressed already"] for row in rows] == ["yes", "no", "no"]
    assert "Front speed (mm a year)" not in titles
    for row in rows:
        answers = opened(browser, cohort / row["Patient"]).locator(".cards b").all_inner_texts()
        assert (answers[0], answers[3]) == (f"{row['Volume on that scan']} mL", row["Chance of progression by then"])


def test_pages_print_whole_on_a4(browser, cohort, outline_fit):
    page = opened(browser, cohort, viewport={"width": 718, "height": 1000})  # A4 less its margins
    page.emulate_media(media="print")
    last = page.locator("#patients th").last.bounding_box()
    assert last["x"] + last["width"] <= 718
    page = opened(browser, outline_fit)
    shown = "document.querySelector('#model table').checkVisibility()"
    assert not page.evaluate(shown)
    page.emulate_media(media="print")
    assert page.evaluate(shown)


def test_on_a_phone_the_days_keep_apart_and_the_slices_stay_put(browser, outline_fit):
    page = opened(browser, outline_fit, **PHONE)
    boxes = [button.bounding_box() for button in page.locator("#days button").all()]
    assert len({box["y"] for box in boxes}) > 1
    for one, other in itertools.pairwise(boxes):
        assert max(other["x"] - one["x"] - one["width"], other["y"] - one["y"] - one["height"]) >= 6
    places = set()
    for layer in ("root", "chance", "visible", "risk"):
        page.select_option("#layer", layer)
        places.add(page.evaluate("byId('views').offsetTop"))
    assert len(places) == 1


def test_a_backtest_of_three_is_held_to_the_best_baseline_and_says_that_they_are_few(browser, tmp_path):
    common = {"scans_ahead": 1, "true": 100, "last": 30, "visible_low": 10, "visible_high": 300, "centile": 0.7}
    rows = [
        common
        | {"patient": name, "visible": 45 + 5 * n, "uniform_growth": 90, "chance_of_progression": 0.3 * n}
        | {"progressed": n > 0, "whole": 0.04 * n, "whole_exported": 0.01 * n}
        for n, name in enumerate("abc")
    ]
    empty = dict.fromkeys(("reliability", "faults", "notes", "warnings"), ())
    backtest.write(rows, scores.summary(rows) | empty | {"volume_unit": "mL"}, {}, tmp_path)
    page = opened(browser, tmp_path)
    verdicts = page.inner_text("#verdicts")
    for phrase in (
        "+4.0 points",
        "exported target covers +1.0",
        "uniform growth, the best",
        "(37% to 100%)",
        "too few",
    ):
        assert phrase in verdicts
    assert "beats" not in verdicts
    assert "Does the band hold?" in page.locator("#scores tbody th").all_inner_texts()
    assert page.get_by_alt_text("whose scans showed progression").is_visible()
