"""The fast array helpers give what SciPy gives."""

import numpy as np
import pytest
import scipy.ndimage

from feglio.arrays import along_axes, bounding_window, dilate
from feglio.images.anatomy.parts import sample_parts
from feglio.images.imaging.masks import find_holes
from feglio.images.imaging.volume import Grid, Volume
from feglio.pde.model.nearness import measure_distance, widen

SHAPES = [(70, 45), (41, 38, 52), (30, 1, 44)]


def blobs(shape, share=0.02):
    field = scipy.ndimage.gaussian_filter(np.random.default_rng(0).random(shape), 1.5)
    return field > np.quantile(field, 1 - share)


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("limit", [0, 3.6, 200])
def test_distances_are_exact_up_to_their_limit(shape, limit):
    mask, spacing = blobs(shape), (1.2, 0.7, 2.0)[: len(shape)]
    exact = scipy.ndimage.distance_transform_edt(~mask, spacing)
    expected = np.where(exact <= limit + 1e-9, exact, np.inf)
    np.testing.assert_allclose(measure_distance(mask, spacing, limit), expected, rtol=1e-6)
    assert not widen(mask & False, spacing, limit).any()


@pytest.mark.parametrize("shape", SHAPES)
def test_so_are_dilations(shape):
    mask, cells = blobs(shape), np.array([2, 0, 1][: len(shape)])
    assert np.array_equal(dilate(mask, cells), scipy.ndimage.maximum_filter(mask, 2 * cells + 1))


@pytest.mark.parametrize("order", "CF")
def test_a_bounding_window_does_not_depend_on_the_order_in_memory(order):
    mask = np.zeros((20, 30, 25), bool, order)
    mask[3, 28, 9] = mask[11, 6, 20] = True
    assert bounding_window(mask, 2) == np.s_[1:14, 4:30, 7:23]


@pytest.mark.parametrize("shape", SHAPES[1:])
def test_holes_are_what_a_mask_encloses_in_space_or_in_its_slice(shape):
    mask = blobs(shape, 0.85)
    filled = mask.copy()
    for window, hole in find_holes(mask):
        filled[window] |= hole
    assert filled.sum() > mask.sum()
    assert np.array_equal(filled.squeeze(), scipy.ndimage.binary_fill_holes(mask.squeeze()))


def test_banded_matrices_with_empty_rows_are_applied_whole():
    random = np.random.default_rng(0)
    values, tall, wide = random.random((2, 50, 90)), np.eye(130, 50, -70), np.triu(np.tril(random.random((60, 90)), 9))
    assert along_axes([tall, wide], values) == pytest.approx(tall @ values @ wide.T)


def test_parts_are_those_of_the_nearest_voxel_even_beyond_the_border():
    random, oblique = np.random.default_rng(0), np.eye(4)
    oblique[:3] += random.normal(0, 0.4, (3, 4))
    parts = Volume(random.integers(0, 4, (9, 12, 7), np.uint8), Grid(np.eye(4), (9, 12, 7)))
    nearest = scipy.ndimage.affine_transform(parts.values, oblique, output_shape=(14, 8, 11), order=0, mode="nearest")
    assert np.array_equal(sample_parts(parts, Grid(oblique, (14, 8, 11))), nearest)
