"""The public model: its growth, its gradient, and its refusals."""

import multiprocessing
import sys

import numpy as np
import pytest

import feglio
import targets
from support import run

DAYS = [100, 300]


@pytest.fixture(scope="module")
def model(flat):
    return feglio.Model(flat.case(flat.start(), mesh={"time_step": 20}))


def test_it_grows_as_the_independent_solver_did(flat, model):
    initial, *later = (model.onto_grid(image).clip(0, 1) for image in flat.truth.values())
    for found, true in zip(model.grow(initial, flat.rates, [300, 500]), later, strict=True):
        assert feglio.relative_error(found, true) < 0.03


@pytest.mark.parametrize("kind", ["flat", "solid"])
@pytest.mark.parametrize("by", ["initial", "rates", "maps"])
def test_taylor_remainders_are_of_second_order(request, kind, by):
    target, random = request.getfixturevalue(kind), np.random.default_rng(0)
    model = feglio.Model(target.case(target.start(), mesh={"time_step": 20}))
    initial = 0.05 + 0.8 * model.onto_grid(target.truth[0]).clip(0, 1)
    weights, change = random.random((2, *initial.shape)), (by == "initial") * random.uniform(0, 0.1, initial.shape)
    changes = {name: (by == "rates") * random.uniform(0.2, 0.5) * rate for name, rate in target.rates.items()}
    start = target.rates
    if by == "maps":
        start = {name: rate * random.uniform(0.5, 1.5, initial.shape) for name, rate in start.items()}
        changes = {name: rate * random.uniform(0.1, 0.6, initial.shape) for name, rate in start.items()}

    def loss(maps):
        return (weights * maps**2).sum(), 2 * weights * maps

    value, by_initial, by_rate = model.gradient(initial, start, DAYS, loss)
    slope = (by_initial * change).sum() + sum(np.sum(by_rate[name] * changes[name]) for name in changes)

    def remainder(step):
        rates = {name: rate + step * changes[name] for name, rate in start.items()}
        return abs(loss(model.grow(initial + step * change, rates, DAYS))[0] - value - step * slope)

    remainders = np.array([remainder(step) for step in (0.08, 0.04, 0.02, 0.01)])
    assert np.log2(remainders[:-1] / remainders[1:]) == pytest.approx(2, abs=0.15)


def test_it_carries_on_from_where_it_stopped_on_the_mesh_that_it_has(flat, model, monkeypatch):
    tumour = model.onto_grid(flat.truth[0]).clip(0, 1)
    (at_once,) = model.grow(tumour, flat.rates, [560])
    monkeypatch.setattr("feglio.api.model.Spaces", None)
    for _ in range(28):
        (tumour,) = model.grow(tumour, flat.rates, [20])
    assert feglio.relative_error(tumour, at_once) < 0.005


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"rates": dict.fromkeys(targets.RATES, np.ones(3))}, r"proliferation: has shape \(3,\)"),
        ({"initial": np.zeros(3)}, "onto_grid"),
        ({"rates": {"proliferation": 0.01}}, "white_diffusivity"),
        ({"days": [300, 100]}, "must rise"),
        ({"loss": lambda maps: (0, maps[0])}, "loss"),
    ],
)
def test_bad_arguments_are_named(flat, model, change, message):
    given = {"initial": 0.1 * model.brain, "rates": flat.rates, "days": DAYS, "loss": lambda maps: (0, maps)}
    with pytest.raises(feglio.InputError, match=message):
        model.gradient(**given | change)


AFTER_A_FORK = """
import multiprocessing, sys, time
import feglio

model = feglio.Model(sys.argv[1])

def total(_):
    time.sleep(0.05)  # long enough for a helper thread to fall asleep
    rates = dict.fromkeys(model.rate_names, 0.01)
    return model.grow(0.1 * model.brain, rates, [50]).sum()

first = total(0)
time.sleep(0.5)
with multiprocessing.get_context("fork").Pool(2) as pool:
    assert pool.map_async(total, range(6)).get(60) == [first] * 6
"""


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="no fork")
def test_children_of_a_fork_can_go_on_with_the_kernels_threads(solid, tmp_path):
    case = targets.write_case(solid.case(solid.start(), mesh={"resolution": 1}), tmp_path)
    done = run(sys.executable, "-c", AFTER_A_FORK, case, OMP_NUM_THREADS="2")
    assert done.returncode == 0, done.stderr
