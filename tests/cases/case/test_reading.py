import contextlib
import datetime
import unicodedata

import pytest
import tomli_w
from hypothesis import given
from hypothesis import strategies as st

from feglio import InputError
from feglio.cases.case.reading import read_case
from feglio.cases.case.schema import TABLES

CASE = """\
[anatomy]
atlas = "icbm152"
[dti]
tensor = "mes données/tensor.nii"  # déjà vu
convention = "fsl"
[model]
proliferation = 0.005
[[scan]]
date = 2024-03-01
segmentation = "a.nii"
labels = "brats2021"
[[scan]]
date = 2024-09-13
segmentation = "b.nii"
levels = { 2 = 0.16 }
[forecast]
days = [400]
"""


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    folder = tmp_path_factory.mktemp("reading")
    (folder / "mes données").mkdir()
    (folder / "mes données" / "tensor.nii").touch()

    def reader(text, encoding="utf-8"):
        (folder / "case.toml").write_bytes(text.encode(encoding))
        return read_case(folder / "case.toml")

    return reader


@given(
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]),
    st.sampled_from(["\n", "\r\n", "\r", "  \n\n"]),
    st.sampled_from([str.lower, str.upper, str.title]),
    st.sampled_from(["/", "\\", "\\\\"]),
    st.sampled_from(["2024-09-13", '"2024-09-13"', '"2024/09/13"', '"13.09.2024"', '"9/13/2024"', '"13 Sep 2024"']),
    st.sampled_from(["NFC", "NFD"]),
)
def test_how_a_case_is_saved_does_not_matter(read, encoding, ending, letters, separator, date, accents):
    text = CASE.replace("/", separator).replace("2024-09-13", date).replace("\n", ending)
    for option in ("icbm152", "fsl", "brats2021"):
        text = text.replace(option, letters(option))
    assert read(unicodedata.normalize(accents, text), encoding) == read(CASE)


def test_a_tilde_is_the_home_folder(read, monkeypatch, tmp_path):
    monkeypatch.setenv("HOME", str(tmp_path))
    assert read(CASE.replace("a.nii", "~/a.nii")).scan[0].segmentation == tmp_path / "a.nii"


@given(st.lists(st.dates(datetime.date(1990, 1, 1), datetime.date(2040, 1, 1)), min_size=2, max_size=5, unique=True))
def test_dates_count_from_the_earliest_in_any_order(dates):
    case = read_case({"anatomy": {"atlas": "icbm152"}, "scan": [{"date": d, "concentration": "c.nii"} for d in dates]})
    assert case.scan_days == [(date - min(dates)).days for date in dates]


KEYS = [(name.strip("[]"), key) for name, table in TABLES.items() for key in table.model_fields]
SCALARS = st.one_of(st.booleans(), st.integers(-(2**62), 2**62), st.floats(), st.text(max_size=8), st.dates())
VALUES = st.recursive(SCALARS, lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=3), inner))


@pytest.mark.parametrize(("table", "key"), KEYS)
@given(value=VALUES)
def test_any_value_is_either_read_or_refused_by_its_table(read, table, key, value):
    tables = {"anatomy": {"atlas": "icbm152"}, "scan": {"day": 0, "concentration": "c.nii"}}
    tables[table] = tables.get(table, {}) | {key: value}
    try:
        assert getattr(read(tomli_w.dumps(tables)), table)
    except InputError as error:
        assert table in str(error).split("case.toml")[1] or "line" in str(error)


@given(st.integers(0, len(CASE)), st.integers(0, 6), st.text(st.characters(codec="utf-8"), max_size=3))
def test_a_slip_of_the_keyboard_never_crashes(read, place, lost, typed):
    with contextlib.suppress(InputError):
        assert read(CASE[:place] + typed + CASE[place + lost :]).scan


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("proliferation", "proliferaton", 'model: unknown key "proliferaton"; did you mean "proliferation"'),
        ("[model]\n", "", r"it belongs under \[model\]"),
        ('convention = "fsl"', "", "dti: convention is missing"),
        ('"fsl"', '"camino"', r"dti\.convention: .*'fsl', 'mrtrix'"),
        ("0.005", "-0.005", r"model\.proliferation: .*greater than or equal to 0"),
        ("0.005", "nan", r"model\.proliferation: .*finite"),
        ("0.005", "inf", r"model\.proliferation: .*finite"),
        ("0.005", "2", r"model\.proliferation: .*give it in 1/day"),
        ("0.005", "0,005", "line 7.*decimal point"),
        ("2024-09-13", "2024-03-01", r"scan\[1\] and scan\[2\] are both on"),
        ("2024-09-13", '"01/02/2025"', r"scan\[2\]\.date: .*ambiguous"),
        ("date = 2024-09-13", "day = 7", "some have a day and some a date"),
        ('labels = "brats2021"', "", r"scan\[1\]: .*give one of levels, labels, threshold"),
        ("[400]", "[-1]", "forecast: day -1 is before the first scan"),
    ],
)
def test_a_mistake_is_named(read, old, new, message):
    with pytest.raises(InputError, match=message):
        read(CASE.replace(old, new))


def test_a_legacy_code_page_is_refused_only_where_it_could_be_misread(read):
    assert read(CASE.replace("données", "data"), "cp1252").dti.convention == "fsl"
    with pytest.raises(InputError, match="line 4 is not in UTF-8"):
        read(CASE, "cp1252")
