"""The figures of a planned dose, and the prescription."""

import csv
import shutil

import nibabel as nib
import numpy as np
import pytest
import scipy.optimize

import ball
import feglio
from feglio.forecasts.planning.doses import Survival
from feglio.forecasts.planning.prescription import spend_dose
from support import run

SEEN, STEM = ball.away() < 14, ball.away([16, 0, -24]) < 7
FIRST = {"day": 0, "segmentation": ball.image(ball.labels()), "labels": "brats2024"}
CASE = {"anatomy": ball.ANATOMY, "scan": [FIRST], "model": {"population": "high-grade", "radiosensitivity": 0.04}}
ORGAN = {"name": "stem", "mask": ball.image(STEM), "spare": False}
STANDARD = {"dose": 60, "fractions": 30}


def plan(radius):
    return {"day": 10, "fractions": 30, "dose": ball.image(60 / (1 + np.exp((ball.away() - radius) / 2)))}


def values(result, name):
    return result.image(name).get_fdata()


@pytest.fixture(scope="module")
def plans(tmp_path_factory):
    fitted, folder = feglio.fit(CASE | {"organ": ORGAN}), tmp_path_factory.mktemp("plans")
    for radius in (20, 30):
        feglio.forecast(fitted, [100], folder / str(radius), plan={"radiotherapy": plan(radius)})
    return [folder / "20", folder / "30"]


@pytest.fixture(scope="module")
def prescribed(tmp_path_factory):
    later = {"segmentation": ball.image(ball.labels(19)), "labels": "brats2024", "held_out": True}
    tables = {"scan": [FIRST, later], "organ": ORGAN | {"highest_dose": 30, "margin": 2}}
    feglio.fit(CASE | tables | {"prescription": STANDARD | {"highest": 72}}, folder := tmp_path_factory.mktemp("dose"))
    return folder


def test_a_uniform_dose_leaves_what_the_linear_quadratic_law_says():
    result = feglio.fit(CASE | {"radiotherapy": plan(1000)})
    assert result.summary["doses"][0]["survivors"] == pytest.approx(np.exp(-0.04 * 60 * 1.2), rel=1e-4)


def test_each_structure_has_its_mean_its_d98_and_its_d2(plans):
    result, dose = feglio.load(plans[0]), plan(20)["dose"].get_fdata()
    (row,) = result.summary["doses"]
    for found, mask in (
        (row["tumour"], SEEN),
        (row["organs"]["stem"], STEM),
        (row["targets"]["uniform"], values(result, "target_uniform") > 0),
    ):
        wanted = [dose[mask].mean(), *np.percentile(dose[mask], [2, 98])]
        assert [found[key] for key in ("mean", "D98", "D2")] == pytest.approx(wanted, abs=0.01)
    assert "The dose of radiotherapy[1]" in (plans[0] / "report.html").read_text()


def test_the_table_sets_plans_side_by_side(plans):
    tight, wide = feglio.table(plans).rows
    assert tight["dose_survivors"] > wide["dose_survivors"]
    assert tight["dose_stem_D2"] < wide["dose_stem_D2"]


@pytest.mark.skipif(not shutil.which("plastimatch"), reason="plastimatch is not installed")
def test_the_histograms_are_plastimatchs(plans, tmp_path):
    result = feglio.load(plans[0])
    masks = {"uniform": values(result, "target_uniform") > 0, "stem": STEM}
    nib.save(nib.Nifti1Image(masks["uniform"] + 2 * STEM.astype(np.uint32), ball.AFFINE), tmp_path / "masks.nii")
    (tmp_path / "masks.txt").write_text("0|255 0 0|uniform\n1|0 255 0|stem\n")
    nib.save(ball.image((plan(20)["dose"].get_fdata() - 0.5).clip(0)), tmp_path / "dose.nii")  # Its bins are centred.
    words = "--input-ss-img masks.nii --input-ss-list masks.txt --input-dose dose.nii --output-csv dvh.csv"
    done = run("plastimatch", "dvh", *words.split(), "--cumulative", "--bin-width", 1, "--num-bins", 64, cwd=tmp_path)
    assert done.returncode == 0, done.stdout
    theirs = np.array(list(csv.reader((tmp_path / "dvh.csv").read_text().splitlines()))[1:], float)
    (row,) = result.summary["doses"]
    for column, own in enumerate((row["targets"]["uniform"], row["organs"]["stem"]), start=1):
        assert np.interp(theirs[:, 0], range(len(own["histogram"])), own["histogram"]) == pytest.approx(
            theirs[:, column], abs=0.01
        )


@pytest.mark.parametrize("seed", range(3))
def test_no_other_dose_of_that_integral_leaves_fewer_cells(seed):
    random, law = np.random.default_rng(seed), Survival(0.04, 30, 10)
    cells, lowest, highest = np.exp(-9 * random.random(30)), 60.0 * (np.arange(30) < 4), random.choice([60.0, 72], 30)
    own = spend_dose(cells, lowest, highest, 900, law)
    best = scipy.optimize.minimize(
        lambda dose: 1e4 * law.survivors(cells, dose),
        np.maximum(lowest, 25),
        method="SLSQP",
        bounds=list(zip(lowest, highest)),
        constraints={"type": "eq", "fun": lambda dose: dose.sum() - 900},
        options={"ftol": 1e-10, "maxiter": 1000},
    )
    assert own.sum() == pytest.approx(900)
    assert law.survivors(cells, own) <= 1.00001 * law.survivors(cells, best.x)
    assert own == pytest.approx(best.x, abs=0.5)


def test_the_prescription_spends_the_standard_integral_within_its_bounds(prescribed):
    result = feglio.load(prescribed)
    dose, row = values(result, "prescription"), result.summary["prescription"]
    assert dose.sum() == pytest.approx(60 * values(result, "target_uniform").sum(), rel=1e-5)
    assert (dose[SEEN].min() >= 60, dose.max(), dose[ball.away([16, 0, -24]) < 8].max()) == (True, 72, 30)
    assert not dose[ball.DEPTH > 53].any()
    assert row["survivors"] < row["standard_survivors"]
    assert "no treatment plan" in (prescribed / "report.html").read_text()
    assert b"no treatment plan" in result.image("prescription").header["descrip"].item()


def test_a_held_out_recurrence_scores_it_beside_the_standard_plan(prescribed):
    result = feglio.load(prescribed)
    scores = result.summary["held_out"][0]["prescription"]
    assert scores["mean_dose"] == pytest.approx(values(result, "prescription")[ball.away() < 19].mean())
    assert scores["standard_mean_dose"] == pytest.approx(60)


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"prescription": STANDARD | {"highest": 50}}, "prescription.*highest is 50"),
        ({"prescription": {"dose": 6000, "fractions": 30}}, "prescription.*cGy"),
        ({"organ": ORGAN | {"mask": ball.image(ball.away() < 5), "highest_dose": 54}}, r"organ\[1\].highest_dose"),
        ({"margins": {"around": "core", "width": 2}}, "prescription.dose"),
        ({"margins": {"width": 90}, "organ": ORGAN | {"highest_dose": 0}}, "prescription.highest"),
        ({"scan": [{"day": 0, "volume": 20}]}, "prescription: needs a map"),
        ({"radiotherapy": plan(0) | {"dose": ball.image(60 * (ball.DEPTH > 80))}}, r"radiotherapy\[1\].dose.*misses"),
    ],
)
def test_bounds_that_cannot_be_met_name_their_key(tables, message):
    with pytest.raises(feglio.InputError, match=message):
        feglio.fit(CASE | {"prescription": STANDARD} | tables)
