import contextlib
import json
import os
import shutil
from dataclasses import replace
from pathlib import Path

import pytest

import feglio
from feglio.output.results.folder import Destination
from feglio.output.results.ownership import digest
from feglio.synthetic.patients import PATIENTS


def write(folder, name, overwrite=False):
    with contextlib.closing(Destination(folder)) as destination:
        destination.require_free(overwrite, ("*.nii.gz",))
        (destination.staging / name).write_text(name)
        summary = {"files": [name], "versions": {"feglio": "0"}, "sha256": {name: digest(destination.staging / name)}}
        (destination.staging / "result.json").write_text(json.dumps(summary))
        destination.publish()


def names(folder):
    return sorted(path.name for path in folder.iterdir())


def test_a_result_is_replaced_only_when_asked_and_other_files_stay(tmp_path):
    write(tmp_path, "old.nii.gz")
    (tmp_path / "notes.txt").touch()
    with pytest.raises(feglio.InputError, match="add --overwrite"):
        write(tmp_path, "new.nii.gz")
    assert names(tmp_path) == ["notes.txt", "old.nii.gz", "result.json"]
    write(tmp_path, "new.nii.gz", overwrite=True)
    assert names(tmp_path) == ["new.nii.gz", "notes.txt", "result.json"]


def test_a_users_file_of_the_same_name_is_never_overwritten(tmp_path):
    (tmp_path / "mine.nii.gz").write_text("precious")
    with pytest.raises(feglio.InputError, match=r"mine\.nii\.gz, which is no part of a result"):
        write(tmp_path, "mine.nii.gz", overwrite=True)
    assert (tmp_path / "mine.nii.gz").read_text() == "precious"


def test_a_replacement_that_is_cut_short_is_completed_by_the_next_run(tmp_path, monkeypatch):
    write(tmp_path, "old.nii.gz")
    with monkeypatch.context() as patch, pytest.raises(TypeError):
        patch.setattr(Path, "replace", None)
        write(tmp_path, "new.nii.gz", overwrite=True)
    assert "result.json" not in names(tmp_path)
    Destination(tmp_path).close()
    assert names(tmp_path) == ["new.nii.gz", "result.json"]


def test_a_run_that_fails_leaves_the_earlier_result(flat, tmp_path):
    case = flat.case(flat.start())
    feglio.simulate(case, tmp_path)
    before = {path: path.read_bytes() for path in tmp_path.rglob("*.*")}
    with pytest.raises(feglio.SolverError, match="DIVERGED"):
        feglio.simulate(case, tmp_path, overwrite=True, petsc_options={"diffusion_ksp_max_it": 1})
    assert {path: path.read_bytes() for path in tmp_path.rglob("*.*")} == before


def test_two_runs_do_not_share_a_folder(tmp_path):
    with contextlib.closing(Destination(tmp_path / "out")), pytest.raises(feglio.InputError, match="another run"):
        Destination(tmp_path / "out")


def test_an_unwritable_folder_is_found_before_the_solve(flat_case, tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(feglio.InputError, match=r"--out .*cannot be written"):
        feglio.fit(flat_case, tmp_path / "file" / "out", progress=pytest.fail)


def test_another_tools_result_is_never_replaced(tmp_path):
    (tmp_path / "result.json").write_text(json.dumps({"files": ["thesis.tex"]}))
    (tmp_path / "thesis.tex").write_text("precious")
    with pytest.raises(feglio.InputError, match="is not feglio's"):
        write(tmp_path, "new.nii.gz", overwrite=True)
    assert names(tmp_path) == ["result.json", "thesis.tex"]


def test_a_file_that_the_user_changed_is_not_lost(tmp_path):
    write(tmp_path, "old.nii.gz")
    (tmp_path / "old.nii.gz").write_text("corrected by hand")
    with pytest.raises(feglio.InputError, match=r"old\.nii\.gz, which has been changed"):
        write(tmp_path, "new.nii.gz", overwrite=True)


def test_nor_is_one_that_appears_while_the_run_goes_on(flat, tmp_path):
    feglio.simulate(flat.case(flat.start()), tmp_path, progress=lambda _: (tmp_path / "report.html").write_text("mine"))
    assert [path.read_text() for path in tmp_path.glob("kept-*-report.html")] == ["mine"]


def test_a_result_of_format_1_is_replaced_unless_it_was_changed(flat, tmp_path):
    folder = shutil.copytree(Path(__file__).with_name("format1"), tmp_path / "old", copy_function=shutil.copy)
    os.utime(folder / "slices.png", (0, (folder / "result.json").stat().st_mtime + 60))
    with pytest.raises(feglio.InputError, match=r"slices\.png, which has been changed"):
        feglio.simulate(flat.case(flat.start()), folder, overwrite=True)
    os.utime(folder / "slices.png", (0, 0))
    feglio.simulate(flat.case(flat.start()), folder, overwrite=True)
    assert not (folder / "concentration_day200.nii.gz").exists()


def test_the_demos_template_survives_a_fit_beside_it_and_another_demo(tmp_path, monkeypatch):
    patients = "feglio.synthetic.patients.PATIENTS"
    monkeypatch.setattr(patients, {"outlines": replace(PATIENTS["outlines"], side=24)})
    monkeypatch.setattr("feglio.synthetic.phantom.REFINEMENT", 1)
    monkeypatch.setattr("feglio.pde.growth.spaces.COARSE_CELLS", 3000)
    monkeypatch.setattr("feglio.images.imaging.frame.NATURAL_SPACINGS", (3, 4))
    quick = {"overwrite": True, "petsc_options": {"inverse_tao_max_it": 1}}
    feglio.demo(tmp_path, kind="outlines", **quick)
    template = (tmp_path / "case.toml").read_text()
    feglio.fit(tmp_path / "case.toml", tmp_path, **quick)
    assert (tmp_path / "case.toml").read_text() == template
    (tmp_path / "case.toml").write_text(edited := template + "# mine\n")
    assert any("case.toml is yours" in warning for warning in feglio.demo(tmp_path, kind="outlines", **quick).warnings)
    assert (tmp_path / "case.toml").read_text() == edited


@pytest.mark.parametrize("damaged", [b"", b'{"progress": ', b"\0\0\xff", b"[]"])
def test_a_damaged_checkpoint_counts_as_none(tmp_path, damaged):
    destination = Destination(tmp_path / "out")
    destination.write_checkpoint({"round": 1})
    assert destination.read_checkpoint() == {"round": 1}
    next(tmp_path.rglob("checkpoint.json")).write_bytes(damaged)
    assert destination.read_checkpoint() is None
    destination.close()


@pytest.mark.parametrize("verb", ["forecast", "fit", "load"])
def test_a_result_that_was_cut_short_while_it_moved_in_serves_the_next_command(verb, tmp_path, monkeypatch):
    feglio.fit({"scan": [{"day": 0, "volume": 20}, {"day": 365, "volume": 25}]}, tmp_path)
    with monkeypatch.context() as patch, pytest.raises(TypeError):
        patch.setattr(Path, "replace", None)
        feglio.forecast(tmp_path, [500], tmp_path, overwrite=True)
    assert "result.json" not in names(tmp_path)
    again = {
        "forecast": lambda: feglio.forecast(tmp_path, [500], tmp_path, overwrite=True),
        "fit": lambda: feglio.fit(tmp_path / "inputs" / "case.toml", tmp_path, overwrite=True),
        "load": lambda: feglio.load(tmp_path),
    }
    assert again[verb]().days == [0, 365, 500]
    assert ".feglio-partial" not in names(tmp_path)
