"""Write the benchmark's cases. It runs apart, as a child process would inherit its peak memory."""

import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1] / "demos"))

import numpy as np

import targets
from feglio.synthetic.phantom import Phantom, Tumour

HEAD_CENTRE = (0, -18, 8)


def monofocal(target: targets.Target, folder: Path) -> None:
    fit = target.case(target.concentrations(), ["fibre_diffusivity"])
    targets.write_case(target.case(target.start()), folder / "forward")
    targets.write_case(fit, folder / "fit")
    targets.write_case(
        fit | {"fit": fit["fit"] | {"formulation": "paper"}, "mesh": {"method": "spectral"}}, folder / "spectral"
    )


def head(folder: Path, small: bool) -> None:
    """A tumour whose second outline holds about 50 mL, in images of BraTS's size, with every rate unknown."""
    voxel = 5 if small else 1
    phantom = Phantom.around(HEAD_CENTRE, [n // voxel for n in (240, 240, 155)], voxel)
    middle = np.linalg.solve(phantom.grid.affine, [*targets.CENTRE, 1])[:3].astype(int)
    window = tuple(slice(at - 42 // voxel, at + 42 // voxel) for at in middle)
    tumour = Tumour([targets.CENTRE], age=1080)
    grown = phantom.grow(tumour, (0, 270), phantom.grid.part(window))
    truth = {day: phantom.grid.image(image.get_fdata(dtype=np.float32), window) for day, image in grown.items()}
    target = targets.Target(phantom.images(), truth, tumour.rates, tumour.weighting)
    for kind, scans in (("outlines", target.outlines()), ("concentrations", target.concentrations(0.16))):
        targets.write_case(target.case(scans, targets.RATES, forecast={"days": [540]}), folder / f"head-{kind}")


def cubes(folder: Path, small: bool) -> None:
    """One tumour on two cubes of brain, each meshed whole."""
    for name, side in (("cube", 12 if small else 64), ("cube-tenfold", 26 if small else 138)):
        phantom = Phantom.around((0, -18, 14), (side,) * 3)
        start = 0.9 * np.exp(-np.square(np.indices((side,) * 3) - 0.6 * side).sum(axis=0) / 72)
        target = targets.Target(phantom.images(), {0: phantom.grid.image(start)}, Tumour([]).rates, "fa")
        mesh = {"box": phantom.grid.corners()[[0, -1]].tolist(), "time_step": 42}
        targets.write_case(target.case(target.start(), mesh=mesh, forecast={"days": [840]}), folder / name)


def main() -> None:
    parser = targets.parser(__doc__, "benchmarks")
    parser.add_argument("cases", choices=["monofocal", "head", "cubes"])
    options = parser.parse_args()
    if options.cases == "monofocal":
        monofocal(targets.target("monofocal", options), options.out)
    else:
        {"head": head, "cubes": cubes}[options.cases](options.out, options.small)


if __name__ == "__main__":
    main()
