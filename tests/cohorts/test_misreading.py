"""Tables that are easy to misread: each is read rightly, doubted in a warning, or refused."""

import datetime
import errno
import io
import tracemalloc
import zipfile

import openpyxl
import pytest
from openpyxl.utils.datetime import CALENDAR_MAC_1904

import ball
import feglio
from feglio.cohorts.patients import read_patients
from feglio.errors import explain_error
from feglio.images.imaging.log import Log
from support import command

SCANS = "patient,date,volume\nA,2018-03-14,7.5\nA,2018-10-02,9\n"
MEANT = [("2018-03-14", 7.5), ("2018-10-02", 9)]
DRUG = "patient,kind,date,drug,days_on,cycles,cycle_days\nA,chemotherapy,2018-11-01,tmz,5,6,28\n"


def cohort(folder, scans, treatments=None):
    texts = {"scans": scans} | ({"treatments": treatments} if treatments else {})
    for name, text in texts.items():
        (folder / f"{name}.csv").write_text(text)
    return {"cohort": {name: folder / f"{name}.csv" for name in texts}}


def read(tables):
    log = Log()
    cases = [patient.case() for patient in read_patients(tables, log)]
    return cases, log.warnings


def sizes(case):
    return [(str(scan.date or scan.day), scan.volume or scan.diameter) for scan in case.scan]


@pytest.mark.parametrize(
    "scans",
    [
        SCANS.replace("patient", "Subject ID"),
        SCANS + ",,16.5\n",
        SCANS + ",Total,16.5\n",
        SCANS.replace("volume\n", "volume\n,yyyy-mm-dd,mL\n"),
        "patient,date,volume\nA,20180314.0,7.5\nA,20181002.0,9\n",
        "patient,Date (yy/mm/dd),volume\nA,18/03/14,7.5\nA,18/10/02,9\n",
        "patient,date,volume\nA,14/03/18,7.5\nA,02/10/18,9\n",
        "patient,year,month,day,volume\nA,2018,3,14,7.5\nA,2018,10,2,9\n",
        'patient,date,volume,remark\nA,2018-03-14,7.5,"flat,\nthen, at last, round"\nA,2018-10-02,9,\n',
    ],
)
def test_an_ordinary_table_is_read_without_a_warning(scans, tmp_path):
    (case,), warnings = read(cohort(tmp_path, scans, DRUG))
    assert (sizes(case), warnings) == (MEANT, [])


@pytest.mark.parametrize(
    ("scans", "meant", "warning"),
    [
        (SCANS + "A,2019-01-01,NA\n", MEANT, "row 4: has no size or outline"),
        ("patient,day (weeks),volume\nA,0,2\nA,10,3\n", [("0", 2), ("70", 3)], "from weeks to days"),
        ("patient,day,volume,unit\nA,0,2500,mm\u00b3\nA,90,3,mL\n", [("0", 2.5), ("90", 3)], "from mm3 to mL"),
        ("patient,day,diameter\n,days,cm\nA,0,4 x 3 x 2\n", [("0", [40, 30, 20])], "from cm to mm"),
    ],
)
def test_what_is_converted_or_left_out_is_named(scans, meant, warning, tmp_path):
    (case,), warnings = read(cohort(tmp_path, scans))
    assert sizes(case) == meant
    assert ball.said(warnings, warning)


@pytest.mark.parametrize(
    ("scans", "treatments", "warning"),
    [
        (SCANS, DRUG.replace("drug", "regimen"), "has no drug, so temozolomide is assumed"),
        (SCANS, DRUG.replace("5,6,28", "5,,28"), "has no cycles, so one cycle is assumed"),
        (SCANS, DRUG + DRUG.splitlines()[1], "row 3: its temozolomide repeats that of row 2"),
        (SCANS, DRUG + "A,chemotherapy,2019-01-10,tmz,5,2,28", "overlaps that of row 2"),
        (SCANS, DRUG.replace("2018-11-01", "1970-01-01"), "1970-01-01 is 48 years before"),
        (SCANS.replace("2018-10-02", "2019-10-02") + "A,2019-02-01,11\n", None, 'row 3, column "date": 2019-10-02'),
        (SCANS + "A,13/02/2019,9\nA,06/20/2019,9\n", None, "day first in some dates"),
        ("patient,date,volume\nA,14/03/2018,7.5\nA,2018-02-10,9\n", None, "may have swapped"),
        ("patient,day,volume\nA,0,2\nA,6,3\nA,12,4\n", None, "if these are weeks or months"),
        ("patient,day,volume,remarks\nA,0,7,5\n", None, "if 7,5 is one number"),
        ("patient,day,volume\nP-01,0,2\np1,90,3\n", None, '"P-01" and "p1" are taken for two'),
        ("patient,day,volume\n4,0,2\n4.0,90,3\n", None, '"4" and "4.0" are taken for two'),
        ("patient,day,volume\nn/a,0,2\n", None, '"n/a" is taken for one patient'),
        ("patient,sex,day,volume\nKim,f,0,2\nKim,m,90,3\n", None, "has another sex"),
    ],
)
def test_a_doubt_gets_a_warning(scans, treatments, warning, tmp_path):
    assert ball.said(read(cohort(tmp_path, scans, treatments))[1], warning)


