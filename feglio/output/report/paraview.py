"""The mesh, K and the concentrations for ParaView, in world millimetres: as one file, and as a time series."""

from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from feglio.arrays import Array
from feglio.forecasts.names import map_name
from feglio.pde.model import tensors

if TYPE_CHECKING:
    from feglio.forecasts.prediction.maps import Maps

FILE, SERIES = "model.vtu", "model.pvd"
SQUARE = ((0, 0), (1, 0), (1, 1), (0, 1))  # VTK's order of corners


def connectivity(shape: tuple[int, ...], *, mirrored: bool = False) -> tuple[str, Array]:
    """Return the kind of a box's cells, and their corners among its nodes, both in row-major order."""
    nodes = np.arange(np.prod(np.add(shape, 1))).reshape(np.add(shape, 1))
    layers = (1, 0) if mirrored else (0, 1)
    corners = SQUARE if len(shape) == 2 else tuple((*corner, layer) for layer in layers for corner in SQUARE)
    columns = [nodes[tuple(slice(at, at + n) for at, n in zip(corner, shape))].ravel() for corner in corners]
    return "quad" if len(shape) == 2 else "hexahedron", np.stack(columns, axis=1)


def write(maps: "Maps", folder: Path) -> None:
    """Write the mesh in world mm, with K in mm2/day and each day's concentration on its cells."""
    import meshio

    frame, medium, rates = maps.study.frame, maps.evolution.site.medium, maps.evolution.rates
    box, flat = medium.box, medium.box.dimension == 2
    along = np.array(box.corner) + np.argwhere(np.ones(np.add(box.shape, 1), bool)) * box.spacing
    points = frame.origin + along @ frame.directions + flat * frame.voxel_size[2] / 2 * frame.axes[:, 2]
    cells = connectivity(box.shape, mirrored=bool(np.linalg.det(frame.axes) < 0))
    diffusivity = frame.directions.T @ tensors.unpack(medium.diffusivity(rates)) @ frame.directions
    data = {"brain": medium.brain.ravel(), "diffusivity": diffusivity.reshape(-1, 9)}
    data |= {map_name("concentration", day): cells.ravel() for day, cells in maps.evolution.concentration.items()}
    cell_data = {name: [values.astype(np.float32)] for name, values in data.items()}
    meshio.write(folder / FILE, meshio.Mesh(points, [cells], cell_data=cell_data))
    _write_series(maps, points, cells, folder)


def _write_series(maps: "Maps", points: Array, cells: tuple[str, Array], folder: Path) -> None:
    """Write each day's brain with its values at the nodes, and the collection that ParaView plays."""
    import meshio

    evolution, entries = maps.evolution, []
    (folder / "series").mkdir()
    for day, concentration in evolution.concentration.items():
        brain = evolution.site.medium_on(day).brain.ravel() > 0
        fields = {"concentration": concentration}
        if day in evolution.probability:
            fields |= {kind: getattr(evolution, kind)[day].near for kind in ("chance_visible", "probability")}
        used = np.bincount((corners := cells[1][brain]).ravel(), minlength=len(points))
        nodal = {
            name: np.bincount(corners.ravel(), values.ravel()[brain].repeat(corners.shape[1]), len(points))[used > 0]
            for name, values in fields.items()
        }
        nodal = {name: (total / used[used > 0]).astype(np.float32) for name, total in nodal.items()}
        name, renumbered = f"series/{map_name('model', day)}.vtu", (np.cumsum(used > 0) - 1)[corners]
        meshio.write(folder / name, meshio.Mesh(points[used > 0], [(cells[0], renumbered)], point_data=nodal))
        entries.append(f'<DataSet timestep="{day:.10g}" part="0" file="{name}"/>')
    lines = ['<?xml version="1.0"?>', '<VTKFile type="Collection" version="0.1">', "<Collection>", *entries]
    (folder / SERIES).write_text("\n".join([*lines, "</Collection>", "</VTKFile>", ""]))
