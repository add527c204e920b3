"""Meshes in two dimensions, as the cross-sections of endless prisms."""

import meshio
import numpy as np
import pytest
from helpers import WATER, protocol, relative, worst
from reference import radial
from reference.shapes import stl_bytes

import spindoctor_fx as sd
from spindoctor_fx.geometry import mesher
from spindoctor_fx.geometry.base import shape_of
from spindoctor_fx.geometry.mesh.simplex import cell_volumes
from spindoctor_fx.geometry.sizing import Fineness

SQUARE = np.array([[0, 0, 0], [2, 0, 0], [2, 2, 0], [0, 2, 0.0]])
HALVES = [[0, 1, 2], [0, 2, 3]]


@pytest.fixture(scope="module")
def disks(tmp_path_factory):
    """An axon of radius 2 in a sheath of radius 3, at z = 5, as Gmsh writes it."""
    folder = tmp_path_factory.mktemp("disks")
    with mesher.session({"Mesh.MeshSizeMax": 0.7, "Mesh.SaveGroupsOfElements": 1}) as gmsh:
        occ, mesh = gmsh.model.occ, gmsh.model.mesh
        parts = [[(2, occ.addDisk(0, 0, 5, radius, radius))] for radius in (2, 3)]
        occ.fragment(*parts)
        occ.synchronize()
        gmsh.model.addPhysicalGroup(1, [1], 4, "membrane")
        gmsh.model.addPhysicalGroup(2, [1], 4, "Axon")
        gmsh.model.addPhysicalGroup(2, [2], 7, "myelin")

        def write(name, *endings):
            for ending in endings:
                gmsh.write(str(folder / f"{name}.{ending}"))

        mesh.generate(2)
        write("straight", "msh", "mesh", "inp", "vtk")
        mesh.setOrder(2)
        write("curved", "msh", "msh2", "inp", "vtk")
        mesh.setOrder(1)
        mesh.recombine()
        mesh.setOrder(2)
        write("nine", "msh", "vtk")
        mesh.setOrder(1)
        gmsh.option.setNumber("Mesh.SecondOrderIncomplete", 1)
        mesh.setOrder(2)
        gmsh.option.setNumber("Mesh.SecondOrderIncomplete", 0)
        write("eight", "msh", "inp")
    found = meshio.read(folder / "curved.msh")
    tags = found.cell_data_dict["gmsh:physical"]["triangle6"]
    cells = found.cells_dict["triangle6"]
    flat = meshio.Mesh(found.points[:, :2], {"triangle6": cells}, cell_data={"region": [tags]})
    flat.write(folder / "curved.xdmf")
    return folder


def read(file, **keys):
    return shape_of(sd.MeshFile(file=file, **keys)).read(Fineness())


def areas(mesh):
    return np.bincount(mesh.tags, cell_volumes(mesh))[sorted(mesh.labels)]


def saved(file, points, faces):
    lines = ["OFF", f"{len(points)} {len(faces)} 0", *(" ".join(map(str, p)) for p in points)]
    file.write_text("\n".join([*lines, *(" ".join(map(str, [len(f), *f])) for f in faces)]))
    return file


@pytest.mark.filterwarnings("ignore:.*belong to no triangle")
@pytest.mark.parametrize(
    "name",
    [
        *("straight.msh", "straight.mesh", "straight.inp", "straight.vtk"),
        *("curved.msh", "curved.msh2", "curved.inp", "curved.xdmf"),
        *("nine.msh", "nine.vtk", "eight.msh", "eight.inp"),
    ],
)
def test_each_format_keeps_its_tags_and_its_curves(disks, name):
    mesh, straight = read(disks / name), name.startswith("straight")
    assert (mesh.dimension, mesh.order) == (2, 1 if straight else 2)
    assert areas(mesh) == pytest.approx([4 * np.pi, 5 * np.pi], rel=0.03 if straight else 1e-4)
    if ".msh" in name:
        assert mesh.labels == {4: "axon", 7: "myelin"}
    if ".inp" in name:
        assert mesh.labels == {1: "axon", 2: "myelin"}


def test_a_disk_has_the_signal_of_an_endless_cylinder(disks):
    tissue, b = WATER.replace(permeability=1e-4), [1000, 10_000]
    disk = sd.MeshFile(file=disks / "curved.msh", height=4)
    result = sd.simulate(disk, tissue, protocol(b, (1, 0, 1)))
    pulses = radial.pgse(10_000, 13_000)
    across = radial.signal(
        "cylinder", [2, 3], pulses, np.divide(b, 2), (1, 0, 0), diffusivity=2e-3, permeability=1e-4
    )
    assert result.volume.values == pytest.approx([16 * np.pi, 20 * np.pi], rel=1e-4)
    assert worst(relative(result), across * np.exp(-1e-3 * np.c_[b])) < 1e-3


@pytest.mark.filterwarnings("ignore:.*reoriented")
@pytest.mark.parametrize("kind", ["triangle", "quadrilateral"])
def test_dolfinx_writes_its_tags_apart(tmp_path, kind):
    from dolfinx import io, mesh
    from mpi4py import MPI

    square = mesh.create_unit_square(MPI.COMM_SELF, 4, 3, getattr(mesh.CellType, kind))
    square.topology.create_connectivity(1, 2)
    cells = np.arange(square.topology.index_map(2).size_local, dtype=np.int32)
    values = 1 + (mesh.compute_midpoints(square, 2, cells)[:, 0] > 0.25).astype(np.int32)
    edges = mesh.meshtags(square, 1, cells[:3], values[:3])
    edges.name = "edges"
    with io.XDMFFile(MPI.COMM_SELF, tmp_path / "a.xdmf", "w") as file:
        file.write_mesh(square)
        file.write_meshtags(mesh.meshtags(square, 2, cells, values), square.geometry)
        file.write_meshtags(edges, square.geometry)
    assert areas(read(tmp_path / "a.xdmf")) == pytest.approx([0.25, 0.75])


