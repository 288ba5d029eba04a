"""Do the 90% intervals and bands hold the truth? Fit irregular tumours that the model did not grow.

Each starts from a lobed outline, at a random place, age, speed and infiltration length, on a finer grid, in tissue
whose proliferation and diffusivity vary from place to place. A third are seen as one drawn outline a date, a third
as two, and a third as noisy concentrations. With --away, the length, the patchiness and the patches' size each lie
well to one side or the other of what the fit assumes.
"""

import argparse
import itertools
import json
from dataclasses import replace
from typing import Any

import nibabel.processing
import numpy as np

import feglio
import targets
from feglio.images.imaging.log import Log
from feglio.images.imaging.tissue import read_atlas
from feglio.pde.model.treatment import Treatment
from feglio.synthetic.patients import irradiation
from feglio.synthetic.phantom import Phantom, Tumour

KINDS = ("one level", "two levels", "concentrations")
LEVELS = {"one level": {2: 0.16}, "two levels": {2: 0.16, 3: 0.6}}
CHANCES = (0, 0.05, 0.3, 0.7, 0.95, 1.001)  # the edges of the classes in which the probability maps are judged
TITLES = {
    "proliferation": "rho",
    "white_diffusivity": "k_w",
    "visible": "visible volume",
    "core": "inner volume",
    "margin": "volume down to 1%",
}


AWAY = {"length": ((0.8, 1.1), (4.0, 5.0)), "patchiness": ((0.02, 0.06), (0.35, 0.45)), "size": ((2.5, 3.5), (11, 14))}


def list_places() -> Any:
    """Return the atlas's points of deep white matter in mm, one a row."""
    white = read_atlas(Log()).white
    places = np.argwhere(white.values > 0.9) @ white.grid.affine[:3, :3].T + white.grid.affine[:3, 3]
    return places[(places[:, 2] > 0) & (places[:, 2] < 45)]


def random_tumour(random: np.random.Generator, places: Any, away: bool) -> tuple[Tumour, int]:
    """From slow and diffuse to fast and compact, with the days between its scans, which follow its rate."""
    proliferation, length = np.exp(random.uniform(np.log([0.003, 1.1]), np.log([0.04, 3.6])))
    age, span = random.uniform([1.0, 1.0], [3.0, 1.8]) / proliferation
    centre = random.choice(places)
    tumour = Tumour(
        [centre],
        {"proliferation": proliferation, "white_diffusivity": proliferation * length**2},
        age=age,
        radius=random.uniform(9, 16),
        patchiness=random.uniform(0.1, 0.3),
        unevenness=random.uniform(0.1, 0.4),
        seed=int(random.integers(2**31)),
    )
    if away:
        length, patchiness, size = (random.uniform(*sides[random.integers(2)]) for sides in AWAY.values())
        rates = tumour.rates | {"white_diffusivity": proliferation * length**2}
        tumour = replace(tumour, rates=rates, patchiness=patchiness, patch_size=size)
    return tumour, round(span)


def random_target(random: np.random.Generator, places: Any, options: argparse.Namespace) -> tuple[targets.Target, Any]:
    """With the tables of its treatment: 30 Gy just after the second of three scans, whose effect varies tenfold."""
    tumour, span = random_tumour(random, places, options.away)
    shape, voxel = ((48, 48, 1), 2.0) if options.small else ((72,) * 3, 1.5) if options.solid else ((128, 128, 1), 1.0)
    phantom = Phantom.around(tumour.foci[0], shape, voxel)
    if not options.treated:
        return targets.Target.grown(phantom, tumour, [0, span, 2 * span]), {}
    sensitivity, clearance = np.exp(random.uniform(np.log([0.01, 0.3 * span]), np.log([0.1, 3 * span])))
    tumour = replace(tumour, rates=tumour.rates | {"radiosensitivity": sensitivity, "clearance_time": clearance})
    course = {"day": span + 1, "fractions": 10, "total_dose": 30}
    target = targets.Target.grown(
        phantom, tumour, [0, span, 2 * span, 3 * span], treatment=Treatment((irradiation(course),))
    )
    return target, {"radiotherapy": [course]}


def on_the_truths_grid(result: feglio.Result, name: str, target: targets.Target) -> Any:
    """Return one of the result's maps, whose own grid may have been extended."""
    return nibabel.processing.resample_from_to(result.image(name), target.truth[0], order=0).get_fdata()


def held_by_the_target(result: feglio.Result, target: targets.Target) -> list[float]:
    """The share of the true invisible cells that the 95% target holds, and the least share that was expected."""
    margins = result.summary["margins"]
    true = target.truth[margins["day"]].get_fdata()
    inside = on_the_truths_grid(result, "target_coverage", target) > 0
    unseen = true * (true < result.summary["scans"][-1]["outlines"][0]["level"])
    return [unseen[inside].sum() / unseen.sum(), margins["targets"]["coverage"]["coverage_low"]]


