"""The pages as a reader uses them, opened as files in Chromium."""

import pytest

import feglio
from support import opened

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
