"""Files that VTK's own writers and DOLFINx wrote, against volumes that are known exactly."""

import warnings

import numpy as np
import pytest
from vtkmodules import vtkCommonDataModel as model
from vtkmodules import vtkFiltersCore, vtkFiltersSources, vtkIOHDF, vtkIOLegacy, vtkIOXML
from vtkmodules.util.numpy_support import numpy_to_vtk
from vtkmodules.vtkCommonCore import vtkPoints

from spindoctor_fx.core.errors import InputError, SimulationWarning
from spindoctor_fx.geometry.files import mesh_sources, read_mesh
from spindoctor_fx.geometry.mesh.simplex import cell_volumes
from spindoctor_fx.geometry.surfaces.files import read_surface

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")

POINTS = np.array([[0, 0, 0], [1, 0, 0], [0, 1, 0], [0, 0, 1], [1, 1, 1.0]])
CELLS = [[0, 1, 2, 3], [1, 2, 3, 4]]
EXACT = pytest.approx({3: 1 / 6, 5: 1 / 3})


def grid(cells=CELLS, points=POINTS, kind=model.VTK_TETRA, **arrays):
    made, places = model.vtkUnstructuredGrid(), vtkPoints()
    places.SetData(numpy_to_vtk(points, deep=True))
    made.SetPoints(places)
    for cell in cells:
        made.InsertNextCell(kind, len(cell), cell)
    for name, values in arrays.items():
        array = numpy_to_vtk(np.array(values, "u1" if "Ghost" in name else "i4"), deep=True)
        array.SetName(name)
        made.GetCellData().AddArray(array)
    return made


def written(writer, data, path):
    writer.SetInputData(data)
    writer.SetFileName(str(path))
    writer.Write()
    return path


def volumes(path, tags=None):
    mesh = read_mesh(path, tags)
    return {tag: cell_volumes(mesh)[mesh.tags == tag].sum() for tag in mesh.labels}


def test_raw_appended_data_and_vtkhdf(tmp_path):
    raw = vtkIOXML.vtkXMLUnstructuredGridWriter(encode_appended_data=False)
    raw.SetCompressorTypeToLZ4()
    for writer, name in [(raw, "a.vtu"), (vtkIOHDF.vtkHDFWriter(), "a.vtkhdf")]:
        assert volumes(written(writer, grid(foo=[3, 5]), tmp_path / name)) == EXACT


def test_pieces_with_ghost_cells(tmp_path):
    for rank in (0, 1):
        piece = grid(region=[3, 5], vtkGhostType=[rank, 1 - rank])
        piece.GetCellData().GetArray("region").SetValue(1 - rank, 0)  # Ghosts may be out of date.
        written(vtkIOXML.vtkXMLUnstructuredGridWriter(), piece, tmp_path / f"{rank}.vtu")
    (tmp_path / "a.pvtu").write_text(
        '<VTKFile type="PUnstructuredGrid"><PUnstructuredGrid GhostLevel="1">'
        '<Piece Source="0.vtu"/><Piece Source="1.vtu"/></PUnstructuredGrid></VTKFile>'
    )
    (series := tmp_path / "a.pvd").write_text(
        '<VTKFile type="Collection"><Collection><DataSet timestep="0" file="a.pvtu"/>'
        '<DataSet timestep="1" file="later.pvtu"/></Collection></VTKFile>'
    )
    assert volumes(series) == EXACT
    assert [file.name for file in mesh_sources(series)] == ["a.pvd", "a.pvtu", "0.vtu", "1.vtu"]
    with pytest.warns(SimulationWarning) as caught:
        assert volumes(tmp_path / "1.vtu") == pytest.approx({5: 1 / 3})
    assert "one of 2 pieces; to read them all, give a.pvtu" in str(caught[0].message)
    (tmp_path / "1.vtu").unlink()
    with pytest.raises(InputError, match=r"1\.vtu does not exist"):
        read_mesh(series)


def test_two_pieces_in_one_file(tmp_path):
    texts = []
    for cell, tag in zip(CELLS, [3, 5], strict=True):
        writer = vtkIOXML.vtkXMLUnstructuredGridWriter()
        writer.SetDataModeToBinary()
        piece = grid([[0, 1, 2, 3]], POINTS[cell], region=[tag])
        texts.append(written(writer, piece, tmp_path / "a.vtu").read_text())
    head, tail = texts[0].partition("</UnstructuredGrid>")[0], texts[1].partition("<Piece")
    (tmp_path / "a.vtu").write_text(head + "".join(tail[1:]))
    assert volumes(tmp_path / "a.vtu") == EXACT


@pytest.mark.parametrize(
    ("writer", "name"),
    [(vtkIOXML.vtkXMLMultiBlockDataWriter, "a.vtm"), (vtkIOHDF.vtkHDFWriter, "a.vtkhdf")],
)
def test_named_blocks(tmp_path, writer, name):
    blocks = model.vtkMultiBlockDataSet()
    for index, label in enumerate(["Soma", "ECS"]):
        blocks.SetBlock(index, grid([CELLS[index]]))
        blocks.GetMetaData(index).Set(blocks.NAME(), label)
    path = written(writer(), blocks, tmp_path / name)
    with pytest.warns(SimulationWarning, match='2 blocks but no tags.*"block"'):
        assert volumes(path) == pytest.approx({1: 0.5})
    assert volumes(path, "block") == pytest.approx({1: 1 / 6, 2: 1 / 3})
    assert read_mesh(path, "block").labels == {1: "soma", 2: "ecs"}


