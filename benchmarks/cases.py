"""Write the benchmark's cases. It runs apart, as a child process would inherit its peak memory."""

import json
import sys
import tomllib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

sys.path.insert(0, str(Path(__file__).parents[1] / "demos"))

import nibabel as nib
import numpy as np
import scipy.ndimage
import tomli_w

import targets
from feglio.cases.case.reading import read_case
from feglio.cases.case.treatments import KINDS
from feglio.pde.model.treatment import Treatment
from feglio.synthetic.course import MadeUpCourse, write_cohort
from feglio.synthetic.patients import PATIENTS, irradiation
from feglio.synthetic.phantom import Phantom, Tumour
from feglio.synthetic.scanner import outline_scan

HEAD_CENTRE = (0, -18, 8)
# In the white matter: frontal, parietal, temporal, occipital, and beside the corpus callosum.
PLACES = ((24, 30, 16), (27, -48, 34), (42, -22, -10), (28, -72, 6), (16, -8, 34))


def untuned(tumour: Tumour, seed: int) -> Tumour:
    """Return a tumour that nothing was tuned on: in either hemisphere, moved by up to 8 mm, and with other lobes."""
    random = np.random.default_rng(seed)
    centre = np.add(targets.CENTRE, random.uniform(-8, 8, 3)) * [random.choice([-1, 1]), 1, 1]
    return replace(tumour, foci=[tuple(centre.round().tolist())], seed=seed)


def regrown_monofocal(seed: int, small: bool) -> targets.Target:
    tumour = untuned(targets.TUMOURS["monofocal"], seed)
    side, voxel = (20, 2.5) if small else (64, 1.0)
    return targets.Target.grown(Phantom.around(tumour.foci[0], (side,) * 3, voxel), tumour)


def places(folder: Path, seed: int, small: bool) -> None:
    """The fit of k_f, for a tumour in each of five places, each with its own side, size, fibres and noise."""
    random, (side, voxel) = np.random.default_rng(seed), (20, 2.5) if small else (64, 1.0)
    for number, place in enumerate(PLACES[: 2 if small else None]):
        like = targets.TUMOURS["principal" if number % 2 else "monofocal"]
        centre = (np.add(place, random.uniform(-3, 3, 3)) * [random.choice([-1, 1]), 1, 1]).round().tolist()
        rates = like.rates | {"fibre_diffusivity": like.rates["fibre_diffusivity"] * 1.5 ** random.uniform(-1, 1)}
        # A narrower seed is older, and leaves the fit a longer valley.
        width = random.uniform(2, 5)
        tumour = replace(like, foci=[centre], rates=rates, width=width, age=1060 - 180 * width)
        target = targets.Target.grown(Phantom.around(centre, (side,) * 3, voxel), tumour)
        case = target.case(target.concentrations(seed=seed + number), ["fibre_diffusivity"])
        targets.write_case(case, folder / f"place-{number}")


def monofocal(target: targets.Target, folder: Path) -> None:
    fit = target.case(target.concentrations(), ["fibre_diffusivity"])
    targets.write_case(target.case(target.start()), folder / "forward")
    targets.write_case(fit, folder / "fit")
    targets.write_case(target.case(target.concentrations(), targets.RATES[:2]), folder / "fit-rates")
    targets.write_case(
        fit | {"fit": fit["fit"] | {"formulation": "paper"}, "mesh": {"method": "spectral"}}, folder / "spectral"
    )


