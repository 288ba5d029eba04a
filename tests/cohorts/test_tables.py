"""Tables as people save them."""

import datetime

import openpyxl
import pytest

import ball
import feglio
from feglio.cohorts import sheets
from feglio.cohorts.patients import read_patients
from feglio.images.imaging.log import Log
from feglio.output.results.patient_folders import name_folders

PLAIN = "patient,date,volume\n007,2020-02-01,12.5\n007,2020-03-13,14\nMüller,2021-12-24,3.25\n"
MEANT = {"007": [("2020-02-01", 12.5), ("2020-03-13", 14)], "Müller": [("2021-12-24", 3.25)]}


def cohort(folder, scans, treatments=None, **more):
    files = {"scans": scans} | ({"treatments": treatments} if treatments else {})
    for name, content in files.items():
        (folder / f"{name}.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    return {"cohort": {name: folder / f"{name}.csv" for name in files} | more}


def understood(tables, log=None):
    patients = read_patients(tables, log or Log())
    return {patient.name: [(str(scan.date), scan.volume) for scan in patient.case().scan] for patient in patients}


@pytest.mark.parametrize(
    "content",
    [
        PLAIN,
        PLAIN.encode("utf-8-sig"),
        PLAIN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
        PLAIN.replace(",", " | ").replace("\n", "\r").encode("utf-16-le"),
        PLAIN.replace(",", ";").replace(".", ",").encode("cp1252"),
        PLAIN.replace(",", "  "),
        'sep=;\nOur patients, 2021\n\n;;\nPatient ; DATE;Volume (mL);\n="007";01.02.2020;12,5\n\n007;13.03.2020;14 mL;'
        "\n# a remark\nMüller;24.12.2021;3,250\n",
        'patient,date,volume\n007,2/1/20 09:30,"12,5"\n007,3/13/20,1.4e1\nMu\u0308ller,"Dec 24, 2021",3.25\n',
        "patient,date,volume\n007,20200201,12.5\n007,13-Mar-2020,14\npatient,date,volume\nMüller,44554,3.25\n",
    ],
)
def test_any_spelling_gives_the_same_patients(content, tmp_path):
    assert understood(cohort(tmp_path, content)) == MEANT


def test_a_workbook_holds_both_tables(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Patient", "Kind", "Date", "Total Dose (Gy)", "Fractions"])
    book.active.append(["007", "Radiotherapy", datetime.date(2020, 2, 3), 50.4, 28])
    sheet = book.create_sheet("follow-up")
    for row in (["A title"], [], ["patient", "date", "volume"], [7, datetime.datetime(2020, 2, 1), 12.5]):
        sheet.append(row)
    sheet["A4"].number_format = "000"
    book.save(tmp_path / "all.xlsx")
    (patient,) = read_patients({"cohort": dict.fromkeys(("scans", "treatments"), tmp_path / "all.xlsx")}, Log())
    assert (patient.name, patient.case().scan[0].volume, patient.case().treatments[0].days[0]) == ("007", 12.5, 2)
    assert patient.located("scan[1].volume") == 'all.xlsx, sheet "follow-up", row 4, column "volume"'


def test_other_columns_get_a_note_and_near_misses_a_warning(tmp_path):
    text = PLAIN.replace("volume\n", "volume,age,held-uot,Volume (mm3)\n")
    assert understood(cohort(tmp_path, text), log := Log()) == MEANT
    assert ball.said(log.notes, "not read: age, held-uot, Volume (mm3)")
    assert [line.split("if it means ")[1][:9] for line in log.warnings] == ['"held_out', '"volume",']


def test_templates_are_filled_in_but_not_for_a_size(tmp_path):
    scans = "patient,day,Visit,diameter\nA,0,01,\nA,90,,46 x 40 x 38\n"
    tables = cohort(tmp_path, scans, scan={"segmentation": "/sub-{patient}/ses-{visit}.nii", "labels": "brats2024"})
    (patient,) = read_patients(tables | {"anatomy": {"label_map": "/{patient}.nii", "labels": "fast"}}, log := Log())
    first, second = patient.case().scan
    assert (str(first.segmentation), str(patient.case().anatomy.label_map)) == ("/sub-A/ses-01.nii", "/A.nii")
    assert (second.segmentation, second.diameter) == (None, [46, 40, 38])
    assert not ball.said(log.notes, "Visit")


def test_check_tells_every_fault_with_its_file_row_and_column(tmp_path):
    scans = "patient;Day;Volume\nA;0;-3\nA;x;4\nB;0;5\nB;0;6\nC;0;5\nD;0;5;7\nE;1.200;5\nF;0;9\n"
    treatments = "patient,kind,day,days_on\nC,chemotherapy,9,\nC,prayer,9,\nf,surgery,3,\n"
    with pytest.raises(feglio.InputError) as caught:
        feglio.check(cohort(tmp_path, scans, treatments))
    for fault in (
        'patient A: scans.csv, row 2, column "Volume": -3 is negative',
        'patient A: scans.csv, row 3, column "Day": "x" is no number',
        'patient B: scans.csv, row 4, column "Day" and scans.csv, row 5, column "Day" are both on day 0',
        'patient C: treatments.csv, row 2, column "days_on" is missing',
        'patient C: treatments.csv, row 3, column "kind": "prayer" is no kind',
        "patient D: scans.csv, row 7, column 4: lies beyond",
        'patient E: scans.csv, row 8, column "Day": "1.200" is ambiguous',
        'patient f: treatments.csv, row 4, column "patient": "f" has a treatment and no scan; did you mean "F"',
    ):
        assert fault in str(caught.value)
    assert "has 8 faults" in str(caught.value)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("patient,date,volume\nA,01/02/2020,3\nA,03/04/2020,4\n", 'row 2, column "date": .* may be 2020-01-02 or'),
        ("patient,date,volume\nA,13/02/2020,3\nA,02/13/2021,4\nA,01/02/2022,4\n", "row 4, .* has both orders"),
        ("patient,date,volume\nA,March 2020,3\n", '"March 2020" is no date'),
        ('patient,day,volume\nA,0,"1,234"\n', '"1,234" is ambiguous'),
        ("patient,day,volume\nA,0,3 cm\n", '"3 cm" is no number in mL'),
        ("Pat.,day,volume\nA,0,3\n", 'has no column "patient"; row 1 has "Pat."'),
        ("patient,day,volumen\nA,0,3\n", 'row 1, column "volumen": is not read; if it means "volume"'),
        ("patient,day,volume,Volume\nA,0,3,4\n", 'column "Volume": is a second'),
        ("patient,day,volume\nA,0,3\n,9,4\n", 'row 3, column "patient": is empty'),
        ('patient,day,volume\nA,0,3\n"A,9,4\nB,0,3\n', "row 3: a quotation mark is never closed"),
        ("patient,day,volume\n", "has no row below its header"),
        (b"PK\3\4 cut off", "is no xlsx workbook"),
        ("patient,day,volume\n" + "A,0,3\n" * (sheets.MOST_ROWS + 1), "past the limit of 50,000 rows"),
    ],
    ids=range(13),
)
def test_what_cannot_be_read_gets_a_message(content, message, tmp_path):
    with pytest.raises(feglio.InputError, match=f"scans.csv.*{message}"):
        feglio.check(cohort(tmp_path, content))


def test_a_fault_that_all_patients_share_is_told_once(tmp_path):
    with pytest.raises(feglio.InputError, match=r'^the cohort: model: unknown key "populaton"; did you mean'):
        feglio.check(cohort(tmp_path, PLAIN) | {"model": {"populaton": "low-grade"}})
    with pytest.raises(feglio.InputError, match="is a cohort file"):
        feglio.fit(cohort(tmp_path, PLAIN))


def test_no_name_leads_outside_the_folder_or_into_anothers():
    names = ["007", "Müller 2", "../up", "/etc", "..", "a/b", "a_b", "p1", "P1", "cohort.csv", "nul", "x" * 300, "?"]
    folders = name_folders(names)
    assert [folders[name] for name in ("007", "Müller 2", "a_b")] == ["007", "Müller 2", "a_b"]
    assert len({folder.casefold() for folder in folders.values()} - {"cohort.csv", "nul"}) == len(names)
    assert not any("/" in folder or folder.startswith(".") or len(folder) > 100 for folder in folders.values())
