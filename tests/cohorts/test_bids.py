"""BIDS studies in the layouts that the specification allows."""

import datetime
import json
import shutil

import pytest

import ball
import feglio
from feglio.cohorts.dates import DateColumn
from feglio.cohorts.patients import read_patients
from feglio.images.imaging.log import Log

TIMES = {"ses-a": "2020-01-01T09:30:00", "ses-b": "2020-07-01T10:00:00"}


def write(path, *lines):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text("".join("\t".join(line.split()) + "\n" for line in lines))


def sessions_table(study, name="sub-02"):
    return study / name / f"{name}_sessions.tsv"


@pytest.fixture
def study(tmp_path):
    write(tmp_path / "participants.tsv", "participant_id grade", "sub-01 low-grade", "sub-02 high-grade")
    for name in ("sub-01", "sub-02"):
        for session in TIMES:
            write(tmp_path / name / session / f"{name}_dseg.nii")
        write(sessions_table(tmp_path, name), "session_id acq_time", *(f"{key} {at}" for key, at in TIMES.items()))
    return tmp_path


def cases(study, log=None, **tables):
    scan = {"segmentation": f"{study}/{{participant_id}}/{{session_id}}/*_dseg.nii", "threshold": 0.16}
    tables |= {"anatomy": {"atlas": "icbm152"}, "cohort": {"bids": study, "scan": scan}}
    return [patient.case for patient in read_patients(tables, log or Log())]


def test_each_patient_has_their_sessions_and_their_own_population(study):
    first, second = (case() for case in cases(study, model={"population": "{grade}"}))
    assert (first.scan_days, first.model.population, second.model.population) == ([0, 182], "low-grade", "high-grade")
    assert second.scan[1].segmentation == study / "sub-02" / "ses-b" / "sub-02_dseg.nii"


def times_in_scans(study):
    for session, at in TIMES.items():
        rows = ("anat/t1.nii n/a", "anat/t2.nii 2020-12-24T08:00:00Z", f"anat/flair.nii {at}.125")
        write(study / "sub-02" / session / f"sub-02_{session}_scans.tsv", "filename acq_time", *rows)


def no_tables(study):
    times_in_scans(study)
    sessions_table(study).unlink()
    (study / "participants.tsv").unlink()


def a_table_with_one_time(study):
    times_in_scans(study)
    write(sessions_table(study), "session_id acq_time", f"a {TIMES['ses-a']}", "b n/a")


def one_table_for_all(study):
    sessions_table(study).unlink()
    rows = ("sub-01 ses-a 1999-01-01", "sub-02 ses-a 20200101T093000", "sub-02 ses-b 20200701T100000")
    write(study / "sessions.tsv", "participant_id session_id acq_time", *rows)


def dates_as_labels(study):
    sessions_table(study).unlink()
    for session, label in zip(TIMES, ("ses-20200101", "ses-20200701")):
        (study / "sub-02" / session).rename(study / "sub-02" / label)


@pytest.mark.parametrize("layout", [no_tables, a_table_with_one_time, one_table_for_all, dates_as_labels])
def test_the_times_may_lie_anywhere(study, layout):
    layout(study)
    log = Log()
    assert [case().scan_days for case in cases(study, log)] == [[0, 182]] * 2
    assert not log.warnings


def test_a_derivative_takes_the_tables_of_its_raw_study(study):
    write((own := study / "derivatives" / "outlines") / "sub-02" / "ses-b" / "x_dseg.nii")
    write(own / "sub-02" / "ses-a" / "x_dseg.nii")
    (case,) = cases(own, model={"population": "{grade}"})
    assert (case().scan_days, case().model.population) == ([0, 182], "high-grade")


@pytest.mark.parametrize(
    ("change", "days", "warning"),
    [
        (lambda study: write(study / "participants.tsv", "participant_id", "sub-01"), [0, 182], "does not list sub-02"),
        (lambda study: write(study / "sub-02/ses-c/x_dseg.nii"), [0, 182], "sub-02, ses-c: has no time"),
        (lambda study: write(study / "sub-02/ses-pet/pet.nii"), [0, 182], "sub-02/ses-pet: has no size or outline"),
        (lambda study: shutil.rmtree(study / "sub-02/ses-b"), [0], "sessions.tsv, row 3: has no size or outline"),
    ],
)
def test_what_is_left_out_or_unlisted_is_said(study, change, days, warning):
    change(study)
    assert cases(study, log := Log())[1]().scan_days == days
    assert ball.said(log.warnings, warning)


def unfetch(path):
    path.unlink()
    path.symlink_to("../.git/annex/objects/key")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda study: [path.unlink() for path in study.glob("sub-02/*/*.nii")], r"ses-a/\*_dseg.nii matches no file"),
        (lambda study: write(study / "sub-02/ses-b/other_dseg.nii"), "matches 2 files"),
        (lambda study: sessions_table(study).unlink(), "none of its sessions has a time; give acq_time"),
        (lambda study: write(sessions_table(study), "session_id acq_time", "ses-a soon"), 'column "acq_time"'),
        (lambda study: shutil.rmtree(study / "sub-02"), "sub-02 is no folder"),
        (lambda study: unfetch(study / "sub-02/ses-b/sub-02_dseg.nii"), "is a link whose contents have not been"),
        (lambda study: unfetch(sessions_table(study)), "is a link whose contents have not been"),
        (lambda study: write(study / "sub-02/ses-b/sub-02_dseg.nii", "/annex/objects/key"), "is a pointer"),
    ],
)
def test_a_fault_is_one_patients_and_names_its_place(study, change, message):
    change(study)
    first, second = cases(study)
    assert len(first().scan) == 2
    with pytest.raises(feglio.InputError, match=message) as caught:
        second()
    assert "\n" not in str(caught.value)


@pytest.mark.parametrize(
    ("sidecars", "millilitres"),
    [
        ({"sessions.json": "mm^3"}, 0.9),
        ({"sub-01/sub-01_sessions.json": "cubic millimeters"}, 0.9),
        ({"sessions.json": "mm^3", "sub-01/sub-01_sessions.json": "mL"}, 900),
        ({"sub-02_sessions.json": "mm^3"}, 900),
    ],
)
def test_units_come_from_the_nearest_sidecar_that_applies(tmp_path, sidecars, millilitres):
    write(sessions_table(tmp_path, "sub-01"), "session_id day volume", "ses-a 0 900")
    for name, unit in sidecars.items():
        (tmp_path / name).write_text(json.dumps({"volume": {"Units": unit}}))
    (patient,) = read_patients({"cohort": {"bids": tmp_path}}, Log())
    assert patient.case().scan[0].volume == millilitres


@pytest.mark.parametrize("form", ["Wed {}", "Mi., {}", "quarta-feira {} 10:30", "{} (Wed)"])
def test_a_weekday_does_not_change_the_order_of_a_column(form):
    column = DateColumn(cells := [form.format("03/04/2024"), form.format("17/04/2024")], "date", datetime.date.min)
    assert column.read(cells[0]) == datetime.date(2024, 4, 3)


def test_a_date_in_digits_among_words_is_never_guessed():
    with pytest.raises(ValueError, match="no date"):
        DateColumn([], "date", datetime.date.min).read("Wed 03 04 2024 at 10am")
