"""Every script of demos/, meshes/ and benchmarks/ runs at a small size and prints a whole table."""

import importlib
import re
import sys

import pytest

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


def test_no_demo_is_left_out():
    found = {path.stem for path in (ROOT / "demos").glob("*.py") if "def main(" in path.read_text()}
    assert found == {*SCRIPTS, "paper_tables"}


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
    monkeypatch.setattr("feglio.api.calibration.calibrate", None)
    assert rows(script("paper_tables", "--small", "--tables", "2", "5")) == rows(first)[::3]


def test_the_stored_meshes_are_what_their_generator_writes(script, tmp_path):
    script("generate")
    written, stored = ({path.name: path.read_text() for path in at.glob("*.msh")} for at in (tmp_path, ROOT / "meshes"))
    assert len(written) == 4
    assert written == stored


def test_the_benchmark_prints_its_table(tmp_path):
    parts = ["forward", "kernel", "imports"]
    done = run(sys.executable, ROOT / "benchmarks" / "run.py", "--small", "--out", tmp_path, "--only", *parts)
    assert done.returncode == 0, done.stderr
    assert re.search(r"\d times faster \(.*\n.*% of \d+ GB/s.*(\n.*\| none \(.*){2}", done.stdout)
