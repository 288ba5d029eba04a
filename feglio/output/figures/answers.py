"""What a reader asks first of a result, in plain words: how large, how fast, what comes next, and where."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from feglio.output.figures.words import explain_chance, format_chance, format_number, name_day, pending_chance, unit_of
from feglio.pde.model.rates import MOSTLY_PRIOR


class Spread(NamedTuple):
    """The `side` of the brain that a tumour lies on, and the `direction` of its likeliest growth, in words."""

    side: str
    direction: str
    is_clear: bool


def answer_questions(summary: Mapping[str, Any], spread: Spread | None = None) -> list[tuple[str, str, str]]:
    """Return each question, its short answer and a sentence."""
    ahead = _forecast(summary)
    answers = {"How large?": _how_large(summary), "How fast?": _how_fast(summary)}
    answers["How large later, and how sure?" if ahead else "How sure?"] = _how_large_later(summary, ahead)
    if ahead and "intervals" in summary and (chance := pending_chance(ahead)) is not None:
        answers["Will it progress?"] = _progression(summary, ahead, chance)
    answers["Where next?"] = _where_next(summary, spread)
    return [(question, *answer) for question, answer in answers.items()]


def _volume(summary: Mapping[str, Any], value: float) -> str:
    return f"{format_number(value)} {unit_of(summary)}"


def _forecast(summary: Mapping[str, Any]) -> Mapping[str, Any] | None:
    last = summary["volumes"][-1]
    return last if last["day"] > summary["scans"][-1]["day"] else None


def _how_large(summary: Mapping[str, Any]) -> tuple[str, str]:
    scan = summary["scans"][-1]
    sentence = f"That much is visible on the last scan, of {name_day(summary, scan['day'])}."
    now: Mapping[str, Any] = next((row for row in summary["volumes"] if row["day"] == scan["day"]), {})
    if "margin" in now:
        sentence += f" Unseen tumour cells reach into {_volume(summary, now['margin'] - now['visible'])} more."
    return _volume(summary, scan["observed_volume"]), sentence


def _how_fast(summary: Mapping[str, Any]) -> tuple[str, str]:
    speeds = summary.get("speeds", {})
    if not (speed := speeds.get("radial_speed") or summary["front"].get("front_speed")):
        return "Not known", "One scan cannot show how fast the tumour grows."
    value = f"{speed['value']:.1f} mm a year"
    sentence = "Without treatment, its radius grows" if "radial_speed" in speeds else "Its edge advances"
    interval = " (90%: {} to {})".format(*map(format_number, speed["interval"])) if "interval" in speed else ""
    return value, f"{sentence} {value}{interval}."


def _how_large_later(summary: Mapping[str, Any], ahead: Mapping[str, Any] | None) -> tuple[str, str]:
    if not summary["converged"]:
        return "Not at all sure", "The fit did not converge."
    doubt = "This is a simulation with given rates, and has no uncertainty." * ("intervals" not in summary)
    if not ahead:
        if doubt:
            return "Not known", doubt
        return "No forecast", "No later day was forecast. What lies beyond the outline is a model's estimate."
    volume, sentence = _volume(summary, ahead["visible"]), f"Expect that much on {name_day(summary, ahead['day'])}."
    if "visible_low" not in ahead:
        return volume, f"{sentence} {doubt}".strip()
    promise = "9 scans in 10 should fall" if "course" in summary else "if the rates stay constant, 9 in 10 would lie"
    band = f"{format_number(ahead['visible_low'])} to {format_number(ahead['visible_high'])}"
    return f"{volume} ({band})", f"{sentence} In brackets is the 90% band: {promise} within it."


def _progression(summary: Mapping[str, Any], ahead: Mapping[str, Any], chance: float) -> tuple[str, str]:
    again = "chance_of_further_progression" in ahead
    sentence = (
        f"That is the chance that a scan shows {'further ' * again}progression by {name_day(summary, ahead['day'])}."
    )
    sentences = ["It has progressed already."] * again + [sentence, *explain_chance(summary, ahead)]
    return format_chance(chance), " ".join(sentences)


def _where_next(summary: Mapping[str, Any], spread: Spread | None) -> tuple[str, str]:
    if "margins" not in summary:
        return "No map", "Sizes alone do not say where the tumour lies. Add a scan with an outline."
    answer, sentence = "Next to its outline", "New tumour is likeliest next to the outline"
    if spread:
        answer = ", ".join(part for part in (spread.side, spread.direction) if part).capitalize()
        sentence += f", and {'most' if spread.is_clear else 'a little more'} so {spread.direction}"
    sentence += "."
    if halving := summary["margins"].get("halving_distance"):
        sentence += f" Beyond the outline, the cells halve about every {halving:.1f} mm."
        if summary.get("length_from_prior", 0) > MOSTLY_PRIOR:
            sentence += " That distance is mostly assumed, as these scans do not show it."
    return answer, sentence
