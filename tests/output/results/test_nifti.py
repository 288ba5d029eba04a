import gzip

import numpy as np
import pytest

from feglio.images.imaging.volume import Grid
from feglio.output.results.nifti import pack_map


@pytest.mark.parametrize(("shape", "kind"), [((3, 4, 5), np.float32), ((3, 4, 1), bool), ((3, 4, 5, 6), np.float32)])
def test_a_map_has_the_bytes_that_nibabel_would_write(shape, kind):
    values = np.random.default_rng(0).normal(size=shape).clip(0).astype(kind)
    image = Grid(np.diag([-2.0, 1, 3, 1]), shape[:3]).image(values)
    assert gzip.decompress(pack_map(image)) == image.to_bytes()
