"""The course model on sizes: its filter against closed forms, and its behaviour on awkward records."""

import itertools

import numpy as np
import pytest
import scipy.stats

from feglio.course import randomness
from feglio.course.filtering import Filter
from feglio.course.history import RADIATION, Exposure, History, Removal, Size
from feglio.course.learning import learn_population
from feglio.course.population import Trait, read_built_in
from feglio.course.sampling import Posterior

LOW = read_built_in("low-grade")
GROWING = (Size(0, 20), Size(365, 22), Size(730, 24))


def cycles(start, drug="temozolomide", count=12):
    return tuple(Exposure(start + 28 * cycle + day, drug, 1) for cycle in range(count) for day in range(5))


def radii(history, days, populations=(LOW,)):
    return Posterior(populations, history).paths(history, max(days)).measured(days)


def test_with_fixed_traits_the_filter_is_gaussian_conditioning(monkeypatch):
    monkeypatch.setattr(randomness, "ERROR_CHANCES", np.array([1, 0, 0], np.float32))
    fixed = {"radial_speed": 1e-6, "wander": 2.0, "jump_rate": 1e-9, "scan_error": 1.0}
    fixed |= {"fast_share": 1e-9, "transformation_rate": 1e-9}
    population = LOW.with_traits({name: Trait(value, 0) for name, value in fixed.items()})
    years, seen = np.array([0, 1, 1.5, 4]), np.array([30, 33, 31, 36.0])
    history = History(tuple(map(Size, 365.25 * years, seen)))
    prior = 1 + 4 * np.minimum.outer(years, years)  # about the first scan, whose error is 1
    gain = prior[:, 1:] @ np.linalg.inv(prior[1:, 1:] + np.eye(3))
    found = Posterior([population], history).paths(history, 1461).on(365.25 * years)
    assert found.mean(axis=1) == pytest.approx(30 + gain @ (seen[1:] - 30), abs=0.06)
    assert np.cov(found) == pytest.approx(prior - gain @ prior[1:], abs=0.07)
    evidence = scipy.stats.multivariate_normal([30] * 3, prior[1:, 1:] + np.eye(3)).logpdf(seen[1:])
    assert Filter(population, history).run().log_evidence == pytest.approx(evidence, abs=1e-3)


def test_a_course_is_the_same_however_far_it_is_followed_and_up_to_a_later_treatment():
    history, planned = History(GROWING), History(GROWING, cycles(1500, "pcv"), (Removal(1400),))
    assert np.array_equal(radii(history, [900, 1300]), radii(planned, [900, 1300, 5000])[:, :2])


def test_a_tumour_shrinks_smoothly_to_a_third_for_years_and_regrows():
    sizes = (*GROWING, Size(1000, 21), Size(1400, 17.5), Size(1800, 16.3))
    history = History(sizes, tuple(Exposure(740 + 56 * cycle, "pcv", 1) for cycle in range(6)))
    days = np.arange(0, 6000, 50.0)
    median = radii(history, days)[1]
    assert median[days == 1800] == pytest.approx(16.3, abs=0.8)
    assert np.abs(np.diff(median)).max() < 1
    assert median[-1] > median.min() + 5


def test_a_second_course_does_less_than_the_first_unless_the_drug_is_new():
    def left_after(doses):
        before, after = radii(History(GROWING, doses), [2500, 3000])[1]
        return (after / before) ** 3

    wide = {f"other.{name}": LOW.traits[f"temozolomide.{name}"] for name in ("sensitivity", "resistance")}
    first = left_after(cycles(2500))
    assert left_after(cycles(740) + cycles(2500)) > first + 0.15
    history = History(GROWING, cycles(740) + cycles(2500, "another"))
    before, after = radii(history, [2500, 3000], [LOW.with_traits(wide)])[1]
    assert (after / before) ** 3 < first + 0.1


def test_radiotherapy_lowers_the_whole_band_once_its_swelling_has_settled():
    fractions = tuple(Exposure(740 + day, RADIATION, 2.1) for day in range(28))
    assert (radii(History(GROWING, fractions), [1500]) < radii(History(GROWING), [1500])).all()


def test_one_gross_error_hardly_moves_the_forecast():
    clean = tuple(Size(200 * n, 20 + n) for n in range(7))
    wrong = (*clean[:3], Size(600, 49), *clean[4:])  # ten times the volume
    assert radii(History(wrong), [600, 1600])[1] == pytest.approx(radii(History(clean), [600, 1600])[1], abs=0.7)


def test_the_next_scan_says_what_surgery_left():
    history = History((*GROWING, Size(830, 9)), removals=(Removal(740),))
    assert radii(history, [739, 830, 1200])[1] == pytest.approx([24, 9, 10], abs=1.3)


@pytest.mark.parametrize("sizes", [(24, 20, 17), (20, 22, 0), (0, 0, 0), (70, 71, 71), (3, 60, 2)])
def test_any_sizes_give_a_band_that_is_neither_nothing_nor_everything(sizes):
    low, median, high = radii(History(tuple(map(Size, (0, 300, 600), sizes))), [900])[:, 0]
    assert 0 <= low < median < high <= 72
    assert high - low > 2
    assert median < max(sizes) + 5


def test_the_scans_choose_between_the_populations():
    both = [LOW, read_built_in("high-grade")]
    slow = History(tuple(Size(300 * n, 20 + 1.5 * n) for n in range(6)))
    fast = History(tuple(Size(50 * n, 15 + 4 * n) for n in range(6)))
    assert Posterior(both, slow).weights["low-grade"] > 0.9
    assert Posterior(both, fast).weights["high-grade"] > 0.9


def test_learning_finds_a_faster_cohort_and_leaves_alone_what_no_scan_shows():
    random = np.random.default_rng(0)
    days = np.arange(0, 1000, 240.0)
    patients = (20 + 6 * days / 365 + 0.3 * random.standard_normal(days.size) for _ in itertools.repeat(None, 15))
    found = learn_population(LOW, [History(tuple(map(Size, days, radii))) for radii in patients])
    assert 4.5 < found.traits["radial_speed"].median < 7
    assert found.traits["scan_error"].median < 0.7 * LOW.traits["scan_error"].median
    assert found.traits["pcv.sensitivity"] == LOW.traits["pcv.sensitivity"]
