"""A backtest's scores in words: their titles by question, their rounding, and what they show."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

FEWEST_PATIENTS = 6  # with fewer, even a win in every one is no rarity: two sides of 2^-5 are over 5%
BASELINES = {"no_change": "no change", "uniform_growth": "uniform growth"}

type Scores = Mapping[str, Any]


class Score(NamedTuple):
    """A score's title, and its `style` as a format of Python's."""

    title: str
    style: str = ".2f"

    def show(self, value: float) -> str:
        return f"{100 * value:+.1f}" if self.style == POINTS else format(value, self.style)

    def span(self, interval: list[float] | None) -> str:
        return " to ".join(map(self.show, interval or ()))


SHARE, POINTS = ".0%", "points"
RECURRENCE = {
    "standard": Score("Share of the later enhancing tumour in the standard plan", SHARE),
    "enhancing": Score("Gain of the risk map's plan of that volume, in points of the enhancing tumour", POINTS),
    "whole": Score("The same, in points of the whole later tumour", POINTS),
    "enhancing_exported": Score(
        "Gain of the exported target_same_volume over target_uniform, in points of the enhancing tumour", POINTS
    ),
    "whole_exported": Score("The same, in points of the whole later tumour", POINTS),
    "new": Score("Share of the new tumour that the map finds", SHARE),
    "new_uniform": Score("Share of the new tumour that distance alone finds", SHARE),
    "new_gain": Score("Gain over distance, in points", POINTS),
    "brier": Score("Brier score of the map, over that of no change"),
    "surprise": Score("Share of the later tumour at a chance under 0.5%", ".1%"),
}
QUESTIONS = {
    "How much was scored?": {"forecasts": Score("Forecasts", "d")},
    "Is the volume right?": {
        "error": Score("Error of feglio"),
        "no_change": Score("Error of no change"),
        "uniform_growth": Score("Error of uniform growth"),
        "over_no_change": Score("feglio's error over that of no change"),
        "over_uniform_growth": Score("feglio's error over that of uniform growth"),
    },
    "Does the band hold?": {
        "in_band": Score("Share of the scans in the 90% band", SHARE),
        "band_ratio": Score("Ratio of the band's ends", ".1f"),
        "interval_score": Score("Interval score", ".1f"),
    },
    "Does the chance of progression come true?": {
        "progression_chance": Score("Mean chance of progression", SHARE),
        "progressed": Score("Share of the forecasts whose scans showed it", SHARE),
        "progression_brier": Score("Brier score of the chance", ".3f"),
        "progression_brier_constant": Score("Brier score of one chance for all", ".3f"),
    },
    "Is the outline right?": {
        "dice": Score("Dice of feglio"),
        "dice_no_change": Score("Dice of no change"),
        "dice_uniform_growth": Score("Dice of uniform growth"),
    },
    "Do the exported targets hold the later tumour?": {
        "coverage_uniform": Score("Share of the later tumour in the uniform target", SHARE),
        "coverage_same_volume": Score("Share of it in the model's target of the same volume", SHARE),
        "coverage_coverage": Score("Share of it in the model's target by coverage", SHARE),
    },
    "Does the model's plan beat the standard one?": RECURRENCE,
}


def group_scores(scores: Scores) -> dict[str, dict[str, Score]]:
    """Return the questions that a backtest answers, each with the scores that it has."""
    groups = {name: {key: own for key, own in group.items() if key in scores} for name, group in QUESTIONS.items()}
    return {name: group for name, group in groups.items() if group}


def list_scores(scores: Scores) -> list[tuple[str, str, str]]:
    """Return each score's title, value and interval."""
    return [
        (score.title, score.show(scores[key]), score.span(scores["intervals"].get(key)))
        for group in group_scores(scores).values()
        for key, score in group.items()
    ]


def judge_backtest(scores: Scores) -> list[str]:
    """Return what a backtest shows, a sentence for each question that it answers."""
    lines = [judge(scores) for judge in (_judge_plan, _judge_volumes, _judge_bands, _judge_chances)]
    if not any(lines):
        return ["No later scan shows a tumour to cover."]
    if (count := scores["patients"]) < FEWEST_PATIENTS:
        lines.append(f"{count} {'patient is' if count == 1 else 'patients are'} too few to judge any of this.")
    return [line for line in lines if line]


def _with_verdict(scores: Scores, key: str, sentence: str, even: float, words: Sequence[str]) -> str:
    """Return a sentence with its interval, and the words for one that lies below `even`, holds it, or lies above."""
    if key not in scores["intervals"]:
        return f"{sentence}."
    low, high = interval = scores["intervals"][key]
    score = next(group[key] for group in QUESTIONS.values() if key in group)
    verdict = f": {words[(high >= even) + (low > even)]}" if scores["patients"] >= FEWEST_PATIENTS else ""
    return f"{sentence} ({score.span(interval)}){verdict}."


def _judge_volumes(scores: Scores) -> str:
    if "error" not in scores:
        return ""
    best = min((name for name in BASELINES if name in scores), key=lambda name: scores[name])
    name, key = BASELINES[best], f"over_{best}"
    sentence = f"The volume's error is {scores['error']:.2f}, against {scores[best]:.2f} for {name}, the best baseline"
    if key not in scores:
        return f"{sentence}."
    words = [f"on these patients feglio {how} {name}" for how in ("beats", "cannot be told from", "does worse than")]
    return _with_verdict(scores, key, f"{sentence}. That is {scores[key]:.2f} times as much", 1, words)


def _judge_bands(scores: Scores) -> str:
    if "in_band" not in scores:
        return ""
    words = ("they were too narrow", "that fits their promise", "they were wider than they need be")
    return _with_verdict(scores, "in_band", f"{scores['in_band']:.0%} of the scans lay in their 90% bands", 0.9, words)


def _judge_chances(scores: Scores) -> str:
    if "progressed" not in scores:
        return ""
    chance = scores["progression_chance"]
    sentence = f"The mean chance of progression was {chance:.0%}, and the scans showed it in {scores['progressed']:.0%}"
    return _with_verdict(scores, "progressed", sentence, chance, ("it ran high", "they agree", "it ran low"))


def _judge_plan(scores: Scores) -> str:
    if (name := next((name for name in ("enhancing", "whole") if name in scores), None)) is None:
        return ""
    words, lines = ("it is worse", "the two cannot be told apart", "it is better"), []
    for key, plan, other in (
        (name, "The risk map's plan", "the standard plan"),
        (f"{name}_exported", "The exported target", "the uniform one"),
    ):
        if key in scores:
            sentence = f"{plan} covers {100 * scores[key]:+.1f} points of the {name} recurrence over {other}"
            lines.append(_with_verdict(scores, key, sentence, 0, words))
    return " ".join(lines)
