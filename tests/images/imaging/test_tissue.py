import nibabel as nib
import numpy as np
import pytest

from feglio import InputError
from feglio.images.imaging import tissue
from feglio.images.imaging.log import Log
from feglio.images.imaging.volume import Source

WHITE, GREY = np.array([1, 0.4, 0, 0]), np.array([0, 0.6, 1, 0])


def source(values):
    return Source("anatomy", nib.Nifti1Image(np.array(values, np.float32).reshape(2, 2, 1), np.eye(4)))


def fractions(found):
    return np.array([found.white.values.ravel(), found.grey.values.ravel()])


@pytest.mark.parametrize("scales", [(1, 1), (100, 100), (255, 255), (1, 255)])
def test_probabilities_are_read_on_any_usual_scale(scales):
    found = tissue.read_probability_maps(source(WHITE * scales[0]), source(GREY * scales[1]), Log())
    assert fractions(found) == pytest.approx(np.array([WHITE, GREY]))


@pytest.mark.parametrize(
    ("values", "labels"),
    [((3, 2, 2, 1), "fast"), ((41, 3, 1024, 4), "freesurfer"), ((9, 5, 6, 7), {"white": [9], "grey": [5, 6]})],
)
def test_label_maps(values, labels):
    assert fractions(tissue.read_label_map(source(values), labels, Log())).tolist() == [[1, 0, 0, 0], [0, 1, 1, 0]]


def test_one_kind_of_map_is_not_taken_for_another():
    with pytest.raises(InputError, match=r"use anatomy\.label_map"):
        tissue.read_probability_maps(source((3, 2, 2, 1)), source((3, 2, 2, 1)), Log())
    with pytest.raises(InputError, match="which fast does not define"):
        tissue.read_label_map(source((41, 3, 2, 4)), "fast", Log())


@pytest.mark.parametrize("mapped", [None, "r", "c"])
def test_scaling_the_maps_leaves_the_users_own_images_as_they_were(mapped, tmp_path):
    image = nib.Nifti1Image(np.full((4, 4, 4), 50, np.float32), np.eye(4))
    nib.save(image, tmp_path / "map.nii")
    image = nib.load(tmp_path / "map.nii", mmap=mapped) if mapped else image
    found = tissue.read_probability_maps(Source("white", image), Source("grey", image), Log())
    assert (found.white.values.max(), found.grey.values.max(), image.get_fdata().min()) == (0.5, 0.5, 50)
