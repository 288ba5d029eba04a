"""However an image is stored, it reads as the same values in the same place."""

import gzip

import nibabel as nib
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from feglio import InputError
from feglio.images.imaging.log import Log
from feglio.images.imaging.resample import resample
from feglio.images.imaging.volume import Grid, Source, Volume, read, read_labels
from strategies import affines, orientations

VALUES = np.random.default_rng(0).random((5, 6, 7), np.float32) * (np.arange(7) > 0)
AFFINE = nib.affines.from_matvec(np.diag([-1.0, 2, 3]), [10, -20, 5])
GRID = Grid(AFFINE, VALUES.shape)


def clean(kind=nib.Nifti1Image, values=VALUES, **options):
    return kind(values, AFFINE, **options)


def with_forms(qform, sform):
    image = nib.Nifti1Image(VALUES, None)
    image.set_qform(qform, 0 if qform is None else 1)
    image.set_sform(sform, 0 if sform is None else 1)
    return image


def in_units(unit, millimetres):
    image = nib.Nifti1Image(VALUES, np.diag([1 / millimetres] * 3 + [1]) @ AFFINE)
    image.header.set_xyzt_units(unit)
    return image


def opened(image, path, reader=read, **options):
    nib.save(image, path)
    return reader(Source("anatomy.white_matter", path), log := Log(), **options), log


FORMS = {
    "plain.nii": clean,
    "compressed.nii.gz": clean,
    "UPPER.NII": clean,
    "second.nii": lambda: clean(nib.Nifti2Image),
    "pair.hdr": lambda: clean(nib.Nifti1Pair),
    "pair.img": lambda: clean(nib.Nifti1Pair),
    "freesurfer.mgz": lambda: clean(nib.MGHImage),
    "big-endian.nii": lambda: clean(header=nib.Nifti1Header(endianness=">")),
    "scaled.nii": lambda: clean(dtype=np.int16),
    "double.nii": lambda: clean(values=VALUES.astype(float)),
    "trailing.nii": lambda: clean(values=VALUES[..., None]),
    "nan.nii": lambda: clean(values=np.where(VALUES == 0, np.nan, VALUES)),
    "qform.nii": lambda: with_forms(AFFINE, None),
    "sform.nii": lambda: with_forms(None, AFFINE),
    "rounded.nii": lambda: with_forms(AFFINE, AFFINE + 1e-4 * np.eye(4, k=1)),
    "metres.nii": lambda: in_units("meter", 1e3),
    "microns.nii": lambda: in_units("micron", 1e-3),
}


@pytest.mark.parametrize("name", FORMS)
def test_every_form_reads_as_the_clean_file(name, tmp_path):
    volume, log = opened(FORMS[name](), tmp_path / name)
    assert resample(volume, GRID) == pytest.approx(VALUES, abs=1e-4)
    assert not log.warnings


def test_the_sform_wins_a_disagreement_with_a_warning(tmp_path):
    volume, log = opened(with_forms(np.eye(4), AFFINE), tmp_path / "both.nii")
    assert volume.grid.affine == pytest.approx(AFFINE)
    assert "qform and sform disagree" in log.warnings[0]


def test_no_orientation_is_warned_of(tmp_path):
    assert "left and right are a guess" in opened(with_forms(None, None), tmp_path / "bare.nii")[1].warnings[0]


@given(affines, orientations)
def test_reordering_and_flipping_axes_moves_no_voxel(affine, orientation):
    volume = read(Source("image", nib.Nifti1Image(VALUES, affine).as_reoriented(orientation)), Log())
    assert np.array_equal(resample(volume, Grid(affine, VALUES.shape)), VALUES)


@given(affines, st.floats(0.6, 3))
def test_a_linear_field_is_resampled_exactly_between_oblique_grids(affine, voxel):
    def ramp(grid):
        return nib.affines.apply_affine(grid.affine, np.moveaxis(np.indices(grid.shape), 0, -1)) @ [0.01, -0.02, 0.03]

    source = Grid(affine, (36, 36, 36))
    target = Grid(nib.affines.from_matvec(voxel * np.eye(3), source.corners().mean(axis=0) - voxel), (3, 3, 3))
    assert resample(Volume(ramp(source), source), target) == pytest.approx(ramp(target), abs=2e-3)


def test_labels_may_be_floats_but_not_fractions(tmp_path):
    labels = np.rint(3 * VALUES)
    assert opened(clean(values=labels * 1.00001), tmp_path / "a.nii", read_labels)[0][1] == {1, 2, 3}
    with pytest.raises(InputError, match="nearest-neighbour"):
        opened(clean(values=labels * 0.9), tmp_path / "b.nii", read_labels)


def oversized():
    header = nib.Nifti1Header()
    header.set_data_shape((30000, 30000, 30000))
    header["vox_offset"] = 352
    return header.binaryblock + bytes(100)


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("cut.nii", clean().to_bytes()[:-40], "truncated"),
        ("cut.nii.gz", gzip.compress(clean().to_bytes())[:-200], "truncated|not a readable"),
        ("empty.nii", b"", "not a readable"),
        ("text.nii.gz", b"no image" * 100, "not a readable"),
        ("huge.nii", oversized(), r"limit is 1 to 512\^3.*resolution of"),
        ("series.nii", clean(values=np.stack([VALUES] * 3, -1)).to_bytes(), "has 3 components"),
        ("complex.nii", clean(values=VALUES.astype(np.complex64)).to_bytes(), "complex64"),
        ("infinite.nii", clean(values=VALUES + np.inf).to_bytes(), "infinite"),
        ("unit.nii", in_units("mm", 1e3).to_bytes(), "voxel size or its unit"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_file_is_refused_by_key_name_and_cause(name, content, cause, tmp_path):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(InputError, match=rf"dti\.tensor \(.*{name}\): .*({cause})"):
        read(Source("dti.tensor", tmp_path / name), Log())