def test_the_pairs_of_triangle_and_the_markers_of_dolfin(tmp_path):
    (tmp_path / "a.node").write_text("4 2 0 1\n1 0 0 1\n2 2 0 1\n3 2 2 1\n4 0 1 1\n# by hand")
    (tmp_path / "a.ele").write_text("2 3 1\n1 1 2 3 5\n2 1 3 4 2\n")
    mesh = read(tmp_path / "a.ele")
    assert areas(mesh) == pytest.approx([1, 2])
    meshio.Mesh(mesh.points, {"triangle": mesh.cells}).write(tmp_path / "b.xml", "dolfin-xml")
    for name, dimension in (("physical_region", 2), ("facet_region", 1)):
        entities = "".join(
            f'<entity index="{i}" value="{5 - i}"/>' for i in range(8 - 3 * dimension)
        )
        (tmp_path / f"b_{name}.xml").write_text(
            f'<dolfin><mesh_function type="uint" dim="{dimension}">{entities}'
            "</mesh_function></dolfin>"
        )
    assert areas(read(tmp_path / "b.xml")) == pytest.approx([1, 2])


def test_freefems_own_format(tmp_path):
    text = "4 2 1\n0 0 1\n2 0 1\n2 2 1\n0 1 1\n1 2 3 5\n1 3 4 0\n1 2 1\n"
    (tmp_path / "a.msh").write_text(text)
    assert areas(read(tmp_path / "a.msh")) == pytest.approx([1, 2])
    (tmp_path / "a.msh").write_text(text[:-14])
    with pytest.raises(sd.InputError, match="cut short"):
        read(tmp_path / "a.msh")


@pytest.mark.filterwarnings("ignore:.*belong to no triangle")
def test_flat_surfaces_and_polygons_that_are_not_convex(tmp_path):
    (tmp_path / "a.stl").write_bytes(stl_bytes(SQUARE, np.array(HALVES)))
    assert areas(read(tmp_path / "a.stl", unit="2 um")) == pytest.approx([16])
    points = [*SQUARE, [1, 0.5, 0]]
    for face, area in (([0, 1, 2, 3, 4], 3), ([1, 2, 3, 4], 2.5), ([2, 3, 4, 1], 2.5)):
        assert areas(read(saved(tmp_path / "a.off", points, [face]))) == pytest.approx([area])


def test_what_is_harmless_is_mended(tmp_path):
    file = saved(
        tmp_path / "a.off", [*SQUARE, [2, 2, 0], [9, 9, 9]], [[0, 1, 2], [3, 4, 0], [0, 1, 2]]
    )
    with pytest.warns(sd.SimulationWarning) as caught:
        mesh = read(file)
    assert (len(mesh.points), len(mesh.cells)) == (4, 2)
    for word in (
        "merged 1 doubled",
        "1 repeated",
        "1 nodes that belong to no triangle",
        "reorient",
    ):
        assert any(word in str(warning.message) for warning in caught)


@pytest.mark.parametrize(
    ("points", "faces", "message"),
    [
        (SQUARE[:, [0, 2, 1]], HALVES, r"normal \(0, 1, 0\).*plane of x and y"),
        (SQUARE @ [[1, 0, 1], [0, 1, 0], [0, 0, 0]], HALVES, "plane of x and y"),
        (
            [*SQUARE, [1, 1, 0]],
            [[0, 1, 2], [0, 4, 3], [4, 2, 3]],
            r"near \(.*without sharing an edge",
        ),
        ([*SQUARE, [1, 1, 0]], [[0, 1, 2], [0, 4, 2]], "element 2 is flat"),
        (SQUARE, [[0, 1, 2], [0, 1, 3]], "is inverted"),
        (
            [*SQUARE, [1.9, 0.3, 0], [5, 0, 0], [5, 1, 0]],
            [[0, 1, 2], [4, 5, 6]],
            r"overlaps element 2 .* near \(2, 0\.",
        ),
    ],
)
def test_what_is_refused(tmp_path, points, faces, message):
    with pytest.raises(sd.InputError, match=message):
        read(saved(tmp_path / "a.off", points, faces))


def test_only_a_cross_section_has_a_height(tmp_path):
    points, faces = [*SQUARE[:3], [1, 1, 2]], [[0, 1, 2], [0, 1, 3], [1, 2, 3], [0, 2, 3]]
    with pytest.raises(sd.InputError, match=r"geometry\.height: only a mesh in two"):
        read(saved(tmp_path / "a.off", points, faces), height=2)


@pytest.mark.parametrize(
    ("ecs", "area"),
    [("box", 9.6**2 - 9 * np.pi), ("convex_hull", 6.21 * np.pi), ("tight", 6.21 * np.pi)],
)
def test_the_space_around_a_cross_section(disks, ecs, area):
    mesh = read(disks / "curved.msh", ecs=ecs)
    assert mesh.labels[8] == "ecs"
    assert areas(mesh) == pytest.approx([4 * np.pi, 5 * np.pi, area], rel=0.02)
