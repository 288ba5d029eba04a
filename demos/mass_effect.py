"""Test the mechanics against a ball's exact solution and a fitted skull, and on made-up heads of known pressure."""

import itertools
from typing import Any

import nibabel as nib
import numpy as np
import scipy.ndimage

import feglio
import targets
from feglio.arrays import block_mean
from feglio.images.imaging.tissue import atlas_file
from feglio.pde.discretisation.fem.elasticity import Elasticity
from feglio.pde.discretisation.fem.forms import cell_centres, mesh
from feglio.pde.mechanics.cranium import FLUID, TISSUE, lame_moduli
from feglio.runtime.petsc import MPI

BALL, SKULL, BEYOND = 20.0, 60.0, 80.0  # mm
# A tumour's centre and radius in mm, its pressure in kPa, and the mm by which the ventricles' walls lie farther out.
HEADS = [
    ((38, -5, 22), 28, 3.0, 0),
    ((38, -5, 22), 28, 3.0, 4),
    ((-36, 15, 15), 26, 5.0, 2),
    ((-34, -45, 25), 28, 1.5, -1),
    ((38, -5, 22), 28, 0.0, 4),
    ((-36, 15, 15), 26, 0.0, -1),
    ((40, 10, 35), 9, 3.0, 0),
]


def ball(cells: int, spring: float | None = None) -> tuple[np.ndarray, np.ndarray]:
    """Return the radii of the nodes within the skull, and their outward displacement by 1 kPa in a ball.

    Concentric cubes of cells are blown up into spheres, so the mesh fits both surfaces. With no `spring`, the skull is
    a Dirichlet condition.
    """
    domain = mesh.create_box(MPI.COMM_SELF, [[-BEYOND] * 3, [BEYOND] * 3], [cells] * 3, mesh.CellType.hexahedron)
    shells, points = np.abs(cell_centres(domain)).max(axis=1), domain.geometry.x
    points *= (np.abs(points).max(axis=1) / np.maximum(np.linalg.norm(points, axis=1), 1e-9))[:, None]
    lame, shear = (np.full(shells.size, each) for each in lame_moduli(*TISSUE))
    solver = Elasticity(domain, lame, shear, (spring or 0) * (shells > SKULL))
    solver.ksp.setTolerances(rtol=1e-10)
    nodes, load = solver.space.tabulate_dof_coordinates(), solver.load(shells < BALL)
    radii = np.linalg.norm(nodes, axis=1)
    if spring is None:
        solver.matrix.zeroRowsColumns(np.flatnonzero(np.repeat(radii > SKULL - 1e-6, 3)).astype(np.int32))
    outward = (solver.solve(load).x.array.reshape(-1, 3) * nodes).sum(axis=1) / np.maximum(radii, 1e-9)
    return radii[radii < SKULL], outward[radii < SKULL]


def exact(radii: np.ndarray) -> np.ndarray:
    """Lame's solution: (lambda + 2 mu) div u is the pressure, less the constant that holds the skull still."""
    lame, shear = lame_moduli(*TISSUE)
    free = np.minimum(radii, BALL**3 / np.maximum(radii, 1e-9) ** 2)
    return (free - radii * (BALL / SKULL) ** 3) / (3 * (lame + 2 * shear))


def convergence(sizes: list[int]) -> list[float]:
    return [feglio.relative_error(found, exact(radii)) for radii, found in map(ball, sizes)]


def penalties(springs: list[float]) -> list[float]:
    fitted = ball(8)[1]
    return [feglio.relative_error(ball(8, spring)[1], fitted) for spring in springs]


