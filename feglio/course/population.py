"""The random effects of the course model, and the TOML file that holds them.

    trait = median exp(spread z),    z ~ N(0, 1)

Each trait is log-normal over the patients of a population, and independent of the others. z is a patient's standard
score. `TRAITS` has each trait's unit.
"""

import importlib.resources
import math
import tomllib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

from feglio.errors import InputError
from feglio.pde.model.rates import CLEARANCE_TIME, RADIOSENSITIVITY

BUILT_IN = ("low-grade", "high-grade")
STEADY = "steady"
FORMAT = 1
LARGEST_FILE = 2**20  # bytes

SPEED, WANDER, JUMPS, SCAN_ERROR = "radial_speed", "wander", "jump_rate", "scan_error"
SWELLING, RECOVERY_TIME, RESISTANT_SPEED = "swelling", "recovery_time", "resistant_speed"
FAST_SPEED, FAST_SHARE, TRANSFORMATION_RATE = "fast_speed", "fast_share", "transformation_rate"
DORMANT_SHARE, RELAPSE = "dormant_share", "relapse"
SENSITIVITY, RESISTANCE = "sensitivity", "resistance"
OTHER_DRUG = "other"


class Meaning(NamedTuple):
    """A meaning gives a trait's unit, its greatest value and its description.

    No patient's value is taken beyond `highest`.
    """

    unit: str
    highest: float
    text: str


TRAITS = {
    SPEED: Meaning("mm/year", 500, "the growth of the radius, were all cells alive"),
    WANDER: Meaning("mm/root year", 100, "how far the radius strays from that growth"),
    JUMPS: Meaning("1/year", 100, "how often the radius jumps, as when oedema comes or goes"),
    SCAN_ERROR: Meaning("mm", 20, "the usual error in a scan's radius"),
    SWELLING: Meaning("mm", 50, "how far it strays besides, in the months after surgery or radiotherapy"),
    RADIOSENSITIVITY: Meaning("1/Gy", 2, "alpha of the linear-quadratic law"),
    CLEARANCE_TIME: Meaning("days", 1e6, "in which damaged cells are cleared"),
    RECOVERY_TIME: Meaning("days", 1e6, "in which living cells take their place"),
    RESISTANT_SPEED: Meaning("", 20, "how many times as fast resistant cells grow"),
    FAST_SPEED: Meaning("mm/year", 500, "what an untreated glioblastoma, or a transformed tumour, adds to that growth"),
    FAST_SHARE: Meaning("", 1, "the chance that a tumour has that speed before any treatment"),
    TRANSFORMATION_RATE: Meaning("1/year", 100, "how often a tumour takes it on later"),
    DORMANT_SHARE: Meaning("", 1, "the chance that a tumour does not grow at all until it transforms"),
    RELAPSE: Meaning("", 1000, "the multiple of its speed that unseen cells add to the smallest residue"),
}
DRUG_TRAITS = {
    SENSITIVITY: Meaning("1/dose", 10, "a dose damages all but exp(-this) of the sensitive cells"),
    RESISTANCE: Meaning("1/dose", 10, "and all but exp(-this) of those left turn resistant"),
}


class Trait(NamedTuple):
    """A log-normal distribution over patients. `spread` is the standard deviation of the logarithm."""

    median: float
    spread: float


# A population's file may leave these out. Its tumours are then never fast or dormant, and do not relapse.
OPTIONAL_TRAITS = {FAST_SPEED: Trait(40, 0)} | dict.fromkeys(
    (FAST_SHARE, TRANSFORMATION_RATE, DORMANT_SHARE, RELAPSE), Trait(1e-9, 0)
)


