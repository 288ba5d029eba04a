import numpy as np
import pytest

import feglio
from feglio.forecasts.planning.targets import Targets


def test_the_targets_of_an_elongated_tumour_beside_a_wall():
    x, y = np.mgrid[-40:41, -20:21][..., None] * np.array([1, 2]).reshape(2, 1, 1, 1)
    brain, core = y < 9, np.hypot(x, y) <= 4
    cells = np.exp(-np.hypot(x / 3, y) / 2) * brain
    cutter = Targets(cells, core, core, brain, np.zeros_like(core), np.diag([1, 2, 1]))
    uniform = cutter.uniform(10)
    same_volume, by_coverage = cutter.of_volume(uniform.sum()), cutter.of_coverage(0.9, [cells])
    assert all((target >= core).all() and (target <= brain).all() for target in (uniform, same_volume, by_coverage))
    assert (x[uniform].max(), y[uniform].min()) == (14, -14)
    assert same_volume.sum() == uniform.sum()
    assert cutter.coverage(same_volume, cells) > cutter.coverage(uniform, cells) + 0.05
    assert 0.9 <= cutter.coverage(by_coverage, cells) < 0.902
    curve = cutter.curve(cells)
    assert [curve[key][10] for key in ("voxels", "uniform", "model")] == pytest.approx(
        [uniform.sum(), *(cutter.coverage(target, cells) for target in (uniform, same_volume))]
    )


def test_the_table_describes_the_masks(outline_fit):
    result = feglio.load(outline_fit)
    table = result.summary["margins"]["targets"]
    assert {name: result.image(f"target_{name}").get_fdata().sum() for name in table} == {
        name: row["volume"] for name, row in table.items()
    }
    assert min(table["coverage"][key] for key in ("coverage", "coverage_averaged")) == pytest.approx(0.95, abs=0.004)


def test_the_papers_measures():
    assert feglio.relative_error([3, 4.5], [3, 4]) == pytest.approx(0.1)
    assert feglio.margin_jaccard([0.005, 0.05, 0.1, 0.15, 0.3], [0.02, 0.05, 0.1, 0.25, 0.3], 0.2) == 0.5
    with pytest.raises(feglio.InputError, match="different grids"):
        feglio.relative_error([1, 2], [1, 2, 3])


def test_with_barriers_the_margin_goes_around_a_wall_and_is_unchanged_elsewhere():
    x, y, z = np.indices((50, 50, 30))
    core, brain = (x - 20) ** 2 + (y - 25) ** 2 + (z - 15) ** 2 < 25, ~((x == 27) & (y < 30))
    straight, around = (
        Targets(0.1 * brain, core, core, brain, np.zeros_like(core), np.eye(3), barriers).uniform(12)
        for barriers in (False, True)
    )
    assert straight[29, 18, 15]
    assert not around[29, 18, 15]
    assert around[29, 30, 15]
    assert np.array_equal(straight[:27], around[:27])
    assert not (around & ~straight).any()
