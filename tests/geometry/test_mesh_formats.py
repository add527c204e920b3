"""Meshes as Gmsh, Abaqus, MEDIT and FEniCS write them, against volumes that are known exactly."""

import gzip
import warnings

import gmsh
import meshio
import numpy as np
import pytest

import spindoctor_fx as sd
from spindoctor_fx.core.errors import InputError, SimulationWarning
from spindoctor_fx.geometry.base import shape_of
from spindoctor_fx.geometry.files import mesh_sources, read_mesh
from spindoctor_fx.geometry.mesh.simplex import cell_volumes
from spindoctor_fx.geometry.surfaces.files import read_surface

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")

POINTS = np.array([[0, 0, 0], [1, 0, 0], [0, 1, 0], [0, 0, 1], [1, 1, 1.0]])
CELLS = np.array([[0, 1, 2, 3], [1, 2, 3, 4]])
PARAMETRIC, BINARY = {"SaveParametric": 1}, {"Binary": 1}
OLD = {"MshFileVersion": 2.2}
WHOLE = {
    "4.0.msh": {"MshFileVersion": 4.0},
    "4.0 parametric.msh": {"MshFileVersion": 4.0} | PARAMETRIC,
    "parametric.msh": OLD | PARAMETRIC,
    "parametric binary.msh": OLD | PARAMETRIC | BINARY,
    "a.mesh": {"SaveElementTagType": 2},
    "a.inp": {},
    "binary.vtk": BINARY,
}
PARTITIONED = {
    "groups.msh": OLD | {"PartitionOldStyleMsh2": 0},
    "groups binary.msh": OLD | BINARY | {"PartitionOldStyleMsh2": 0},
    "tags.msh": OLD | {"PartitionOldStyleMsh2": 1},
    "entities.msh": {},
    "4.0 entities.msh": {"MshFileVersion": 4.0},
}
SURFACES = {"shell.msh": {}, "old shell.msh": OLD | BINARY, "shell.mesh": {}, "shell.inp": {}}


def volumes(path, tags=None):
    mesh = read_mesh(path, tags)
    each = cell_volumes(mesh)
    return {(tag, label): each[mesh.tags == tag].sum() for tag, label in mesh.labels.items()}


def enclosed(path):
    points, triangles = read_surface(path)
    return np.linalg.det(points[triangles]).sum() / 6


