"""Files as tools and people really write them: each is read rightly, or its cause is named."""

import numpy as np
import pytest
import scipy.ndimage

import feglio
from ball import ANATOMY, FLUID, GREY, RATES, WHITE, away, case, image, labels, said
from feglio.cases.case.reading import read_case
from feglio.cases.preparation.prepared_case import prepare_case
from feglio.cases.study import limits
from feglio.cases.study.study import Study
from feglio.pde.model.box import Box
from support import uncropped

TUMOUR, CORE = labels() > 0, labels() == 3


def read(*arguments, **keys):
    return Study(prepare_case(read_case(case(*arguments, **keys))))


def channels(*masks):
    return np.stack(masks, axis=-1)


def test_the_plain_case_raises_no_alarm_and_each_volume_is_printed():
    found = feglio.check(case())
    assert not found.warnings
    assert said(found.notes, f"{WHITE.sum() * 0.008:.1f} mL of white matter and {GREY.sum() * 0.008:.1f} mL of grey")
    assert said(found.notes, f"label 3 from 0.8 ({CORE.sum() * 0.008:.1f} mL)")


@pytest.mark.parametrize(
    ("keys", "advice"),
    [
        ({"segmentation": labels(oedema=1)}, "give levels = { 1 = 0.16, 3 = 0.8 }"),
        ({"segmentation": labels(oedema=1, core=2)}, "give levels = { 1 = 0.16, 2 = 0.8 }"),
        ({"anatomy": {"label_map": image(GREY + 2 * WHITE + 3 * FLUID), "labels": "fast"}}, "white = [2], grey = [1]"),
        ({"anatomy": {"white_matter": image(GREY), "grey_matter": image(WHITE)}}, "look swapped"),
    ],
)
def test_labels_that_contradict_their_meaning_are_warned_of(keys, advice):
    assert said(feglio.check(case(**keys)).warnings, advice)


def test_real_outlines_raise_no_alarm(shared):
    real = shared / "real"
    scans = [{"segmentation": path, "labels": "brats2021"} for path in sorted((real / "brats").iterdir())]
    levels = {1: 0.8, 2: 0.16, 3: 0.16, 4: 0.8}
    scans += [{"segmentation": real / "gliodil" / f"{name}.nii.gz", "levels": levels} for name in ("segm", "segm_rec")]
    anatomy = {"label_map": real / "sri24" / "tissues.nii.gz", "labels": "fast"}
    study = Study(
        prepare_case(read_case({"anatomy": anatomy, "scan": [{"day": day} | scan for day, scan in enumerate(scans)]}))
    )
    assert not study.log.warnings


@pytest.mark.parametrize(
    ("values", "meaning"),
    [
        (channels(CORE, TUMOUR, CORE & (away() > 4)), None),
        (channels(TUMOUR, CORE), None),
        (channels(~TUMOUR, 0 * CORE, TUMOUR & ~CORE, CORE), {"labels": "brats2023"}),
        (channels(0 * CORE, TUMOUR & ~CORE, CORE), {"labels": "brats2021"}),
        (channels(CORE, TUMOUR), {"levels": {1: 0.8, 2: 0.16}}),
        (labels() * (away() > 5), None),
        (labels() + 5 * (away([-20, 0, 0]) < 6), {"levels": {0: 0, 2: 0.16, 3: 0.8, 5: 0}}),
    ],
    ids=["three regions", "two regions", "one-hot", "one-hot 2021", "numbered", "necrosis as 0", "not tumour"],
)
def test_a_segmentation_in_another_form_is_the_same_scan(values, meaning):
    scan = read(values, scan=meaning).scans[0]
    assert np.array_equal([uncropped(scan, mask) for mask in scan.levels.values()], [TUMOUR, CORE])


def test_channels_that_fit_no_reading_are_named():
    with pytest.raises(feglio.InputError, match="give levels by their numbers"):
        read(channels(TUMOUR, away([26, 0, 0]) < 12))


@pytest.mark.parametrize("peak", [1, 2, 255])
def test_an_interpolated_mask_is_cut_at_half_its_peak(peak):
    soft = peak * scipy.ndimage.shift(1.0 * TUMOUR, (0.3, 0.2, 0.1), order=1)
    study = read(np.rint(soft) if peak == 255 else soft, scan={"threshold": 0.16})
    assert study.scans[0].visible.sum() == pytest.approx(TUMOUR.sum(), rel=0.02)
    assert said(study.log.notes, "cut at half its peak")


def test_interpolated_labels_are_refused():
    with pytest.raises(feglio.InputError, match="nearest-neighbour"):
        read(scipy.ndimage.shift(1.0 * labels(), 0.3, order=1), scan={"threshold": 0.16})


def test_a_scan_keeps_only_the_voxels_around_its_labels_and_knows_the_rest():
    scan = read().scans[0]
    assert (scan.whole.shape, scan.visible.sum()) == (TUMOUR.shape, TUMOUR.sum())
    assert scan.visible.size < TUMOUR.size / 2
    wider = scan.whole.part(tuple(slice(-2, length + 2) for length in TUMOUR.shape))
    assert np.array_equal(scan.known_on(wider), np.pad(np.ones(TUMOUR.shape), 2))


def test_a_cavity_among_ones_own_labels():
    cavity = away() < 4
    scan = read(np.where(cavity, 7, labels()), scan={"levels": {2: 0.16, 3: 0.8, 7: "Cavity"}}).scans[0]
    assert np.array_equal([uncropped(scan, scan.visible), scan.known_on(scan.whole)], [TUMOUR & ~cavity, ~cavity])


