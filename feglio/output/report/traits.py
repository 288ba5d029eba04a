"""What a summary says of the sampled tumours: their populations, their traits, and the rates of a treatment."""

from typing import Any

import numpy as np

from feglio.cases.case.schema import Case
from feglio.cases.case.treatments import Chemotherapy
from feglio.course.history import RADIATION
from feglio.course.population import (
    JUMPS,
    SCAN_ERROR,
    SENSITIVITY,
    SPEED,
    SWELLING,
    WANDER,
    meaning_of,
    name_drug_trait,
)
from feglio.course.prognosis import Prognosis
from feglio.course.tumours import traits_of
from feglio.forecasts.summary import Summary
from feglio.pde.model.rates import CHEMOSENSITIVITY, TREATMENT_RATES


def add_traits(summary: Summary, case: Case, prognosis: Prognosis) -> None:
    """Give a summary its `course`, the radial speed, and the rates of its treatment."""
    posterior, history = prognosis.posterior, prognosis.history
    names = [SPEED, WANDER, JUMPS, SCAN_ERROR, *[SWELLING] * bool(history.removals or RADIATION in history.agents)]
    seen = {*names, *(name for agent in posterior.history.agents for name in traits_of(agent))}
    traits: dict[str, dict[str, Any]] = {}
    for name in dict.fromkeys([*names, *(name for agent in history.agents for name in traits_of(agent))]):
        low, median, high = np.quantile(posterior.trait(name), [0.05, 0.5, 0.95]).tolist()
        traits[name] = {"value": median, "interval": [low, high], "unit": meaning_of(name).unit}
        traits[name]["from_prior"] = name not in seen or len(history.sizes) == 1
    given = len(history.sizes) == 1 and case.has_given_speed
    traits[SPEED] |= {"from_prior": False} if given else {}
    traits[SPEED] |= {"value": case.model.front_speed} if case.model.front_speed else {}
    summary["course"] = {
        "population": posterior.weights,
        "steady": posterior.weight(lambda each: each.is_steady or each.is_given) > 0.5,
        "chance_of_transformation": posterior.chance_of_transformation,
        "traits": traits,
    }
    speed = {key: traits[SPEED][key] for key in ("value", "interval")[: 1 if case.model.front_speed else 2]}
    summary["front"] = {"front_speed": speed} | summary["front"]
    summary["speeds"]["radial_speed"] = speed
    agents = (item.entry.agent for item in case.treatments if isinstance(item.entry, Chemotherapy))
    drugs = [name_drug_trait(agent, SENSITIVITY) for agent in dict.fromkeys(agents)]
    for name in (name for name in case.rate_names if name in TREATMENT_RATES):
        own, *others = drugs if name == CHEMOSENSITIVITY else [name]
        summary["parameters"][name] = traits[own]["value"] if name in case.estimated else case.given_rates[name]
        if name in case.estimated:
            summary["intervals"][name] = traits[own]["interval"]
            summary["from_prior"] += [name] * traits[own]["from_prior"]
            summary["from_prior"] += [other for other in others if traits[other]["from_prior"]]
