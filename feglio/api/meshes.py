"""A tagged mesh from any file that meshio reads, as DOLFINx's objects."""

import contextlib
import io
import os
from pathlib import Path
from typing import Any

import numpy as np

from feglio.arrays import Array
from feglio.errors import InputError
from feglio.pde.discretisation.fem.forms import basix, cellwise, mesh, ufl
from feglio.runtime.petsc import MPI
from feglio.runtime.ranks import run_on_each_rank

# DOLFINx's name for each of meshio's cells, and the order in which it takes their corners.
CELLS = {
    "line": ("interval", [0, 1]),
    "triangle": ("triangle", [0, 1, 2]),
    "quad": ("quadrilateral", [0, 1, 3, 2]),
    "tetra": ("tetrahedron", [0, 1, 2, 3]),
    "hexahedron": ("hexahedron", [0, 1, 3, 2, 4, 5, 7, 6]),
}
USUAL_TAGS = ("gmsh:physical", "medit:ref")


def read_mesh(path: str | os.PathLike[str], comm: Any = None, tags: str | None = None) -> tuple[Any, Any]:
    """Read a mesh of straight cells in mm, and the tag of each cell.

    Parameters
    ----------
    path : path
        Any file that meshio reads. Its cells of the highest dimension are taken, and must be of one kind.
    comm : mpi4py.MPI.Intracomm, optional
        The ranks that DOLFINx distributes the mesh over. By default they are all of them.
    tags : str, optional
        The name of the cell data that hold the tags. By default they are Gmsh's or Medit's, or else the only data.

    Returns
    -------
    dolfinx.mesh.Mesh
        The mesh. One that lies in the plane z = 0 has two coordinates.
    dolfinx.fem.Function
        The tags, constant in each cell, so that ``ufl.conditional(ufl.eq(tags, 2), 0.1, 0.02)`` is a coefficient. They
        are 0 where the file has no cell data.

    Raises
    ------
    InputError
        If the file cannot be read, its cells are curved or mixed, or its tags are in doubt.

    Examples
    --------
    >>> import meshio
    >>> meshio.write_points_cells("one.vtu", [[0.0, 0, 0], [9, 0, 0], [0, 9, 0]], [("triangle", [[0, 1, 2]])])
    >>> domain, tags = feglio.read_mesh("one.vtu")
    >>> domain.geometry.dim
    2
    """
    comm = MPI.COMM_WORLD if comm is None else comm
    read = run_on_each_rank(comm, lambda: _read(Path(path), tags) if comm.rank == 0 else None)
    kind, corners, dimension, values = comm.bcast(read and (read[0], read[1].shape[1], read[2].shape[1], read[3]))
    cells, points = read[1:3] if read else (np.zeros((0, corners), np.int64), np.zeros((0, dimension)))
    element = ufl.Mesh(basix.ufl.element("Lagrange", kind, 1, shape=(dimension,)))
    domain = mesh.create_mesh(comm, cells=cells, e=element, x=points)
    return domain, cellwise(domain, values[domain.topology.original_cell_index])


def _read(path: Path, tags: str | None) -> tuple[str, Array, Array, Array]:
    """Return the kind of the cells, their corners, the points and the tags."""
    import meshio

    try:
        with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
            source = meshio.read(path)
        dimension = max(block.dim for block in source.cells)
    except (Exception, SystemExit) as error:  # meshio exits where no reader takes the file
        cause = "is no mesh that meshio reads" if path.is_file() else "does not exist"
        raise InputError(f"{path}: {cause}; give a file such as Gmsh's .msh or VTK's .vtu") from error
    blocks = [n for n, block in enumerate(source.cells) if block.dim == dimension]
    kinds = sorted({source.cells[n].type for n in blocks})
    if len(kinds) > 1 or kinds[0] not in CELLS:
        raise InputError(f"{path}: has cells of the kind {' and '.join(kinds)}; mesh it with one of {', '.join(CELLS)}")
    kind, order = CELLS[kinds[0]]
    cells = np.concatenate([source.cells[n].data for n in blocks])[:, order]
    names = [
        name for name, data in source.cell_data.items() if np.size(data[blocks[0]]) == len(source.cells[blocks[0]])
    ]
    chosen = [tags] if tags else [name for name in USUAL_TAGS if name in names] or names
    if len(chosen) > 1 or not set(chosen) <= set(names):
        raise InputError(f"{path}: has the cell data {', '.join(names) or 'none'}; name one of them in `tags`")
    values = np.concatenate([np.ravel(source.cell_data[chosen[0]][n]) for n in blocks]) if chosen else 0 * cells[:, 0]
    used, cells = np.unique(cells, return_inverse=True)  # DOLFINx takes no point that lies in no cell
    points = np.array(source.points[used], float)
    if not points[:, dimension:].any():
        points = points[:, :dimension].copy()
    return kind, np.ascontiguousarray(cells, np.int64), points, values
