"""The docs' examples run as they are printed, and the reference pages leave nothing out."""

import ast
import graphlib
import json
import re
import shlex
import tomllib

import nibabel as nib
import numpy as np
import pytest
from pydantic import TypeAdapter

import ball
import clinic_files as files
import feglio
import judgements
from feglio.cases.case.reading import read_case
from feglio.cases.case.schema import TABLES
from feglio.forecasts.summary import Summary
from feglio.images.imaging.log import Log
from feglio.images.imaging.resample import resample
from feglio.images.imaging.tissue import atlas_file
from feglio.images.imaging.volume import Grid, read
from support import ROOT, like, run
from targets import write_case

SHOWN = {
    "-inverse_tao_monitor": r"\d TAO,\s+Function value",
    "-log_view": r"KSPSolve +\d+",
    "-options_left": "no unused options",
    "icc": "type: icc",
    "gamg": r"(?s)type: gmres.*type: gamg",
    "bjacobi": r"(?s)2 MPI processes.*type: bjacobi",
    "bntr": "type: bntr",
}


def page(name):
    return (ROOT / "docs" / f"{name}.md").read_text(encoding="utf-8")


def blocks(name, language):
    return re.findall(rf"```{language}\n(.*?)```", page(name), re.DOTALL)


def commands(name):
    return [line for block in blocks(name, "sh") for line in block.splitlines()]


