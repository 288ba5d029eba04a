"""Every script of demos/, meshes/ and benchmarks/ runs at a small size and prints a whole table."""

import importlib
import re
import sys

import nibabel as nib
import numpy as np
import pytest

import ball
import feglio
from feglio.images.anatomy import parts
from support import ROOT, run


@pytest.fixture
def script(monkeypatch, tmp_path, capsys):
    def printed(name, *words):
        monkeypatch.setattr(sys, "argv", [name, "--out", str(tmp_path), *words])
        importlib.import_module(name).main()
        return capsys.readouterr().out

    return printed


def rows(text):
    return [line for line in text.splitlines() if line.startswith("| ") and re.search(r"\d\.\d", line)]


SCRIPTS = {"calibration": 3, "convergence": 3, "off_model": 2, "outlines": 4, "preconditioners": 10, "series": 1}
SCRIPTS |= {
    "one_scan": 1,
    "heads": 2,
    "judgements": 1,
    "populations": 3,
    "own_loss": 2,
    "inverse_study": 3,
    "mass_effect": 2,
    "paper_inversion": 1,
}


def test_no_demo_is_left_out():
    found = {path.stem for path in (ROOT / "demos").glob("*.py") if "def main(" in path.read_text()}
    assert found == {*SCRIPTS, "paper_tables", "predict_gbm", "uncertain_rates"}


@pytest.mark.parametrize("name", SCRIPTS)
def test_a_study_prints_its_table(script, name, tmp_path):
    found = rows(script(name, "--small"))
    assert len(found) == SCRIPTS[name]
    assert not re.search(r"\bnan\b|not converged", "".join(found))
    assert rows(next(tmp_path.glob("*.md")).read_text()) == found


def test_the_papers_tables_and_figures_are_made_and_resumed(script, tmp_path, monkeypatch):
    first = script("paper_tables", "--small")
    assert len(rows(first)) == 4
    assert sorted(path.name for path in tmp_path.glob("*.png")) == [f"figure{n}.png" for n in (1, 2, 3, 4)]
    monkeypatch.setattr("feglio.api.growth_fit.calibrate", None)
    assert rows(script("paper_tables", "--small", "--tables", "2", "5")) == rows(first)[::3]


def test_the_stored_meshes_are_what_their_generator_writes(script, tmp_path):
    script("generate")
    written, stored = ({path.name: path.read_text() for path in at.glob("*.msh")} for at in (tmp_path, ROOT / "meshes"))
    assert len(written) == 5
    assert written == stored


def test_varying_rates_are_found_and_drawn_on_two_ranks(tmp_path):
    done = run(sys.executable, ROOT / "demos" / "uncertain_rates.py", "--small", "--out", tmp_path, ranks=2)
    assert done.returncode == 0, done.stderr
    (k_before, k_after), (rho_before, rho_after) = (map(float, row.split("|")[2:4]) for row in rows(done.stdout))
    assert k_after < 0.5 * k_before
    assert rho_after < 0.5 * rho_before
    assert (tmp_path / "uncertain_rates.png").stat().st_size


@pytest.mark.parametrize("name", ["fitted_mesh", "inverse_study", "paper_inversion", "uncertain_rates", "own_loss"])
def test_the_examples_of_ones_own_code_import_public_names_alone(name):
    assert not re.search(r"(from|import) feglio\.", (ROOT / "demos" / f"{name}.py").read_text())


def test_the_stored_parts_of_the_atlas_are_what_their_script_writes(tmp_path):
    assert run(sys.executable, ROOT / "scripts" / "atlas_parts.py", "--out", tmp_path).returncode == 0
    assert np.array_equal(nib.load(tmp_path / parts.ATLAS_FILE.name).dataobj, parts.read_atlas_parts().values)


def test_the_benchmark_prints_its_table(tmp_path):
    chosen = ["forward", "kernel", "imports"]
    done = run(sys.executable, ROOT / "benchmarks" / "run.py", "--small", "--out", tmp_path, "--only", *chosen)
    assert done.returncode == 0, done.stderr
    assert re.search(r"\d times faster \(.*\n.*% of \d+ GB/s.*(\n.*\| none \(.*){2}", done.stdout)


def test_predict_gbm_writes_a_positive_ordered_tail_on_the_patients_grid(tmp_path):
    (patient := tmp_path / "in" / "Patient-00000").mkdir(parents=True)
    files = {"wm": ball.WHITE, "gm": ball.GREY, "csf": ball.FLUID, "tumorseg": ball.labels(), "pet": 0 * ball.DEPTH}
    for name, values in files.items():
        nib.save(ball.image(values), patient / f"00000-{name}.nii.gz")
    done = run(sys.executable, ROOT / "demos" / "predict_gbm.py", patient.parent, tmp_path / "out")
    assert done.returncode == 0, done.stderr
    found = nib.load(tmp_path / "out" / "00000.nii.gz")
    assert (found.get_data_dtype(), found.shape) == (np.float32, ball.DEPTH.shape)
    values = np.asarray(found.dataobj)
    assert values[(ball.WHITE | ball.GREY) & (ball.away() < 14 + 30)].min() > 0
    assert (np.diff(values[16:32, 30, 30]) > 0).all()


def test_the_benchmarks_irregular_cases_are_valid():
    import cases

    notes = {name: feglio.check(case).notes for name, case in cases.irregular(small=True, seed=5)}
    assert [ball.said(lines, "radiotherapy") for lines in notes.values()] == [False, False, True, False]
    assert ball.said(notes["lobed-resected"], "removes")
    assert ball.said(notes["lobed-alone"], "cannot show how fast")
