"""Print and plot the observed orders of convergence. The tests assert them."""

import contextlib
import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from matplotlib.figure import Figure
from mpi4py import MPI

import feglio
import fitted_mesh
import targets
from feglio.arrays import Array
from feglio.pde.discretisation.fem.diffusion import FiniteElements
from feglio.pde.discretisation.protocol import Discretisation
from feglio.pde.discretisation.spectral.reference import PseudoSpectral
from feglio.pde.growth.controls import Controls
from feglio.pde.growth.timeline import Timeline
from feglio.pde.growth.trajectory import Trajectory
from feglio.pde.model import tensors
from feglio.pde.model.box import Box
from feglio.pde.model.medium import Medium
from feglio.pde.model.rates import WHITE, front_speed

TIGHT = 1e-11


@dataclass(frozen=True)
class Study:
    """Errors against a size that shrinks."""

    size: str
    sizes: Sequence[float]
    errors: Sequence[float]

    @property
    def orders(self) -> Array:
        return np.diff(np.log(self.errors)) / np.diff(np.log(self.sizes))


def diffusivity(x: Array) -> Array:
    """A full, variable tensor on the unit box, with no flux through its walls for a field that is even in them."""
    sines = np.sin(np.pi * x)
    cosines = np.cos(np.pi * x)
    matrices = 0.4 * sines[:, :, None] * sines[:, None, :]
    return matrices + np.eye(x.shape[1]) * (1 + 0.5 * np.roll(cosines, 1, axis=1))[:, None]


def manufactured(x: Array) -> Array:
    return np.exp(np.cos(np.pi * x).prod(axis=1)) / 3


def bump(x: Array) -> Array:
    return 0.8 * np.exp(3 * (np.cos(2 * np.pi * x) + 1).sum(axis=1) / -2)


def points(axes: Sequence[Array]) -> Array:
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))


def unit_box(method: str, cells: int, dimension: int) -> "contextlib.closing[Discretisation]":
    box = Box((0.0,) * dimension, (1 / cells,) * dimension, (cells,) * dimension)
    term = tensors.pack(diffusivity(points(box.centres()))).reshape(-1, *box.shape)
    medium = Medium(box, np.ones(box.shape), {WHITE: term}, 1.0)
    if method == "spectral":
        return contextlib.closing(PseudoSpectral(medium, TIGHT))
    return contextlib.closing(FiniteElements(medium, MPI.COMM_SELF, tolerance=TIGHT))


def grown(space: Discretisation, steps: int) -> Array:
    return space.means(
        Trajectory(Timeline(space, [steps]), Controls(bump(points(space.axes)), np.array([[2, 0.01]]))).states[0]
    )


def distance(found: Array, true: Array) -> float:
    return float(np.linalg.norm(found - true) / np.linalg.norm(true))


def in_time(method: str = "fem") -> Study:
    with unit_box(method, 16, 2) as space:
        reference, counts = grown(space, 256), (4, 8, 16, 32)
        return Study("time step", [1 / n for n in counts], [distance(grown(space, n), reference) for n in counts])


def in_space(method: str, dimension: int, counts: Sequence[int]) -> Study:
    """The source -div(K grad c) holds the manufactured c still, so all that moves it is the error in space."""
    units = np.eye(dimension)

    def flux(x: Array, axis: int) -> Array:
        gradient = np.stack([manufactured(x + 1e-30j * unit).imag * 1e30 for unit in units], axis=1)
        return (diffusivity(x)[:, axis] * gradient).sum(axis=1)

    errors = []
    for cells in counts:
        with unit_box(method, cells, dimension) as space:
            x, quarter = points(space.axes), 0.002
            differences = itertools.product(enumerate(units), ((-2, 1), (-1, -8), (1, 8), (2, -1)))
            divergence = (
                sum(weight * flux(x + 1e-3 * n * unit, axis) for (axis, unit), (n, weight) in differences) / 12e-3
            )
            step = space.half_step(np.array([quarter]))
            state = manufactured(x)
            for _ in range(10):
                state = state - 2 * step.change(state, quarter * space.mass * divergence)
            errors.append(distance(state, manufactured(x)))
    return Study("cell width", [1 / n for n in counts], errors)


def toward_spectral(dimension: int, counts: Sequence[int]) -> Study:
    errors = []
    for cells in counts:
        with unit_box("fem", cells, dimension) as elements, unit_box("spectral", cells, dimension) as reference:
            errors.append(distance(grown(elements, 4), grown(reference, 4)))
    return Study("cell width", [1 / n for n in counts], errors)