@pytest.mark.parametrize("line", commands("performance"))
def test_a_petsc_example_reaches_its_solver(flat, flat_fit, line, tmp_path):
    words = shlex.split(line)
    fitting = "fit" in words
    write_case(
        flat.case(flat.concentrations(), ["fibre_diffusivity"]) if fitting else flat.case(flat.start()), tmp_path
    )
    done = run(*words, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert all(re.search(pattern, done.stdout) for word, pattern in SHOWN.items() if word in words)
    assert max(flat.score(feglio.load(tmp_path / words[words.index("--out") + 1]))["errors"]) < 0.015


def follow(title, names, folder):
    """Save one section's files under those names, and run its commands."""
    section = page("guide").split(f"## {title}\n")[1].split("\n## ")[0]
    for name, text in zip(names, re.findall(r"```(?:toml|csv)\n(.*?)```", section, re.DOTALL), strict=True):
        (folder / name).write_text(text + "[mesh]\nresolution = 3\n" * ("[[scan]]" in text))
    for line in "".join(re.findall(r"```sh\n(.*?)```", section, re.DOTALL)).splitlines():
        done = run(*shlex.split(line), cwd=folder)
        assert done.returncode == 0, done.stderr


def test_the_guide_from_the_clinics_files(tmp_path):
    grid = Grid(nib.affines.from_matvec(np.diag([2.0, 2, 3]), [-90, -126, -72]), (90, 108, 60))
    t1 = resample(read(atlas_file("t1"), Log()), grid)
    for name, date, shift, more in (("march", "20240301", [5, 0, 9], 0), ("december", "20241226", [-8, 12, 0], 1)):
        affine, frame = nib.affines.from_matvec(np.eye(3), shift) @ grid.affine, f"1.2.{date}"
        files.series(tmp_path / name / "flair", t1, affine, frame, StudyDate=date)
        tumour = files.boxes(np.subtract((27, 59, 31), more), np.add((37, 69, 37), more))
        files.structure_set(tmp_path / name / "RS.dcm", {"GTV": tumour}, affine, frame)
    follow("Two scans from the clinic", ["case.toml"], tmp_path)
    assert feglio.load(tmp_path / "two-years").days == [0, 300, 500, 730]
    assert (tmp_path / "result" / "targets.dcm").exists()


def test_the_guide_for_one_scan(tmp_path):
    affine = nib.affines.from_matvec(2.0 * np.eye(3), [-204, 60, 38])
    nib.save(ball.image(ball.labels(at=ball.points() + ball.CENTRE, core=4), affine), tmp_path / "seg.nii.gz")
    follow("One scan", ["one.toml"], tmp_path)
    assert feglio.load(tmp_path / "one").summary["scans"][0]["outlines"][0]["dice"] > 0.85


def test_the_guide_from_a_treatment_record_to_two_plans(lobed, tmp_path):
    before, after = (scan["segmentation"] for scan in lobed.drawn({2: 0.16}))
    cavity = (before.get_fdata() > 0) & (np.indices(before.shape)[1] > 58)
    nib.save(before, tmp_path / "before.nii.gz")
    nib.save(like(after, np.where(cavity, 4, after.get_fdata())), tmp_path / "after.nii.gz")
    follow("A treated patient, and two plans", ["treated.toml", "radiation.toml", "drug.toml"], tmp_path)
    plans = [feglio.load(tmp_path / name).summary for name in ("with-radiation", "with-drug")]
    assert [plan["from_prior"] for plan in plans] == [["radiosensitivity"], []]
    assert len((tmp_path / "plans.csv").read_text().splitlines()) == 3


def test_the_guide_from_a_planning_scan_to_a_prescription(tmp_path):
    affine, at = nib.affines.from_matvec(2.0 * np.eye(3), [-204, 60, 38]), ball.points() + ball.CENTRE
    away = ball.away(at=at)
    images = {"before": ball.labels(17, at), "planning": np.where(away < 11, 4, ball.labels(15, at))}
    images |= {"organs": np.select([ball.away([16, 0, -26], at) < 6, away > 40], [16, 2])}
    images |= {name: 60 / (1 + np.exp((away - radius) / 2)) for name, radius in (("tight", 24), ("wide", 34))}
    for name, values in images.items():
        nib.save(ball.image(values, affine), tmp_path / f"{name}.nii.gz")
    follow("Planning after surgery", ["planning.toml", "tight.toml", "wide.toml"], tmp_path)
    tight, wide = feglio.table([tmp_path / "tight", tmp_path / "wide"]).rows
    assert wide["dose_survivors"] < tight["dose_survivors"]
    assert wide["prescription_survivors"] < wide["prescription_standard_survivors"]
    assert {"target_isoline", "prescription"} <= set(feglio.load(tmp_path / "planned").maps)


def test_the_guide_for_sizes(tmp_path):
    follow("Years of sizes", ["sizes.toml"], tmp_path)
    result = feglio.load(tmp_path / "course")
    assert (len(result.days), result.warnings) == (5, [])


def test_the_guide_from_a_spreadsheet_to_a_backtest(tmp_path):
    follow("A cohort in a spreadsheet", ["scans.csv", "treatments.csv", "cohort.toml"], tmp_path)
    assert feglio.load(tmp_path / "fits" / "007").summary["scans"][0]["observed_volume"] == 21.5
    keys = set(json.loads((tmp_path / "backtest" / "backtest.json").read_text()))
    assert keys - set(re.findall(r"`(\w+)`", page("cohorts"))) == {"notes", "warnings", "versions", "files", "sha256"}


def test_the_guide_from_a_bids_study_to_the_next_visit(tmp_path):
    affine, study = nib.affines.from_matvec(2.0 * np.eye(3), [-204, 60, 38]), tmp_path / "study"
    visits = {"sub-01": {"2020-01-01": 12, "2020-12-31": 14}, "sub-02": {"2021-05-01": 13}}
    for name, radii in visits.items():
        sessions = "".join(f"ses-{n}\t{date}T08:00:00\n" for n, date in enumerate(radii))
        for n, radius in enumerate(radii.values()):
            (folder := study / name / f"ses-{n}" / "anat").mkdir(parents=True)
            nib.save(ball.image(2 * (ball.away() < radius), affine), folder / f"{name}_ses-{n}_dseg.nii.gz")
        (study / name / f"{name}_sessions.tsv").write_text(f"session_id\tacq_time\n{sessions}")
    (study / "participants.tsv").write_text("participant_id\tgrade\nsub-01\tlow-grade\nsub-02\thigh-grade\n")
    follow("A BIDS study, to each patient's next visit", ["study.toml"], tmp_path)
    assert len((tmp_path / "study.toml").read_text().splitlines()) < 15
    for name, day in (("sub-01", 545), ("sub-02", 180)):
        assert feglio.load(tmp_path / "next-visit" / name).image(f"chance_visible_day{day}").get_fdata().max() > 0.5


def test_the_python_example(flat, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    feglio.fit(flat.case(flat.concentrations(), forecast={"days": [180]}), "feglio-demo")
    exec(blocks("python", "python")[0], {})
    exec(blocks("fenicsx", "python")[0], study := {})
    assert np.sum(study["later"] ** 2) == pytest.approx(study["value"], rel=0.05)
    exec(blocks("fenicsx", "python")[1], study)
    assert study["m"].x.array.max() == pytest.approx(np.log(2), abs=0.2)
    assert study["uncertain"].x.array.min() < 0.5
    assert nib.load("chance.nii.gz").get_fdata().max() == pytest.approx(1)


def test_every_case_key_is_described():
    assert read_case(tomllib.loads(blocks("case-file", "toml")[0])).forecast_days == [365]
    keys = {key for table in TABLES.values() for key in table.model_fields}
    assert not keys - set(re.findall(r"(\w+)`", page("case-file")))


def test_every_output_and_public_name_is_described(flat_fit):
    names = {re.sub(r"day\d+", "day{N}", re.sub("/.*", "/", name)) for name in feglio.load(flat_fit).summary["files"]}
    assert not names - set(re.findall(r"`([^`\s]+)`", page("outputs")))
    assert not set(feglio.__all__) - set(re.findall(r"`(\w+)", page("python")))


def test_the_described_keys_of_a_summary_are_the_typed_ones():
    rows = page("outputs").split("## `result.json`")[1].split("\n## ")[0].splitlines()
    described = {key for row in rows if row.startswith("| `") for key in re.findall(r"`(\w+)`", row.split("|")[1])}
    assert described == set(Summary.__annotations__)


def test_the_way_from_the_paper_leads_to_code_and_keys_that_exist():
    text = page("paper-to-code")
    for file, name in re.findall(r"`([\w/]+\.py): (\w+)`", text):
        assert re.search(rf"(def |class |^){name}\b", (ROOT / "feglio" / file).read_text("utf-8"), re.MULTILINE), name
    tables = {name.strip("[]"): table for name, table in TABLES.items()}
    assert all(key in tables[table].model_fields for table, key in re.findall(r"`(?!result)(\w+)\.(\w+)`", text))
    assert not set(Summary.__annotations__) - set(re.findall(r"`(\w+)`", text))


def test_the_table_of_judgements_has_the_codes_own_values():
    rows = re.findall(r"^\| `(\w+)`[^|]*\| ([^|]+) \| ([^|]+) \|", page("judgements"), re.MULTILINE)
    assert rows == [(each["name"], judgements.value_of(each), each["reason"]) for each in judgements.read_judgements()]


def test_summaries_have_their_type(flat, flat_fit, lobed_fit):
    stored = [feglio.load(folder) for folder in (flat_fit, *(ROOT / "tests/output/results").glob("format[23]/*"))]
    for result in (*stored, lobed_fit, feglio.simulate(flat.case(flat.start())), feglio.demo(kind="course")):
        assert TypeAdapter(Summary).validate_python(result.summary, strict=True) == result.summary


@pytest.mark.parametrize(
    "path", [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))], ids=lambda path: path.name
)
def test_links_lead_somewhere(path):
    for name, anchor in re.findall(r"\]\(([^)#:]*)(?:#([^)]*))?\)", path.read_text(encoding="utf-8")):
        target = path.parent / (name or path.name)
        assert target.exists(), name
        if anchor:
            titles = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in titles]