@pytest.fixture(scope="module")
def from_gmsh(tmp_path_factory):
    """Two cylinders end to end, with the volumes pi and 2 pi; and the faces of a box of 6."""
    folder = tmp_path_factory.mktemp("gmsh")

    def save(files):
        for name, options in files.items():
            usual = {"MshFileVersion": 4.1, "Binary": 0, "SaveParametric": 0}
            for key, value in (usual | options).items():
                gmsh.option.setNumber(f"Mesh.{key}", value)
            gmsh.write(str(folder / name))

    gmsh.initialize(readConfigFiles=False, interruptible=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        gmsh.option.setNumber("Mesh.MeshSizeMin", 0.7)
        model = gmsh.model
        model.occ.addBox(1, 1, 1, 1, 2, 3)
        model.occ.synchronize()
        model.mesh.generate(2)
        save(SURFACES)
        gmsh.clear()
        model.occ.addCylinder(0, 0, 0, 0, 0, 1, 1)
        model.occ.addCylinder(0, 0, 1, 0, 0, 2, 1)
        model.occ.fragment([(3, 1)], [(3, 2)])
        model.occ.synchronize()
        model.addPhysicalGroup(3, [1], 4, "In")
        model.addPhysicalGroup(3, [2], 7, "ECS")
        model.addPhysicalGroup(2, [1], 9, "wall")
        model.mesh.generate(3)
        model.mesh.setOrder(2)
        save(WHOLE)
        gmsh.option.setNumber("Mesh.PartitionCreateGhostCells", 1)
        model.mesh.partition(3)
        save(PARTITIONED | {"split.msh": {"PartitionSplitMeshFiles": 1}})
    finally:
        gmsh.finalize()
    return folder


@pytest.mark.parametrize("name", WHOLE | PARTITIONED)
def test_curved_compartments_from_gmsh(from_gmsh, name):
    keys = [(4, "in"), (7, "ecs")] if name.endswith(".msh") else [(4, "region"), (7, "region")]
    keys = [(1, "in"), (2, "ecs")] if name.endswith(".inp") else keys
    exact = dict(zip(keys, [np.pi, 2 * np.pi], strict=True))
    assert volumes(from_gmsh / name) == pytest.approx(exact, rel=2e-3)


def test_each_file_of_a_split_mesh_says_so_and_has_no_ghosts(from_gmsh):
    total = 0
    for number in (1, 2, 3):
        with pytest.warns(SimulationWarning) as caught:
            total += sum(volumes(from_gmsh / f"split_{number}.msh").values())
        assert "only 1 of a mesh's 3 partitions" in str(caught[0].message)
    assert total == pytest.approx(3 * np.pi, rel=2e-3)


@pytest.mark.parametrize("name", SURFACES)
def test_faces_alone_are_a_surface(from_gmsh, name):
    points, triangles = read_surface(from_gmsh / name)
    arms = points[triangles[:, 1:]] - points[triangles[:, :1]]
    assert np.linalg.norm(np.cross(arms[:, 0], arms[:, 1]), axis=1).sum() / 2 == pytest.approx(22)


def test_a_surface_in_a_volume_format_is_filled(from_gmsh):
    from spindoctor_fx.geometry.sizing import Fineness

    mesh = shape_of(sd.MeshFile(file=from_gmsh / "shell.mesh")).read(Fineness())
    assert cell_volumes(mesh).sum() == pytest.approx(6)
    with pytest.raises(InputError, match="a surface has none"):
        shape_of(sd.MeshFile(file=from_gmsh / "shell.msh", tags="physical")).read(Fineness())


def test_binary_files_from_meshio(tmp_path):
    mesh = meshio.Mesh(POINTS, {"tetra": CELLS}, cell_data={"medit:ref": [np.array([3, 5])]})
    mesh.write(tmp_path / "a.meshb")
    assert volumes(tmp_path / "a.meshb") == pytest.approx(
        {(3, "region"): 1 / 6, (5, "region"): 1 / 3}
    )
    meshio.gmsh.write(tmp_path / "a.msh", meshio.Mesh(POINTS, {"tetra": CELLS}), "4.0", binary=True)
    assert volumes(tmp_path / "a.msh") == pytest.approx({(1, "region"): 0.5})


MEDIT = """MeshVersionFormatted 2 # a comment
Dimension 3
Vertices 5
0 0 0 0  1 0 0 0  0 1 0 0  0 0 1 0  1 1 1e0 0
RequiredTriangles 1 1
Triangles 1 1 2 3 9
Hexahedra 0
Tetrahedra 2
1 2 3 4 3
2 3 4 5 5
End
"""


def test_medit(tmp_path):
    (path := tmp_path / "a.mesh").write_text(MEDIT)
    assert volumes(path) == pytest.approx({(3, "region"): 1 / 6, (5, "region"): 1 / 3})
    for text, message in [
        (MEDIT[: MEDIT.index("2 3 4 5")], "cut short.*line 8"),
        (MEDIT.replace("Hexahedra 0", "Hexahedra 1"), "hexahedral"),
        ("MFEM mesh v1.0\ndimension\n3\n", "not supported"),
    ]:
        path.write_text(text)
        with pytest.raises(InputError, match=message):
            read_mesh(path)


NODES = "*Node\n1, 0., 0., 0.\n2, 1.D0\n** Between data\n3, , 1.\n*NODE\n4, 0, 0, 1\n9, 1, 1, 1\n"
ELEMENTS = "*Element, type=C3D4H,\n elset=Eall\n5, 1, 2, 3, 4\n7, 2, 3,\n4, 9\n"
SIXTH, THIRD = pytest.approx(1 / 6), pytest.approx(1 / 3)


@pytest.mark.parametrize(
    "sets",
    [
        "*Elset, elset=In\n5,\n*Elset, elset=ECS, generate\n7, 99, 2\n",
        '*ELSET,ELSET=in\n5\n*ELSET,ELSET="ecs"\n7\n*ELSET,ELSET=both\nin, ecs\n',
        "*Elset, elset=b\n7\n*Elset, elset=_a\n5\n*Elset, elset=load\n5, 7\n"
        "*Solid Section, elset=_A, material=In\n,\n*Solid Section, elset=b, material=ecs\n",
    ],
)
def test_abaqus_sets_and_sections(tmp_path, sets):
    (tmp_path / "nodes.inp").write_text(NODES)
    (path := tmp_path / "a.inp").write_text("*Include, input=nodes.inp\n" + ELEMENTS + sets)
    assert volumes(path) == {(1, "in"): SIXTH, (2, "ecs"): THIRD}
    assert mesh_sources(path) == [path, tmp_path / "nodes.inp"]


def test_abaqus_sets_that_do_not_divide_the_mesh(tmp_path):
    (path := tmp_path / "a.inp").write_text(NODES + ELEMENTS + "*Elset, elset=soma\n7\n")
    with pytest.warns(SimulationWarning, match=r"one compartment.*'soma'.*geometry\.tags"):
        assert volumes(path) == {(1, "eall"): pytest.approx(0.5)}
    assert volumes(path, "Soma") == {(1, "soma"): THIRD, (2, "region"): SIXTH}
    with pytest.raises(InputError, match="overlap"):
        read_mesh(path, "soma, eall")


def test_abaqus_instances_are_moved_and_then_turned(tmp_path):
    (path := tmp_path / "a.inp").write_text(
        f"*Part, name=P\n{NODES}{ELEMENTS}*End Part\n*Part, name=Unused\n{NODES}{ELEMENTS}"
        "*End Part\n*Assembly, name=A\n*Instance, name=One, part=P\n*End Instance\n"
        "*Instance, name=Two, part=p\n5., 0., 0.\n1., 0., 0., 1., 0., 2., 90.\n*End Instance\n"
        "*Node\n1, 7., 7., 7.\n*Elset, elset=_Surf, internal, instance=One\n5,\n*End Assembly\n"
    )
    assert volumes(path) == pytest.approx({(1, "one"): 0.5, (2, "two"): 0.5})
    x, y, z = POINTS.T
    assert read_mesh(path).points[5:] == pytest.approx(np.column_stack([1 - y, 4 + x, z]))


@pytest.mark.parametrize(
    ("more", "message"),
    [
        ("*NGEN\n1, 9\n", "line 14: .NGEN.*not supported"),
        ("*Element, type=C3D8R\n", "C3D8R elements"),
        ("*Element, type=C3D4\n8, 1, 2\n", "line 14.*cut short"),
        ("*Include, input=a.inp\n", "includes itself"),
        ("*Node\n10, 1, x, 3\n", "line 15: 'x'"),
    ],
)
def test_abaqus_faults_are_named(tmp_path, more, message):
    (tmp_path / "a.inp").write_text(NODES + ELEMENTS + more)
    with pytest.raises(InputError, match=message):
        read_mesh(tmp_path / "a.inp")


COLLECTION = """<mesh_value_collection type="uint" dim="3" size="2">
<value cell_index="1" local_entity="0" value="5"/><value cell_index="0" local_entity="0" value="3"/>
</mesh_value_collection>"""
FUNCTION = """<mesh_function type="uint" dim="3" size="2">
<entity index="0" value="3"/><entity index="1" value="5"/></mesh_function>"""


@pytest.mark.parametrize(
    ("name", "markers"),
    [
        ("", f"<domains>{COLLECTION.replace('"3"', '"2"')}{COLLECTION}</domains>"),
        ("", f'<data><data_entry name="material indicators">{FUNCTION}</data_entry></data>'),
        ("a_physical_region.xml", FUNCTION),
        ("a_from_meshio.xml", FUNCTION.replace('"5"', '"np.int64(5)"')),
        ("pmk_a.xml", f"<mesh_function>{COLLECTION}</mesh_function>"),
    ],
)
def test_dolfin_markers(tmp_path, name, markers):
    meshio.Mesh(POINTS, {"tetra": CELLS}).write(tmp_path / "a_fine.xml")
    text = (tmp_path / "a_fine.xml").read_text()
    (tmp_path / "a_fine_physical_region.xml").write_text(FUNCTION.replace('"5"', '"8"'))
    (tmp_path / "a_facet_region.xml").write_text(FUNCTION.replace('"3"', '"2"'))
    if name:
        (tmp_path / name).write_text(f"<dolfin>{markers}</dolfin>")
    text = text if name else text.replace("</mesh>", markers + "</mesh>")
    (path := tmp_path / "a.xml.gz").write_bytes(gzip.compress(text.encode()))
    assert volumes(path) == {(3, "region"): SIXTH, (5, "region"): THIRD}
    assert [file.name for file in mesh_sources(path)[1:]] == [name] * bool(name)
    path.write_bytes(gzip.compress(text.replace('size="5"', 'size="6"').encode()))
    with pytest.raises(InputError, match="does not hold the 6 entries"):
        read_mesh(path)


@pytest.mark.parametrize("as_function", [False, True])
def test_xdmf_from_dolfinx_in_text_or_with_a_function(tmp_path, as_function):
    from mpi4py import MPI

    dolfinx = pytest.importorskip("dolfinx")  # After MPI, which it needs loaded.
    cube = dolfinx.mesh.create_unit_cube(MPI.COMM_SELF, 4, 1, 1)
    cells = np.arange(24, dtype=np.int32)
    values = np.where(dolfinx.mesh.compute_midpoints(cube, 3, cells)[:, 0] < 0.25, 3, 8)
    encoding = dolfinx.io.XDMFFile.Encoding.ASCII
    with dolfinx.io.XDMFFile(MPI.COMM_SELF, tmp_path / "a.xdmf", "w", encoding) as file:
        file.write_mesh(cube)
        if as_function:
            function = dolfinx.fem.Function(dolfinx.fem.functionspace(cube, ("DG", 0)), name="f")
            function.x.array[:] = values
            file.write_function(function, 0)
            file.write_function(function, 1)
        else:
            tags = dolfinx.mesh.meshtags(cube, 3, cells, values.astype(np.int32))
            tags.name = "ct"
            file.write_meshtags(tags, cube.geometry)
    with warnings.catch_warnings(action="ignore"):  # DOLFINx may write either orientation.
        found = volumes(tmp_path / "a.xdmf")
    assert found == pytest.approx({(3, "region"): 0.25, (8, "region"): 0.75})


def test_xdmf_in_pieces(tmp_path):
    grids = ""
    for cell, tag in zip(CELLS, [3, 5], strict=True):
        axes = "".join(f"<DataItem>{a} {b} {c} {d}</DataItem>" for a, b, c, d in POINTS[cell].T)
        grids += f"""<Grid><Topology Type="Tetrahedron" BaseOffset="1">
        <DataItem Dimensions="1 4" NumberType="Int">1 2 3 4</DataItem></Topology>
        <Geometry Type="X_Y_Z">{axes}</Geometry>
        <Attribute Name="region" Center="Cell"><DataItem>{tag}</DataItem></Attribute></Grid>"""
    collection = f'<Grid GridType="Collection" CollectionType="Spatial">{grids}</Grid>'
    (path := tmp_path / "a.xdmf").write_text(f"<Xdmf><Domain>{collection}</Domain></Xdmf>")
    assert volumes(path) == {(3, "region"): SIXTH, (5, "region"): THIRD}
    path.write_text(f"<Xdmf><Domain>{grids}</Domain></Xdmf>")
    with pytest.raises(InputError, match="several meshes"):
        read_mesh(path)


# A pyramid on the unit square, whose volume is 1.
CORNERS = ["0 0 0", "1 0 0", "1 1 0", "0 1 0", "0 0 3"]
SIDES = ["4 3 2 1 0", "3 0 1 4", "3 1 2 4", "3 2 3 4", "3 3 0 4"]
OBJECT = "".join(f"v {corner} 1 0 0\n" for corner in CORNERS) + (
    "vn 0 0 1\ng a\nf -2//1 -3//1 \\\n -4//1 -5//1\n"
    "f -5 -4 -1\nf -4 -3 -1\nf -3 -2 -1\nf -2 -5 -1\n"
)
POLYGONS = {
    "two.obj": (f"o one\n{OBJECT}o two\n{OBJECT.replace(' 0 3 ', ' 0 6 ')}l 1 2\n", 3),
    "plain.off": ("\n".join(["OFF", "# note", "5 5 0", *CORNERS, *SIDES]), 1),
    "one line.off": ("OFF 5 5 8\n" + " ".join(CORNERS + SIDES), 1),
    "no heading.off": ("\n".join(["5 5", *CORNERS, *SIDES]), 1),
    "colours.off": ("COFF\n5 5 0\n" + "".join(f"{r} 9 9 9 1\n" for r in CORNERS + SIDES), 1),
}


@pytest.mark.parametrize("name", POLYGONS)
def test_obj_and_off(tmp_path, name):
    text, volume = POLYGONS[name]
    (tmp_path / name).write_text(text, encoding="utf-16", newline="\r\n")
    assert enclosed(tmp_path / name) == pytest.approx(volume)


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.off", POLYGONS["plain.off"][0][:-8], "cut short"),
        ("a.off", "OFF BINARY\n\0\0\0\5", "not supported"),
        ("a.obj", OBJECT + "f 1 2 6", "not among the 5"),
        ("a.obj", OBJECT + "f 1 2 0", "not among the 5"),
        ("a.obj", OBJECT + "v 1 2", "line 14"),
        ("a.obj", OBJECT.replace(" 0 3 ", " 2 0 "), "a mesh of elements"),
    ],
)
def test_faults_of_obj_and_off(tmp_path, name, text, message):
    (tmp_path / name).write_text(text)
    with pytest.raises(InputError, match=message):
        read_surface(tmp_path / name)