def trial(number: int, places: Any, options: argparse.Namespace) -> dict[str, Any]:
    """For each interval, its ends over the truth; and the voxels in each class of chance, with those truly over 1%."""
    random = np.random.default_rng(number)
    kind = KINDS[number % len(KINDS)]
    target, treatment = random_target(random, places, options)
    if kind == "concentrations":
        scans = target.concentrations(random.uniform(0.1, 0.3), random.uniform(0.02, 0.1), number)
    else:
        scans = target.drawn(LEVELS[kind], random.uniform(0.4, 1.5), random.uniform(3, 7), number)
    result = feglio.fit(target.case(scans, list(target.rates), model={"population": options.population}) | treatment)
    ends = {name: np.divide(pair, target.rates[name]).tolist() for name, pair in result.intervals.items()}
    day, row = result.days[-1], result.summary["volumes"][-1]
    true = target.truth[day].get_fdata()
    voxel = target.truth[day].header.get_zooms()[0].item()
    unit = voxel**2 if true.shape[2] == 1 else voxel**3 / 1000
    for name, level in {
        "visible": result.summary["scans"][-1]["outlines"][0]["level"],
        "core": 0.6,
        "margin": 0.01,
    }.items():
        if name in row:
            volume = max((true >= level).sum(), 1) * unit  # none counts as one voxel, here and in the band
            ends[name] = [max(row[f"{name}_{end}"], unit) / volume for end in ("low", "high")]
    classes = {}
    for name, level in (("probability", 0.01), ("chance_visible", result.summary["scans"][-1]["outlines"][0]["level"])):
        chance = on_the_truths_grid(result, f"{name}_day{day}", target)
        near = (chance > 0.001) & (chance < 0.999)
        classes[name] = [
            np.histogram(chance[near], CHANCES, weights=weights[near] * 1.0)[0].tolist()
            for weights in (near, chance, true > level)
        ]
    outcome = {"kind": kind, "converged": result.converged, "ends": ends, "classes": classes}
    outcome["held"] = held_by_the_target(result, target)
    print(number, result.summary["origin"], result.summary["failure"], json.dumps(outcome), flush=True)
    return outcome


def cell(ends: Any) -> str:
    if not len(ends):
        return ""
    low, high = np.array(ends).T
    return f"{np.mean((low <= 1) & (high >= 1)):.0%}, x{np.median(high / low):.2f}"


def tables(trials: list[dict[str, Any]]) -> str:
    rows = []
    for kind in (*dict.fromkeys(outcome["kind"] for outcome in trials), "all"):
        chosen = [outcome for outcome in trials if kind in (outcome["kind"], "all")]
        cells = (cell([each["ends"][name] for each in chosen if name in each["ends"]]) for name in TITLES)
        held, least = np.transpose([each["held"] for each in chosen])
        targeted = [f"{np.median(held):.0%}, {held.min():.0%}", f"{np.mean(held >= least):.0%}"]
        rows.append([kind, len(chosen), *cells, *targeted])
    text = "Each cell: the share of intervals that hold the truth, and the median ratio of their ends.\n\n"
    text += targets.table(
        ["scans", "tumours", *TITLES.values(), "in the 95% target: median, worst", "over its least"], rows
    )
    titles = [f"{low:.0%} to {high:.0%}" for low, high in itertools.pairwise(CHANCES)]
    for kind in ("probability", "chance_visible"):
        voxels, promised, found = np.sum([outcome["classes"][kind] for outcome in trials], axis=0)
        shares = [
            [name, *(f"{share:.0%}" for share in part / np.maximum(voxels, 1))]
            for name, part in (("promised", promised), ("found", found))
        ]
        text += "\n" + targets.table([f"{kind} on the forecast day", *titles], shares)
    return text + f"\n{sum(outcome['converged'] for outcome in trials)} of {len(trials)} fits converged.\n"


def main() -> None:
    parser = targets.parser(__doc__, "calibration", targets=False)
    parser.add_argument("--tumours", type=int, default=120)
    parser.add_argument("--first", type=int, default=0, help="the number of the first tumour, which seeds it")
    parser.add_argument("--solid", action="store_true", help="in three dimensions on voxels of 1.5 mm, not in slices")
    parser.add_argument("--away", action="store_true", help="far from the priors")
    parser.add_argument("--treated", action="store_true", help="with a third scan, after radiotherapy")
    parser.add_argument("--population", help='such as "none", for the bands of the growth model alone')
    options = parser.parse_args()
    places = list_places()
    numbers = range(options.first, options.first + (2 if options.small else options.tumours))
    targets.report(options.out / "calibration.md", tables([trial(number, places, options) for number in numbers]))


if __name__ == "__main__":
    main()
