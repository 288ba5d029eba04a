"""A tumour on the tagged meshes of meshes/: in the penalised box, and on the brain alone with no penalty at all."""

from pathlib import Path
from typing import Any

from feglio import FiniteElementModel  # ahead of DOLFINx, since it starts PETSc and MPI

# isort: split
import basix.ufl
import meshio
import numpy as np
import ufl
from dolfinx import fem, mesh
from mpi4py import MPI

MESHES = Path(__file__).parents[1] / "meshes"
GREY, WHITE, FICTITIOUS = 1, 2, 3
DAYS, STEPS, PROLIFERATION = 400, 8, 0.005
DIFFUSIVITIES = {GREY: 0.01, WHITE: 0.05, FICTITIOUS: 0.01}
# DOLFINx's name for each of meshio's cells, and the order in which it takes their corners.
CELLS = {
    "quad": ("quadrilateral", [0, 1, 3, 2]),
    "hexahedron": ("hexahedron", [0, 1, 3, 2, 4, 5, 7, 6]),
    "tetra": ("tetrahedron", [0, 1, 2, 3]),
}


def read(name: str, comm: Any = MPI.COMM_SELF) -> tuple[Any, np.ndarray]:
    """Return a mesh that DOLFINx has distributed, and the tag of each of this rank's cells."""
    source = meshio.gmsh.read(MESHES / f"{name}.msh")
    block, tags = source.cells[0], source.cell_data["gmsh:physical"][0]
    kind, order = CELLS[block.type]
    own = slice(None if comm.rank == 0 else 0)  # the first rank hands the whole mesh over
    cells, points = block.data[own][:, order].astype(np.int64, "C"), source.points[own, : block.dim].copy()
    element = ufl.Mesh(basix.ufl.element("Lagrange", kind, 1, shape=(block.dim,)))
    domain = mesh.create_mesh(comm, cells=cells, e=element, x=points)
    return domain, tags[domain.topology.original_cell_index]


def cellwise(domain: Any, values: np.ndarray) -> Any:
    """Return the Function that has one of these values in each cell."""
    function = fem.Function(fem.functionspace(domain, ("DG", 0)))
    function.x.array[:] = values
    return function


def grown(name: str, penalty: float = 1) -> dict[tuple[int, ...], float]:
    """Return the concentration at the end, by each node's place in whole mm."""
    domain, tags = read(name)
    weight = np.where(tags == FICTITIOUS, penalty, 1)
    elements = FiniteElementModel(
        fem.functionspace(domain, ("Lagrange", 1)),
        diffusivity=cellwise(domain, weight * [DIFFUSIVITIES[tag] for tag in tags]),
        proliferation=PROLIFERATION,
        weight=cellwise(domain, weight),
        petsc_options={"ksp_rtol": 1e-12},
    )
    dimension = domain.geometry.dim
    (tumour,) = elements.grow(
        lambda x: 0.8 * np.exp(-((x[:dimension] - 8) ** 2).sum(axis=0) / 60), [DAYS], DAYS / STEPS
    )
    return dict(zip(map(tuple, np.rint(elements.space.tabulate_dof_coordinates()).astype(int)), tumour.x.array))
