import csv
import shutil

import pytest

import feglio
from support import ROOT, command


def test_results_become_rows_and_other_folders_are_named(flat_fit, tmp_path):
    names = ['=1+1, "Zoë"', "007"]
    shutil.copytree(flat_fit, tmp_path / names[0])
    shutil.copytree(next((ROOT / "tests/output/results/format1").rglob("result.json")).parent, tmp_path / names[1])
    done = command("table", *names, "lost", "--out", "cohort.csv", cwd=tmp_path)
    assert done.returncode == 0
    assert "lost" in done.stderr
    with (tmp_path / "cohort.csv").open(encoding="utf-8", newline="") as file:
        rows = list(csv.DictReader(file))
    assert [row["folder"] for row in rows] == [f"'{names[0]}", "007"]
    assert float(rows[0]["fibre_diffusivity_low"]) == feglio.load(flat_fit).intervals["fibre_diffusivity"][0]


def test_an_earlier_table_is_kept_and_no_result_is_an_error(flat_fit, tmp_path):
    (path := tmp_path / "cohort.csv").write_text("mine")
    with pytest.raises(feglio.InputError, match="overwrite"):
        feglio.table([flat_fit], path)
    with pytest.raises(feglio.InputError, match="no folder holds a result"):
        feglio.table([tmp_path], path, overwrite=True)
    assert path.read_text() == "mine"
