from xml.etree import ElementTree

import meshio
import nibabel as nib
import numpy as np
import pytest

import feglio


@pytest.mark.parametrize(("name", "kind"), [("flat", "quad"), ("solid", "hexahedron")])
def test_cells_lie_on_their_voxels_and_carry_k(name, kind, request, tmp_path):
    target = request.getfixturevalue(name)
    case = target.case(target.start(), output={"paraview": True}, model={"fibre_diffusivity": 0})
    image = feglio.simulate(case, tmp_path).concentration(300)
    mesh = meshio.read(tmp_path / "model.vtu")
    index = nib.affines.apply_affine(np.linalg.inv(image.affine), mesh.points[mesh.cells_dict[kind]].mean(axis=1))
    assert index == pytest.approx(index.round(), abs=1e-4)
    voxels = tuple(index.round().astype(int).T)
    assert mesh.cell_data["concentration_day300"][0] == pytest.approx(image.get_fdata()[voxels], abs=1e-6)
    white, grey = (target.anatomy[tissue].get_fdata()[voxels] for tissue in ("wm", "gm"))
    brain = mesh.cell_data["brain"][0] > 0
    expected = 0.015 * (white + grey / 5)[brain] / (white + grey)[brain]
    assert mesh.cell_data["diffusivity"][0][brain, 0] == pytest.approx(expected, rel=1e-5)


def test_the_time_series_has_nodal_concentrations_and_chances(flat, tmp_path):
    result = feglio.fit(flat.case(flat.concentrations(), output={"paraview": True}), tmp_path)
    frames = {
        float(each.get("timestep")): each.get("file")
        for each in ElementTree.parse(tmp_path / "model.pvd").iter("DataSet")
    }
    assert list(frames) == result.days
    mesh = meshio.read(tmp_path / frames[500])
    assert set(mesh.point_data) == {"concentration", "chance_visible", "probability"}
    total = mesh.point_data["concentration"][mesh.cells_dict["quad"]].mean(axis=1).sum()
    assert total == pytest.approx(result.concentration(500).get_fdata().sum(), rel=1e-3)