def in_a_head(tumour: Tumour, days: Sequence[float], small: bool, treatment: Treatment | None = None) -> targets.Target:
    """In images of BraTS's size."""
    voxel = 5 if small else 1
    phantom = Phantom.around(HEAD_CENTRE, [n // voxel for n in (240, 240, 155)], voxel)
    middle = np.linalg.solve(phantom.grid.affine, [*tumour.foci[0], 1])[:3].astype(int)
    window = tuple(slice(at - 42 // voxel, at + 42 // voxel) for at in middle)
    grown = phantom.grow(tumour, days, phantom.grid.part(window), treatment)
    truth = {day: phantom.grid.image(image.get_fdata(dtype=np.float32), window) for day, image in grown.items()}
    return targets.Target(phantom.images(), truth, tumour.rates, tumour.weighting)


def irregular(small: bool, seed: int) -> Iterator[tuple[str, dict[str, Any]]]:
    """Yield a lobed tumour with uneven rates: two scans, the second alone, and two courses of treatment."""
    tumour = untuned(replace(PATIENTS["treated"].tumour, radius=17), seed)
    course = {"day": 290, "fractions": 28, "total_dose": 50.4}
    target = in_a_head(tumour, (0, 270, 480, 750, 1100), small, Treatment((irradiation(course),)))
    scans = [outline_scan(image, day, {2: 0.16}) for day, image in target.truth.items()]
    anatomy = {"anatomy": target.case(scans)["anatomy"]}
    yield "lobed", anatomy | {"scan": scans[:2], "forecast": {"days": [540]}}
    yield "lobed-alone", anatomy | {"scan": scans[1:2]}
    yield "lobed-irradiated", anatomy | {"scan": scans[:4], "radiotherapy": [course], "forecast": {"days": [1100]}}
    # Only its time counts, so the same outlines serve: less a cavity, and with a drug as the cause of their response.
    first = scans[0]["segmentation"]
    behind = np.arange(first.shape[1])[:, None] < np.linalg.solve(first.affine, [*tumour.foci[0], 1])[1]
    cavity = (np.asarray(first.dataobj) > 0) & behind

    def resected(scan: dict[str, Any]) -> dict[str, Any]:
        labels = np.where(cavity, 4, np.asarray(scan["segmentation"].dataobj)).astype(np.uint8)
        return scan | {"segmentation": nib.Nifti1Image(labels, first.affine), "levels": {2: 0.16, 4: "cavity"}}

    drug = {"day": 290, "cycles": 6, "cycle_days": 28, "days_on": 5}
    treatment = {"surgery": [{"day": 30}], "chemotherapy": [drug], "forecast": {"days": [1400]}}
    yield "lobed-resected", anatomy | {"scan": [scans[0], *map(resected, scans[1:])]} | treatment


def large(folder: Path, small: bool) -> None:
    """Write a simulation and a fit of two outlines on 256^3 cells of half a millimetre."""
    anatomy, scan = of_any_size(small)
    mesh = {"box": np.add([[-64] * 3, [64] * 3], (0, -18, 14)).tolist(), "resolution": 5 if small else 0.5}
    tables = {"anatomy": {key: anatomy[key] for key in ("white_matter", "grey_matter")}, "mesh": mesh}
    scans, rates = [{"day": 0} | scan(30), {"day": 200} | scan(38)], {"proliferation": 0.01, "white_diffusivity": 0.02}
    targets.write_case(
        tables | {"scan": scans[:1], "model": rates, "forecast": {"days": [400]}}, folder / "large-forward"
    )
    targets.write_case(tables | {"scan": scans}, folder / "large-fit")


def from_series(folder: Path) -> Iterator[tuple[str, dict[str, Any]]]:
    """Each series, and the last scan alone of those without treatment."""
    for path in sorted(folder.absolute().glob("*/case.toml")):
        case = json.loads(json.dumps(read_case(path).model_dump(exclude_none=True), default=str))
        yield path.parent.name, case
        if not set(KINDS) & set(case):
            yield f"{path.parent.name}-alone", {"anatomy": case["anatomy"], "scan": case["scan"][-1:]}


def head(folder: Path, small: bool) -> None:
    """A round tumour whose second outline holds about 50 mL, with every rate unknown."""
    target = in_a_head(Tumour([targets.CENTRE], age=1080), (0, 270), small)
    for kind, scans in (("outlines", target.outlines()), ("concentrations", target.concentrations(0.16))):
        targets.write_case(target.case(scans, targets.RATES, forecast={"days": [540]}), folder / f"head-{kind}")


def mechanics(folder: Path, small: bool) -> None:
    """One scan of 92 mL with its MRI, on voxels of 1 mm, with and without mass effect."""
    from mass_effect import HEADS, made_up_head

    scan = made_up_head(*HEADS[0], width=6)
    for key, order in () if small else (("segmentation", 0), ("image", 1)):
        finer = scipy.ndimage.zoom(np.asarray(scan[key].dataobj), 2, order=order, mode="nearest", grid_mode=True)
        scan[key] = nib.Nifti1Image(finer, scan[key].affine @ nib.affines.from_matvec(np.eye(3) / 2, [-0.25] * 3))
    case = {"anatomy": {"atlas": "icbm152"}, "scan": [scan]}
    targets.write_case(case, folder / "mechanics-still")
    targets.write_case(case | {"mass_effect": {}}, folder / "mechanics-pushed")


def cubes(folder: Path, small: bool) -> None:
    """One tumour on two cubes of brain, each meshed whole."""
    for name, side in (("cube", 12 if small else 64), ("cube-tenfold", 26 if small else 138)):
        phantom = Phantom.around((0, -18, 14), (side,) * 3)
        start = 0.9 * np.exp(-np.square(np.indices((side,) * 3) - 0.6 * side).sum(axis=0) / 72)
        target = targets.Target(phantom.images(), {0: phantom.grid.image(start)}, Tumour([]).rates, "fa")
        mesh = {"box": phantom.grid.corners()[[0, -1]].tolist(), "time_step": 42}
        targets.write_case(target.case(target.start(), mesh=mesh, forecast={"days": [840]}), folder / name)


def of_any_size(small: bool) -> tuple[dict[str, Any], Callable[[float], dict[str, Any]]]:
    """An anatomy, and a function from a volume in mL to a scan of a lobed tumour that has it."""
    target = in_a_head(replace(PATIENTS["treated"].tumour, radius=20), (0,), small)
    image = target.truth[0]
    falling = np.sort(image.get_fdata(dtype=np.float32), axis=None)[::-1]

    def scan(volume: float) -> dict[str, Any]:
        level = falling[round(1000 * volume / np.prod(image.header.get_zooms()))]
        mask = nib.Nifti1Image((image.get_fdata(dtype=np.float32) > level).astype(np.uint8), image.affine)
        return {"segmentation": mask, "threshold": 0.16}

    return target.case([])["anatomy"], scan


def courses(folder: Path, small: bool) -> None:
    """Ten years through a drug and a regrowth, and one scan of a large tumour."""
    course, (anatomy, scan) = MadeUpCourse(), of_any_size(small)
    drug = {"day": course.treated, "cycles": 12, "cycle_days": 28, "days_on": 5}
    tables = {"chemotherapy": [drug], "forecast": {"days": [4000]}}
    sizes = [{"day": day, "volume": course.volume(day)} for day in range(0, 3650, 190)]
    targets.write_case(tables | {"scan": sizes}, folder / "course-sizes")
    outlines = [{"day": day} | scan(course.volume(day)) for day in range(0, 3650, 330)]
    targets.write_case(tables | {"scan": outlines, "anatomy": anatomy}, folder / "course-outlines")
    targets.write_case({"scan": [{"day": 0} | scan(200)], "anatomy": anatomy}, folder / "course-one-scan")


def tenfold(folder: Path, small: bool) -> None:
    """Three outlines of a growing tumour; the same on ten times the voxels; and ten times as many outlines."""
    anatomy, scan = of_any_size(small)

    def outlines(count: int) -> list[dict[str, Any]]:
        return [{"day": round(600 * share)} | scan(30 + 20 * share) for share in np.linspace(0, 1, count).tolist()]

    def finer(image: Any) -> Any:
        zoom = 10 ** (1 / 3)
        values = scipy.ndimage.zoom(np.asarray(image.dataobj), zoom, order=0, grid_mode=True, mode="nearest")
        widths = np.divide(image.shape, values.shape)
        return nib.Nifti1Image(values, image.affine @ nib.affines.from_matvec(np.diag(widths), (widths - 1) / 2))

    tables = {"anatomy": anatomy, "forecast": {"days": [900]}}
    targets.write_case(tables | {"scan": outlines(3)}, folder / "tenfold-none")
    targets.write_case(tables | {"scan": outlines(30)}, folder / "tenfold-scans")
    scans = [each | {"segmentation": finer(each["segmentation"])} for each in outlines(3)]
    targets.write_case(tables | {"scan": scans}, folder / "tenfold-voxels")


def cohorts(folder: Path, small: bool) -> None:
    """Two of sizes, and one whose patients all have the same two outlines."""
    for name, patients in (("few", 50), ("many", 500)):
        write_cohort(folder / f"cohort-{name}", patients // 25 if small else patients)
    anatomy, scan = of_any_size(small)
    outlines = [{"day": 0} | scan(30), {"day": 400} | scan(42)]
    case = tomllib.loads(
        targets.write_case({"anatomy": anatomy, "scan": outlines}, folder / "cohort-outlines").read_text()
    )
    rows = [
        f"{patient},{each['day']},{each['segmentation']},0.16"
        for patient in range(2 if small else 8)
        for each in case["scan"]
    ]
    (folder / "cohort-outlines" / "scans.csv").write_text("\n".join(["patient,day,segmentation,threshold", *rows]))
    tables = {"cohort": {"scans": "scans.csv"}, "anatomy": case["anatomy"], "forecast": {"days": [800]}}
    (folder / "cohort-outlines" / "cohort.toml").write_text(tomli_w.dumps(tables))
    for name, patients in (("two", 2), ("ten", 3 if small else 10)):
        (own := folder / f"cohort-{name}").mkdir(exist_ok=True)
        outline = (folder / "cohort-outlines" / case["scan"][0]["segmentation"]).absolute()
        rows = [f"{patient},0,{outline},0.16" for patient in range(patients)]
        (own / "scans.csv").write_text("\n".join(["patient,day,segmentation,threshold", *rows]))
        (own / "cohort.toml").write_text(
            tomli_w.dumps({"cohort": {"scans": "scans.csv"}, "anatomy": {"atlas": "icbm152"}})
        )


def main() -> None:
    parser = targets.parser(__doc__, "benchmarks")
    parser.add_argument(
        "cases",
        choices=[
            "monofocal",
            "places",
            "irregular",
            "head",
            "mechanics",
            "cubes",
            "courses",
            "tenfold",
            "cohorts",
            "large",
        ],
    )
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--series", type=Path)
    options = parser.parse_args()
    if options.cases == "monofocal":
        given = options.targets and targets.target("monofocal", options)
        monofocal(given or regrown_monofocal(options.seed, options.small), options.out)
    elif options.cases == "places":
        places(options.out, options.seed, options.small)
    elif options.cases == "irregular":
        cases = dict(from_series(options.series) if options.series else irregular(options.small, options.seed))
        for name, case in cases.items():
            targets.write_case(case, options.out / f"irregular-{name}")
        (options.out / "irregular.txt").write_text("".join(f"irregular-{name}\n" for name in cases))
    else:
        families = {
            "head": head,
            "mechanics": mechanics,
            "cubes": cubes,
            "courses": courses,
            "tenfold": tenfold,
            "cohorts": cohorts,
            "large": large,
        }
        families[options.cases](options.out, options.small)


if __name__ == "__main__":
    main()