@dataclass(frozen=True)
class Population:
    """A population gives each trait's distribution. A drug's traits are named as in pcv.sensitivity."""

    name: str
    traits: Mapping[str, Trait]

    def trait(self, name: str) -> Trait:
        """Return a trait by its name. A drug that the population does not know has the traits of any other."""
        known = self.traits.get(name) or OPTIONAL_TRAITS.get(name)
        return known or self.traits[name_drug_trait(OTHER_DRUG, name.rpartition(".")[2])]

    def with_traits(self, traits: Mapping[str, Trait]) -> "Population":
        return replace(self, traits={**self.traits, **traits})

    def to_json(self) -> dict[str, Any]:
        return {"name": self.name, "traits": {name: list(trait) for name, trait in self.traits.items()}}

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> "Population":
        return cls(stored["name"], {name: Trait(*pair) for name, pair in stored["traits"].items()})

    def to_toml(self, heading: str) -> str:
        """Return the population's file, with the lines of `heading` as a comment."""
        import tomli_w

        def line(key: str, name: str) -> str:
            trait, meaning = self.trait(name), meaning_of(name)
            entry = f"{key} = {{ median = {trait.median:.3g}, spread = {trait.spread:.2f} }}"
            return f"{entry:58}# {meaning.unit + ': ' if meaning.unit else ''}{meaning.text}"

        lines = [f"# {text}".rstrip() for text in heading.splitlines()]
        lines += ["# Each trait is log-normal over patients, and its spread is the deviation of the logarithm."]
        lines += [f"format = {FORMAT}", "", "[traits]", *(line(name, name) for name in TRAITS)]
        for drug in dict.fromkeys(name.rpartition(".")[0] for name in self.traits if "." in name):
            lines += ["", tomli_w.dumps({"drugs": {drug: {}}}).strip()]
            lines += [line(key, name_drug_trait(drug, key)) for key in DRUG_TRAITS]
        return "\n".join(lines) + "\n"


def name_drug_trait(drug: str, trait: str) -> str:
    """Return the name of one of a drug's traits."""
    return f"{drug}.{trait}"


def meaning_of(name: str) -> Meaning:
    return TRAITS.get(name) or DRUG_TRAITS[name.rpartition(".")[2]]


def read_built_in(name: str) -> Population:
    text = importlib.resources.files(__package__).joinpath("populations", f"{name}.toml").read_text(encoding="utf-8")
    return _parse_population(tomllib.loads(text), name)


def list_candidates(choice: str | Path | None) -> list[Population]:
    """Return the population that a case names, or else all that are built in."""
    if isinstance(choice, Path):
        return [read(choice)]
    return [read_built_in(name) for name in ([choice] if choice else BUILT_IN)]


def read(path: Path) -> Population:
    """Read a population from a file in the format that `learn` writes."""
    try:
        with path.open("rb") as file:
            return _parse_population(tomllib.loads(file.read(LARGEST_FILE).decode("utf-8-sig")), "learnt")
    except OSError as error:
        cause = f"cannot be read ({error.strerror})"
    except ValueError as error:
        cause = f"is no population ({error})"
    raise InputError(
        f'model.population: {path} {cause}; give "low-grade", "high-grade", "none", or a file that feglio learn wrote'
    )


def _parse_population(tables: dict[str, Any], name: str) -> Population:
    if tables.get("format") != FORMAT:
        raise ValueError(f"its format is {tables.get('format', 'missing')}, and this release reads {FORMAT}")
    _require_keys(tables, "the file", {"format", "traits", "drugs"})
    _require_keys(tables["traits"], "traits", set(TRAITS), optional=set(OPTIONAL_TRAITS))
    entries = dict(tables["traits"])
    if not isinstance(tables["drugs"], dict) or OTHER_DRUG not in tables["drugs"]:
        raise ValueError(f"drugs.{OTHER_DRUG} is missing")
    for drug, table in tables["drugs"].items():
        _require_keys(table, f"drugs.{drug}", set(DRUG_TRAITS))
        entries |= {name_drug_trait(drug.casefold(), key): entry for key, entry in table.items()}
    return Population(name, {key: _trait(entry, key) for key, entry in entries.items()})


def _trait(entry: Any, name: str) -> Trait:
    _require_keys(entry, name, set(Trait._fields))
    median, spread = entry["median"], entry["spread"]
    numbers = all(type(value) in (int, float) and math.isfinite(value) for value in (median, spread))
    if not (numbers and 0 < median <= meaning_of(name).highest and 0 <= spread <= 5):
        raise ValueError(
            f"{name} needs a median above 0 and up to {meaning_of(name).highest:g}, and a spread of 0 to 5"
        )
    return Trait(float(median), float(spread))


def _require_keys(table: Any, name: str, keys: set[str], optional: Iterable[str] = ()) -> None:
    if not isinstance(table, dict):
        raise ValueError(f"{name} is no table")
    if missing := keys - {*table, *optional}:
        raise ValueError(f"{name} lacks {min(missing)}")
    if unknown := set(table) - keys:
        raise ValueError(f"{name} has the unknown key {min(unknown)}")