@pytest.mark.parametrize(
    ("values", "meaning", "white", "grey"),
    [
        (np.where(CORE, 99, 2 * WHITE + 3 * GREY + 165 * FLUID + 258 * (away(0) > 58)), "freesurfer", WHITE, GREY),
        (scipy.ndimage.gaussian_filter(1.0 * FLUID + 2 * GREY + 3 * WHITE, 0.5), "fast", WHITE, GREY),
        (WHITE | GREY, {"white": [1]}, WHITE | GREY, 0 * GREY),
    ],
    ids=["SAMSEG", "partial volumes", "a brain mask"],
)
def test_tissue_in_another_form(values, meaning, white, grey):
    study = read(anatomy={"label_map": image(values), "labels": meaning})
    assert np.array_equal([study.tissue.white.values > 0.5, study.tissue.grey.values > 0.5], [white, grey])
    assert not study.log.warnings


@pytest.mark.parametrize("anatomy", [{"white_matter": image(WHITE)}, {"label_map": image(WHITE), "labels": "fast"}])
def test_a_brain_mask_under_another_key_is_told_where_it_goes(anatomy):
    with pytest.raises(feglio.InputError, match=r"labels = \{ white = \[1\] \}"):
        read(anatomy=anatomy)


@pytest.mark.parametrize(
    "hole", [away() < 16.5, away() < 25, away([8, 0, 0]) < 26], ids=["a voxel wider", "far wider", "off centre"]
)
def test_a_hole_in_the_tissue_maps_is_filled_whatever_its_width(hole):
    holed = {"white_matter": image(WHITE & ~hole), "grey_matter": image(GREY & ~hole)}
    found, control = (feglio.simulate(case(anatomy=each, forecast={"days": [600]})) for each in (holed, ANATOMY))
    assert found.summary["volumes"][-1] == pytest.approx(control.summary["volumes"][-1], rel=0.03)
    assert said(found.warnings, "hole in the tissue maps")


def test_a_ventricle_beside_the_tumour_stays_a_wall():
    ventricle = away([-6, 0, 0]) < 11
    result = feglio.simulate(case(anatomy=ANATOMY | {"white_matter": image(WHITE & ~ventricle)}))
    assert not result.concentration(300).get_fdata()[ventricle & ~TUMOUR].any()


def test_minc_is_named(tmp_path):
    (tmp_path / "wm.mnc").write_bytes(b"\x89HDF\r\n\x1a\n".ljust(2048, b"\0"))
    with pytest.raises(feglio.InputError, match=r"wm\.mnc.*NIfTI"):
        read(anatomy=ANATOMY | {"white_matter": tmp_path / "wm.mnc"})


def test_adc_with_a_segmentation_is_read_in_the_enhancing_core_alone():
    adc, necrotic = image(np.where(away() < 4, 2.5e-3, 0.84e-3)), np.where(away() < 4, 1, labels())
    study = read(necrotic, scan={"labels": "brats2024", "adc": adc, "adc_min": 0.6e-3})
    scan = study.scans[0]
    assert np.array_equal(uncropped(scan, scan.measured), necrotic == 3)
    assert scan.values[scan.measured] == pytest.approx(0.9)
    assert not study.log.warnings
    faint = read(scan={"labels": "brats2024", "adc": image(2.5e-3 * WHITE), "adc_min": 0.6e-3})
    assert said(faint.log.warnings, "contradict each other")


def test_real_adc_contradicts_its_outer_outline_and_not_its_core(shared):
    ucsf = shared / "real" / "ucsf"
    tables = {"anatomy": {"label_map": ucsf / "brain.nii.gz", "labels": {"white": [1]}}, "model": RATES}
    scan = {"day": 0, "adc": ucsf / "mean_diffusivity.nii.gz"}
    assert said(feglio.check(tables | {"scan": scan | {"mask": ucsf / "tumour.nii.gz"}}).warnings, "contradict")
    study = Study(
        prepare_case(
            read_case(tables | {"scan": scan | {"segmentation": ucsf / "tumour.nii.gz", "labels": "brats2021"}})
        )
    )
    assert not study.log.warnings
    assert 0.8 < np.median(study.scans[0].values[study.scans[0].measured]) < 0.95


def test_a_basis_past_the_memory_is_refused_with_a_spacing_that_fits():
    with pytest.raises(feglio.InputError, match=r"fit\.basis_spacing: 0\.1 mm") as refusal:
        feglio.check(case(fit={"basis_spacing": 0.1}))
    assert read(fit={"basis_spacing": float(str(refusal.value).split("basis_spacing = ")[1].split()[0])}).scans


@pytest.mark.parametrize(
    ("line", "root", "limit", "used"),
    [("0::", "", "memory.max", "anon"), ("4:memory:", "memory", "memory.limit_in_bytes", "total_rss")],
)
def test_the_limit_of_an_enclosing_cgroup_counts(tmp_path, monkeypatch, line, root, limit, used):
    (job := tmp_path / root / "slurm" / "job").joinpath("step").mkdir(parents=True)
    (tmp_path / "cgroup").write_text(f"{line}/slurm/job/step\n")
    (job / "step" / limit).write_text("max\n")
    (job / limit).write_text("5000\n")
    (job / "memory.stat").write_text(f"{used} 1200\nfile 3000\n")
    monkeypatch.setattr(limits, "PROC", tmp_path)
    monkeypatch.setattr(limits, "CGROUPS", tmp_path)
    assert limits.available_memory() == 3800


def test_each_ranks_own_copies_count(monkeypatch):
    monkeypatch.setattr(limits, "available_memory", lambda: 6 * 10**9)
    box = Box((0,) * 3, (1,) * 3, (160,) * 3)
    limits.require_room(box, "stencil", 3, limits.Ranks(8, 1))
    with pytest.raises(feglio.InputError, match="use fewer ranks"):
        limits.require_room(box, "stencil", 3, limits.Ranks(8, 8))
