import datetime
import xml.etree.ElementTree as ET

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from feglio.output.figures.marks import Chart, Dots, Line, Span
from feglio.output.figures.svg import write_svg
from feglio.output.figures.ticks import EPOCH, date_ticks, number_ticks


def parts(chart, kind):
    return ET.fromstring(write_svg([chart])).findall(f"{{*}}{kind}")


def test_a_dot_lies_beside_the_ticks_that_name_its_values():
    chart = Chart("x", "y", [Line([0, 1000], [0, 50], "red"), Dots([400], [30], "blue")])
    (dot,) = parts(chart, "circle")
    labels = {text.text: text.attrib for text in parts(chart, "text")}
    assert float(dot.get("cx")) == float(labels["400"]["x"])
    assert float(dot.get("cy")) == pytest.approx(float(labels["30"]["y"]), abs=5)
    assert float(labels["30"]["y"]) < float(labels["20"]["y"])


def test_one_point_and_any_name_give_a_sound_file():
    chart = Chart("x", "y", [Dots([0], [0], "blue", "<b> & \x00$1"), Span((0, 0), "red"), Dots([], [], "red")], 0)
    assert "<b> & $1" in [text.text for text in parts(chart, "text")]
    assert "nan" not in write_svg([chart])


@settings(derandomize=True, deadline=None)
@given(st.floats(-4e4, 4e4), st.floats(2, 4e4))
def test_ticks_lie_on_the_axis_and_say_where(low, span):
    numbers, dates = number_ticks(low, low + span), date_ticks(low, low + span)
    for ticks in (numbers, dates):
        assert 2 <= len(ticks) <= 7
        assert all(low - 1e-6 <= place <= low + span + 1e-6 for place, _ in ticks)
    assert [float(label) for _, label in numbers] == pytest.approx([place for place, _ in numbers])
    assert all(str(EPOCH + datetime.timedelta(place)).startswith(label) for place, label in dates)
