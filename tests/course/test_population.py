import re

import pytest

import feglio
from feglio.course.population import BUILT_IN, read, read_built_in


@pytest.mark.parametrize("name", BUILT_IN)
def test_a_population_survives_its_file(name, tmp_path):
    population = read_built_in(name)
    (tmp_path / "own.toml").write_text(population.to_toml("two\nlines"))
    assert read(tmp_path / "own.toml").traits == population.traits
    assert population.trait("new drug 1.5.sensitivity") == population.traits["other.sensitivity"]


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("format = 1", "format = 2", "its format is 2"),
        ("wander =", "wonder =", "traits lacks wander"),
        (r"wander = \{ median = ", "wander = { median = -", "wander needs a median above 0"),
        (r"drugs\.other", "drugs.another", "drugs.other is missing"),
        (r"\[traits\]", "[traits", "is no population"),
    ],
)
def test_a_damaged_file_is_refused(old, new, cause, tmp_path):
    (tmp_path / "own.toml").write_text(re.sub(old, new, read_built_in("low-grade").to_toml("")))
    with pytest.raises(feglio.InputError, match=f"model.population: .*own.toml .*{cause}"):
        read(tmp_path / "own.toml")
