import html
import re

import pytest

import feglio
from support import opened
from targets import write_case


def test_it_tells_the_whole_result_and_fetches_nothing(outline_fit):
    page, result = (outline_fit / "report.html").read_text(encoding="utf-8"), feglio.load(outline_fit)
    text = html.unescape(page)
    assert result.warnings
    assert all(line in text for line in result.warnings + result.summary["notes"])
    assert "not a medical device" in text
    assert "not determined by these scans" in text
    assert {address[:5] for address in re.findall(r'(?:src|href)="([^"]*)', page)} == {"data:"}


def test_text_from_the_user_stays_text(flat, tmp_path):
    case = write_case(flat.case(flat.start()), tmp_path / "<b>{{ 7 * 7 }} & $x^$")
    feglio.simulate(case, tmp_path / "out")
    page = (tmp_path / "out" / "report.html").read_text(encoding="utf-8")
    assert "&lt;b&gt;{{ 7 * 7 }} &amp; $x^$" in page
    assert "<b>{{" not in page


def test_the_viewer_runs(browser, outline_fit):
    page = opened(browser, outline_fit).inner_text("#readout")
    shown = re.search(r"At the cross on day 300: concentration (0\.\d+); chance of over 1%: 100%", page)
    assert float(shown[1]) == pytest.approx(feglio.load(outline_fit).concentration(300).get_fdata().max(), abs=0.03)
