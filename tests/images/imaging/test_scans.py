import nibabel as nib
import numpy as np
import pytest

from feglio import InputError
from feglio.images.imaging.adc import Adc
from feglio.images.imaging.log import Log
from feglio.images.imaging.scans import Scan
from feglio.images.imaging.segmentation import Segmentation
from feglio.images.imaging.volume import Source, read


def row(*values):
    return Source("scan[1]", nib.Nifti1Image(np.array(values, np.float32).reshape(-1, 1, 1), np.eye(4)))


def reached(scan):
    return {level: np.flatnonzero(mask).tolist() for level, mask in scan.levels.items()}


@pytest.mark.parametrize(
    ("labels", "meaning", "levels"),
    [
        ((0, 1, 2, 4), "brats2021", {0.16: [1, 2, 3], 0.8: [1, 3]}),
        ((0, 1, 2, 3), "brats2023", {0.16: [1, 2, 3], 0.8: [1, 3]}),
        ((4, 1, 2, 3), "brats2024", {0.16: [1, 2, 3], 0.8: [1, 3]}),
        ((0, 7, 5, 5), {5: 0.3, 7: 0.1}, {0.1: [1, 2, 3], 0.3: [2, 3]}),
        ((0, 255, 0, 255), 0.25, {0.25: [1, 3]}),
    ],
)
def test_a_label_reaches_its_level_and_those_below(labels, meaning, levels):
    scan = Segmentation.read(row(*labels), meaning, Log()).scan(0, Log())
    assert reached(scan) == levels
    assert scan.known.ravel().tolist() == [meaning != "brats2024", True, True, True]


@pytest.mark.parametrize("meaning", ["brats2021", {2: 0.16}, 0.16])
def test_a_label_that_the_case_does_not_explain_is_refused(meaning):
    with pytest.raises(InputError, match=r"labels \[3\] that the case does not explain"):
        Segmentation.read(row(0, 2, 3), meaning, Log())


@pytest.mark.parametrize("unit", [1e-3, 1, 1e3, 1e-9])
def test_adc_is_linear_in_cellularity_inside_its_mask(unit):
    source, mask = row(*unit * np.array([0.5, 0.6, 1.8, 3.2, 0.8])), np.arange(5).reshape(-1, 1, 1) < 4
    volume = read(source, Log())
    outline = Scan(source, 0, volume.grid, volume.grid, {0.16: mask}, mask | True)
    scan = Adc.within(mask, outline, volume, source, Log()).scan(3.0, 0.6, Log())
    assert scan.values.ravel() == pytest.approx([1, 1, 0.5, 0, 0], abs=1e-6)
    assert reached(scan) == {0.16: [0, 1, 2, 3]}