def test_the_packages_are_listed_in_the_order_of_their_imports():
    """The table has a row for each package, and in that row those of its wing."""
    rows = re.findall(r"^\| `(\w+)` \|([^|]*)\|", page("architecture").split("\n## ")[0], re.MULTILINE)
    layers = {"": [name for name, _ in rows]} | {name: re.findall(r"`(\w+)`", inside) for name, inside in rows}
    assert layers["pde"]
    for wing, listed in layers.items():
        folder, prefix = ROOT / "feglio" / wing, ".".join(filter(None, ("feglio", wing)))
        assert not listed or set(listed) == {path.parent.name for path in folder.glob("*/__init__.py")}
        for place, package in enumerate(listed):
            for path in (folder / package).rglob("*.py"):
                imported = set(re.findall(rf"(?:from|import) {prefix}\.(\w+)", path.read_text(encoding="utf-8")))
                assert not imported & set(listed[place + 1 :]), path


def test_no_files_import_each_other_in_a_circle():
    """An import inside a function counts, and one for type checking alone does not."""
    files = {".".join(path.relative_to(ROOT).with_suffix("").parts): path for path in (ROOT / "feglio").rglob("*.py")}

    def imported(node):
        if isinstance(node, ast.ImportFrom):
            yield from (node.module, *(f"{node.module}.{name.name}" for name in node.names))
        elif isinstance(node, ast.Import):
            yield from (name.name for name in node.names)
        elif not (isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING"):
            for child in ast.iter_child_nodes(node):
                yield from imported(child)

    graph = {name: set(imported(ast.parse(path.read_text("utf-8")))) & set(files) for name, path in files.items()}
    assert "feglio.api.pipeline" in graph["feglio.api.verbs"]
    graphlib.TopologicalSorter(graph).prepare()
