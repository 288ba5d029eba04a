"""Write the tagged meshes of the demos: a box around a piece of brain, that brain alone, and a lobe of tetrahedra.

Cells are tagged 1 for grey matter, 2 for white matter and 3 for the fictitious domain. The tissue is ICBM152 2009a,
(c) 1993-2004 Louis Collins, McConnell Brain Imaging Centre, Montreal Neurological Institute, McGill University.
"""

import argparse
import itertools
from pathlib import Path

import meshio
import numpy as np

from feglio.output.report.paraview import connectivity
from feglio.pde.model.medium import is_brain
from feglio.synthetic.phantom import Phantom

GREY, WHITE, FICTITIOUS = 1, 2, 3
CENTRE, VOXEL = (-16.0, 4.0, 20.0), 2.0  # beside the left lateral ventricle
SHAPES = {"slice": (24, 24), "block": (10, 10, 6)}


def box_mesh(shape: tuple[int, ...], voxel: float = VOXEL) -> meshio.Mesh:
    tissue = Phantom.around(CENTRE, (*shape, 1)[:3], voxel).tissue
    white, grey = tissue.white.values.ravel(), tissue.grey.values.ravel()
    tags = np.where(is_brain(white, grey), np.where(white > grey, WHITE, GREY), FICTITIOUS)
    points = voxel * np.argwhere(np.ones((*np.add(shape, 1), 1)[:3]))
    return _tagged(points, *connectivity(shape), tags)


def fitted_mesh(box: meshio.Mesh) -> meshio.Mesh:
    tags, cells = box.cell_data["gmsh:physical"][0], box.cells[0]
    used, renumbered = np.unique(cells.data[tags != FICTITIOUS], return_inverse=True)
    return _tagged(box.points[used], cells.type, renumbered.reshape(-1, cells.data.shape[1]), tags[tags != FICTITIOUS])


def tetrahedra(brain: meshio.Mesh) -> meshio.Mesh:
    """Split each hexahedron into six around one diagonal, which its neighbours' splits then match."""
    tags, cells = brain.cell_data["gmsh:physical"][0], brain.cells[0].data
    corners = [[0, first, second, 6] for first, second in itertools.pairwise([1, 2, 3, 7, 4, 5, 1])]
    return _tagged(brain.points, "tetra", cells[:, corners].reshape(-1, 4), tags.repeat(6))


def _tagged(points: np.ndarray, kind: str, cells: np.ndarray, tags: np.ndarray) -> meshio.Mesh:
    return meshio.Mesh(points, [(kind, cells)], cell_data={"gmsh:physical": [tags], "gmsh:geometrical": [tags]})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path(__file__).parent)
    out = parser.parse_args().out
    out.mkdir(parents=True, exist_ok=True)
    meshes = {"lobe_tetrahedra": tetrahedra(fitted_mesh(box_mesh((13, 15, 12), 3.0)))}
    for name, shape in SHAPES.items():
        meshes[f"{name}_box"] = box_mesh(shape)
        meshes[f"{name}_brain"] = fitted_mesh(meshes[f"{name}_box"])
    for name, mesh in meshes.items():
        meshio.gmsh.write(out / f"{name}.msh", mesh, "2.2", binary=False, float_fmt="g")


if __name__ == "__main__":
    main()