@pytest.mark.parametrize(
    ("scans", "treatments", "message"),
    [
        ('patient,day,volume,x\nA,0,2,"a" b\nA,90,3,"c\nB,0,4,\nB,70,5,"d"\n', None, "row 3: a quotation mark"),
        ("patient,day,volume\n4.00213E+12,0,2\n", None, "a spreadsheet has rounded"),
        ("patient,date,volume\nA,18/03/14,7.5\nA,18/10/02,9\n", None, "may be 2014-03-18 or 2018-03-14"),
        ("patient,date (mm/dd/yyyy),volume\nA,14/03/2018,7\n", None, "not in the order of the column's title"),
        ('patient,day,diameter\nA,0,"46,40"\n', None, "write one diameter as 46.40"),
        ("patient,day,volume\nA,0,<0.5\n", None, "give your best estimate"),
        ("patient,day,volume,units\nA,0,900,voxels\n", None, '"voxels" is no unit'),
        (SCANS, "patient,kind,date,days_on,dose (mg)\nA,chemo,2018-11-01,5,15\n", "a dose is relative"),
    ],
)
def test_what_cannot_be_known_is_refused(scans, treatments, message, tmp_path):
    with pytest.raises(feglio.InputError, match=message):
        read(cohort(tmp_path, scans, treatments))


@pytest.fixture
def book():
    book = openpyxl.Workbook()
    book.active.title = "scans"
    for row in (["patient", "date", "volume"], ["A", datetime.date(2018, 3, 14), 7.5], ["A", "2018-10-02", 9]):
        book.active.append(row)
    return book


def saved(book, folder):
    book.save(folder / "book.xlsx")
    return {"cohort": {"scans": folder / "book.xlsx"}}


@pytest.mark.parametrize("stored", ["", "0", "9"])
def test_a_formula_counts_only_with_its_value(book, stored, tmp_path):
    book.active["C3"] = "=3*3"
    tables = saved(book, tmp_path)
    parts = zipfile.ZipFile(io.BytesIO((tmp_path / "book.xlsx").read_bytes()))
    with zipfile.ZipFile(tmp_path / "book.xlsx", "w") as changed:
        for name in parts.namelist():
            changed.writestr(name, parts.read(name).replace(b"</f>", f"</f><v>{stored}</v>".encode()))
    if stored == "9":
        assert sizes(read(tables)[0][0]) == MEANT
    else:
        with pytest.raises(feglio.InputError, match=r'row 3, column "volume": is a formula'):
            read(tables)


def test_merged_cells_and_days_from_1904_are_read_as_they_are_shown(book, tmp_path):
    book.active.merge_cells("A2:A3")
    book.epoch, book.active["B3"] = CALENDAR_MAC_1904, (datetime.date(2018, 10, 2) - datetime.date(1904, 1, 1)).days
    assert sizes(read(saved(book, tmp_path))[0][0]) == MEANT


def test_hidden_rows_and_other_sheets_are_named(book, tmp_path):
    book.copy_worksheet(book.active).title = "new"
    book["scans"]["C2"], book["scans"].sheet_state, book.active = 70, "hidden", 1
    book["new"].row_dimensions[3].hidden = True
    (case,), warnings = read(saved(book, tmp_path))
    assert sizes(case) == MEANT
    assert ball.said(warnings, 'hidden sheet "scans"')
    assert ball.said(warnings, "row 3: is hidden")


def test_empty_columns_cost_no_memory(tmp_path):
    tables = cohort(tmp_path, "patient,day,volume" + "," * 16_000 + "".join(f"\nP{n},0,2" for n in range(500)))
    tracemalloc.start()
    assert len(read_patients(tables, Log())) == 500
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 500 * 16_000  # An eighth of what a pointer to each cell would take.


def test_a_removed_patients_folder_is_named_and_not_counted(tmp_path):
    feglio.cohort(cohort(tmp_path, SCANS + "B,2018-01-01,4\n"), tmp_path / "fits", jobs=1)
    again = feglio.cohort(cohort(tmp_path, SCANS), tmp_path / "fits", jobs=1, resume=True)
    assert ball.said(again.warnings, "B: is an old result")
    gathered = feglio.table([tmp_path / "fits" / name for name in "AB"])
    assert (len(gathered.rows), list(gathered.unread)) == (1, [str(tmp_path / "fits" / "B")])


def test_tasks_that_mpi_does_not_join_are_refused(tmp_path):
    done = command("demo", "--kind", "course", "--out", tmp_path / "out", SLURM_STEP_NUM_TASKS="4")
    assert done.returncode == 2
    assert "srun --mpi=pmi2" in done.stderr


def test_a_full_disk_is_named():
    assert explain_error(OSError(errno.ENOSPC, "No space left"), "fits")[0].startswith("feglio: error: fits: cannot be")


def test_tables_that_exhaust_the_memory_get_their_own_mend(tmp_path, monkeypatch):
    def exhausted(*_):
        raise MemoryError

    monkeypatch.setattr("feglio.cohorts.patients.read_tables", exhausted)
    with pytest.raises(MemoryError) as caught:
        read_patients(cohort(tmp_path, SCANS), Log())
    assert explain_error(caught.value) == ("feglio: error: out of memory; split the cohort's tables", 1)
