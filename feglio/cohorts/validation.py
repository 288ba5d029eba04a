"""Whether a learnt population forecasts better than another, on patients whom it has not seen."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from feglio.cohorts import scores
from feglio.cohorts.scores import Forecast
from feglio.course.filtering import Filter
from feglio.course.history import History
from feglio.course.learning import LEARNING_PARTICLES, learn_population
from feglio.course.population import Population
from feglio.course.sampling import Posterior

FOLDS = 5  # the usual number, which leaves four fifths of the patients to learn from


def choose_likeliest(populations: Sequence[Population], histories: Sequence[History]) -> Population:
    """Return the population that explains these patients best."""

    def evidence(population: Population) -> float:
        return sum(
            Filter(population, history, LEARNING_PARTICLES, remember=False).run().log_evidence for history in histories
        )

    return populations[0] if len(populations) == 1 else max(populations, key=evidence)


def forecast_histories(populations: Sequence[Population], histories: Mapping[str, History]) -> list[dict[str, Any]]:
    """Return the forecasts of a backtest, from the sizes alone."""
    rows = []
    for name, history in histories.items():
        volumes = {scan.day: history.volume(scan.radius) for scan in history.sizes}
        for given, days in scores.origins(list(volumes), [each.day for each in history.removals]):
            known = replace(history, sizes=history.sizes[:given])
            bands = history.volume(Posterior(populations, known).paths(known, days[-1]).measured(days))
            for day, band in zip(days, bands.T.tolist()):
                row = {"patient": name, "given": given, "true": volumes[day], "last": volumes[known.last_day]}
                rows.append(row | dict(zip(("visible_low", "visible", "visible_high"), band)))
    return rows


def forecast_fold(start: Population, histories: Mapping[str, History], unseen: Sequence[str]) -> list[dict[str, Any]]:
    """Return the forecasts of the `unseen` patients, by a population that is learnt from the others."""
    population = learn_population(start, [history for name, history in histories.items() if name not in unseen])
    return forecast_histories([population], {name: histories[name] for name in unseen})


def compare_forecasts(own: Sequence[Forecast], built_in: Sequence[Forecast]) -> dict[str, Any]:
    """Compare two populations' scores on the same forecasts.

    Better is no larger an error, and a lower interval score in 19 of 20 resamples.
    """
    first, second = scores.terms(own), scores.terms(built_in)
    gain = np.nanquantile(
        scores.resample_patients(second["interval_score"] - first["interval_score"], own), [0.05, 0.95]
    )
    return {
        "learnt": scores.score(own),
        "built_in": scores.score(built_in),
        "gain": gain.round(3).tolist(),
        "better": bool(gain[0] > 0 and first["error"].mean() <= second["error"].mean()),
    }