def front(axis: int) -> Study:
    """A plane front along the fibres (axis 0) or across them. Its speed lags 2 sqrt(rho k) by 3 / (4 rho t)."""
    diffusivities, times = np.array([4.0, 1.0]), np.array([7.0, 14, 28, 56])  # for rho = 1
    shape = tuple(2600 if other == axis else 2 for other in range(2))
    box = Box((0.0, 0.0), tuple(0.05 * diffusivities**0.5), shape)
    term = np.multiply.outer(tensors.pack(np.diag(diffusivities)), np.ones(shape))
    with contextlib.closing(
        FiniteElements(Medium(box, np.ones(shape), {WHITE: term}, 1.0), MPI.COMM_SELF, tolerance=1e-5)
    ) as space:
        x = points(space.axes)[:, axis]
        spans = np.diff(times, prepend=0)
        controls = Controls(np.exp(-np.minimum(x**2 / diffusivities[axis], 700)), np.outer(spans, [1, 1]))
        states = Trajectory(Timeline(space, (10 * spans).astype(int).tolist()), controls).states
        positions = [space.means(state).mean() * box.bounds()[1][axis] for state in states]
    lags = 1 - np.diff(positions) / np.diff(times) / front_speed(1, diffusivities[axis])
    return Study("1 / (rho t)", (np.log(2) / np.diff(times)).tolist(), lags.tolist())


def in_penalty(name: str) -> Study:
    true, penalties = fitted_mesh.grown(f"{name}_brain"), (1e-2, 1e-3, 1e-4, 1e-5)
    boxes = (fitted_mesh.grown(f"{name}_box", penalty) for penalty in penalties)
    errors = [distance(np.array([box[node] for node in true]), np.array([*true.values()])) for box in boxes]
    return Study("penalty", penalties, errors)


def in_degree(degree: int, counts: Sequence[int]) -> Study:
    """Grow a tumour on triangles under a variable tensor, and take its L2 distance from one of degree 4."""
    import ufl
    from dolfinx import fem, mesh

    errors = []
    for cells in counts:
        domain = mesh.create_unit_square(MPI.COMM_SELF, cells, cells)
        x = ufl.SpatialCoordinate(domain)
        sines = ufl.as_vector([ufl.sin(np.pi * each) for each in x])
        tensor = 0.05 * (ufl.Identity(2) * (1 + 0.5 * ufl.cos(np.pi * x[0])) + 0.4 * ufl.outer(sines, sines))
        found, true = (
            feglio.FiniteElementModel(
                fem.functionspace(domain, ("Lagrange", each)), tensor, 1 + x[1], petsc_options={"ksp_rtol": TIGHT}
            ).grow(lambda points: manufactured(points[:2].T), [0.2], 0.005)[0]
            for each in (degree, 4)
        )
        errors.append(fem.assemble_scalar(fem.form((found - true) ** 2 * ufl.dx)) ** 0.5)
    return Study("cell width", [1 / n for n in counts], errors)


STUDIES: dict[str, Callable[[], Study]] = {
    "time, finite elements": in_time,
    "time, spectral": lambda: in_time("spectral"),
    "space, finite elements, 2D": lambda: in_space("fem", 2, (8, 16, 32, 64)),
    "space, finite elements, 3D": lambda: in_space("fem", 3, (6, 12, 24)),
    "space, spectral, 2D": lambda: in_space("spectral", 2, (4, 6, 8, 10)),
    "space, spectral, 3D": lambda: in_space("spectral", 3, (4, 6, 8, 10)),
    "elements toward spectral, 2D": lambda: toward_spectral(2, (16, 32, 64)),
    "elements toward spectral, 3D": lambda: toward_spectral(3, (12, 16, 24)),
    "space, triangles of degree 1": lambda: in_degree(1, (8, 16, 32)),
    "space, triangles of degree 2": lambda: in_degree(2, (6, 12, 24)),
    "front speed along fibres": lambda: front(0),
    "front speed across fibres": lambda: front(1),
    "penalty, 2D": lambda: in_penalty("slice"),
    "penalty, 3D": lambda: in_penalty("block"),
}


def main() -> None:
    options = targets.parser(__doc__, "convergence", targets=False).parse_args()
    figure, rows = Figure((14, 12), layout="constrained"), []
    for axes, (name, run) in zip(figure.subplots(4, 4).flat, list(STUDIES.items())[: 3 if options.small else None]):
        study = run()
        axes.loglog(study.sizes, study.errors, "o-")
        axes.set(title=f"{name}: order {study.orders[-1]:.2f}", xlabel=study.size, ylabel="relative error")
        rows.append([name, study.size, ", ".join(f"{order:.2f}" for order in study.orders), f"{study.errors[-1]:.1e}"])
    targets.report(options.out / "convergence.md", targets.table(["study", "in", "orders", "last error"], rows))
    figure.savefig(options.out / "convergence.png")


if __name__ == "__main__":
    main()