def made_up_head(centre: Any, radius: float, pressure: float, wider: float, width: int = 4) -> dict[str, Any]:
    """Return the scan of a head that linear tetrahedra have pushed, with no flow, with noise and a bias field."""
    images = [nib.load(atlas_file(kind).image) for kind in ("t1", "wm", "gm")]
    t1, white, grey = (each.get_fdata(dtype=np.float32) / np.max(each.dataobj) for each in images)
    affine = images[0].affine @ nib.affines.from_matvec(2 * np.eye(3), [0.5] * 3)
    t1, tissue = block_mean(t1, (2, 2, 2)), block_mean(white + grey, (2, 2, 2)).clip(0, 1)
    skull = scipy.ndimage.binary_fill_holes(scipy.ndimage.binary_closing(t1 > 0.1, iterations=3))
    world = np.moveaxis(nib.affines.apply_affine(affine, np.moveaxis(np.indices(t1.shape), 0, -1)), -1, 0)
    central = (abs(world[0]) < 34) & (world[1] > -55) & (world[1] < 35) & (world[2] > 6) & (world[2] < 36)
    gap = scipy.ndimage.distance_transform_edt(~(central & (tissue < 0.3)), 2)
    fluid = np.clip((wider - gap) / 2 + 1, 0, 1) * (wider > 0)
    filled = np.clip(-wider / 2, 0, 1) * central * (1 - tissue)
    t1, tissue = t1 * (1 - fluid) + 0.25 * fluid + 0.45 * filled, tissue * (1 - fluid) + filled
    tumour = np.linalg.norm(world - np.reshape(centre, (3, 1, 1, 1)), axis=0) < radius
    tumour &= skull

    low, high = (end(world[:, skull], axis=1) + side * 2 * width for end, side in ((np.min, -1), (np.max, 1)))
    cells = np.ceil((high - low) / width).astype(int)
    domain = mesh.create_box(MPI.COMM_SELF, [low, low + width * cells], cells.tolist())
    at = nib.affines.apply_affine(np.linalg.inv(affine), cell_centres(domain)).T
    solid, inside, load = (
        scipy.ndimage.map_coordinates(each.astype(float), at, order=1)
        for each in (np.maximum(tissue, tumour), skull, tumour)
    )
    lame, shear = (solid * a + (1 - solid) * b for a, b in zip(lame_moduli(*TISSUE), lame_moduli(*FLUID)))
    solver, field = Elasticity(domain, lame, shear, 100.0 * (inside < 0.01)), np.zeros((*(cells + 1), 3))
    nodes = np.rint((solver.space.tabulate_dof_coordinates() - low) / width).astype(int)
    field[tuple(nodes.T)] = solver.solve(solver.load(pressure * load)).x.array.reshape(-1, 3)
    solver.close()
    index = (world - low[:, None, None, None]) / width
    moved = np.array([scipy.ndimage.map_coordinates(field[..., n], index, order=1) for n in range(3)])
    t1 = np.where(tumour, 0.5, scipy.ndimage.map_coordinates(t1, np.indices(t1.shape) - moved / 2, order=1))
    t1 = t1 * (1 + world[0] / 400 + world[2] / 500) + 0.03 * skull * np.random.default_rng(0).standard_normal(t1.shape)
    segmentation, image = (
        nib.Nifti1Image(tumour.astype(np.uint8), affine),
        nib.Nifti1Image(t1.astype(np.float32), affine),
    )
    return {"day": 0, "segmentation": segmentation, "threshold": 0.16, "image": image}


def case_of(scan: dict[str, Any], **tables: Any) -> dict[str, Any]:
    return {"anatomy": {"atlas": "icbm152"}, "scan": [scan], "mass_effect": {}} | tables


def orders(errors: list[float], ratios: list[float]) -> str:
    pairs = zip(itertools.pairwise(errors), itertools.pairwise(ratios))
    return ", ".join(f"{np.log(a / b) / np.log(fine / coarse):.2f}" for (a, b), (coarse, fine) in pairs)


def main() -> None:
    options = targets.parser(__doc__, "mass_effect", targets=False).parse_args()
    sizes, springs = [8, 16] if options.small else [8, 16, 32, 48], [1.0, 10.0, 100.0]
    studies = {"cell width": (convergence(sizes), sizes), "spring": (penalties(springs), springs)}
    rows = [[name, orders(*study), f"{study[0][-1]:.1e}"] for name, study in studies.items()]
    text, rows = targets.table(["a ball, in the", "orders", "last error"], rows) + "\n", []
    for centre, radius, pressure, wider in HEADS[: 0 if options.small else None]:
        summary = feglio.fit(case_of(made_up_head(centre, radius, pressure, wider))).summary
        effect, (row,) = summary["mass_effect"], summary["volumes"]
        found = "{:.1f} ({:.1f} to {:.1f})".format(effect["pressure"], *effect["interval"])
        rows.append([f"{row['visible']:.0f}", f"{wider:+d}", pressure, found, f"{row['midline_shift']:.1f}"])
    titles = ["tumour, mL", "ventricles' walls, mm", "true kPa", "found", "midline shift, mm"]
    targets.report(options.out / "mass_effect.md", text + targets.table(titles, rows))


if __name__ == "__main__":
    main()