def test_curved_lagrange_cells_of_third_order(tmp_path):
    cell = model.vtkLagrangeTetra()
    cell.GetPointIds().SetNumberOfIds(20)
    cell.GetPoints().SetNumberOfPoints(20)
    cell.Initialize()
    points = np.reshape(cell.GetParametricCoords()[:60], (20, 3))
    points[:, 0] += 0.4 * points[:, 0] ** 2  # The mean Jacobian is 1 + 0.8 / 4.
    curved = grid([list(range(20))], points, model.VTK_LAGRANGE_TETRAHEDRON)
    path = written(vtkIOXML.vtkXMLUnstructuredGridWriter(), curved, tmp_path / "a.vtu")
    with pytest.warns(SimulationWarning, match="order 3 are read as ones of order 2"):
        assert volumes(path) == pytest.approx({1: 1.2 / 6})


def test_series_from_dolfinx(tmp_path):
    from mpi4py import MPI

    dolfinx = pytest.importorskip("dolfinx")  # After MPI, which it needs loaded.
    cube = dolfinx.mesh.create_unit_cube(MPI.COMM_SELF, 4, 1, 1)
    with dolfinx.io.VTKFile(MPI.COMM_SELF, tmp_path / "a.pvd", "w") as file:
        marks = dolfinx.fem.Function(dolfinx.fem.functionspace(cube, ("DG", 0)), name="cell_tags")
        marks.interpolate(lambda x: 1 + (x[0] > 0.25))
        file.write_mesh(cube)
        file.write_function(marks)
    with dolfinx.io.VTKFile(MPI.COMM_SELF, tmp_path / "cubic.pvd", "w") as file:
        file.write_function(dolfinx.fem.Function(dolfinx.fem.functionspace(cube, ("P", 3))))
    with warnings.catch_warnings(action="ignore"):  # DOLFINx may write either orientation.
        assert volumes(tmp_path / "a.pvd") == pytest.approx({1: 0.25, 2: 0.75})
        assert read_mesh(tmp_path / "cubic.pvd").cells.shape == (24, 4)


def test_strips_and_quadrilaterals_are_a_surface(tmp_path):
    box = vtkFiltersSources.vtkCubeSource(x_length=1, y_length=2, z_length=3)
    strips = (box >> vtkFiltersCore.vtkTriangleFilter() >> vtkFiltersCore.vtkStripper())()
    assert strips.GetNumberOfStrips()
    for path in [
        written(vtkIOLegacy.vtkPolyDataWriter(file_version=42), strips, tmp_path / "a.vtk"),
        written(vtkIOXML.vtkXMLPolyDataWriter(), box(), tmp_path / "a.vtp"),
    ]:
        points, triangles = read_surface(path)
        assert np.linalg.det(points[triangles]).sum() / 6 == pytest.approx(6)


def test_ply_with_further_elements(tmp_path):
    heading = (
        b"ply\nformat binary_big_endian 1.0\nelement vertex 4\nproperty float x\nproperty float y\n"
        b"property float z\nelement face 4\nproperty list uchar int vertex_indices\n"
        b"element edge 1\nproperty int vertex1\nproperty int vertex2\nend_header\n"
    )
    faces = np.array([[0, 2, 1], [0, 1, 3], [0, 3, 2], [1, 2, 3]], ">i4")
    body = POINTS[:4].astype(">f4").tobytes() + b"".join(b"\3" + face.tobytes() for face in faces)
    (path := tmp_path / "a.ply").write_bytes(heading + body + bytes(8))
    points, triangles = read_surface(path)
    assert np.linalg.det(points[triangles]).sum() == pytest.approx(1)
    path.write_bytes(heading + body[:-2])
    with pytest.raises(InputError, match="cut short"):
        read_surface(path)


def test_appended_data_that_are_cut_short(tmp_path):
    writer = vtkIOXML.vtkXMLUnstructuredGridWriter(encode_appended_data=False)
    writer.SetCompressorTypeToNone()
    path = written(writer, grid(), tmp_path / "a.vtu")
    path.write_bytes(path.read_bytes().rpartition(b"\n  </AppendedData>")[0][:-1])
    with pytest.raises(InputError, match="cut short"):
        read_mesh(path)


@pytest.mark.parametrize(("binary", "cut"), [(False, 4), (True, 4), (True, 120)])
def test_a_file_that_is_cut_short_is_refused_quietly(tmp_path, capfd, binary, cut):
    writer = vtkIOLegacy.vtkUnstructuredGridWriter(file_type=1 + binary)
    path = written(writer, grid(region=[3, 5]), tmp_path / "a.vtk")
    path.write_bytes(path.read_bytes()[:-cut])
    with pytest.raises(InputError, match=r"a\.vtk.*cut short"):
        read_mesh(path)
    assert capfd.readouterr() == ("", "")
