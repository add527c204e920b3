import contextlib
import itertools
import warnings
from dataclasses import replace

import gmsh
import meshio
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from spindoctor_fx.core.errors import InputError, SimulationWarning
from spindoctor_fx.geometry.files import check_writable, mesh_sources, read_mesh, write_mesh
from spindoctor_fx.geometry.mesh.simplex import cell_volumes
from spindoctor_fx.geometry.mesh.tagged import TaggedMesh

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")

POINTS = np.array([[0, 0, 0], [1, 0, 0], [0, 1, 0], [0, 0, 1], [1, 1, 1.0]])
CELLS = np.array([[0, 1, 2, 3], [1, 2, 3, 4]])
MSH = """$MeshFormat
2.2 0 8
$EndMeshFormat
$Nodes
5
10 0 0 0
30 1 0 0
20 0 1 0
40 0 0 1
55 1 1 1
$EndNodes
$Elements
3
1 2 2 9 1 10 30 20
7 4 2 3 1 10 30 20 40
8 4 2 5 2 30 20 40 55
$EndElements
"""
VARIANTS = list(itertools.product([2.2, 4.1], [0, 1]))


def volumes(mesh):
    each = cell_volumes(mesh)
    return {tag: each[mesh.tags == tag].sum() for tag in mesh.labels}


@contextlib.contextmanager
def session():
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    gmsh.option.setNumber("General.Terminal", 0)
    try:
        yield gmsh.model
    finally:
        gmsh.finalize()


def save(path, version, binary):
    gmsh.option.setNumber("Mesh.MshFileVersion", version)
    gmsh.option.setNumber("Mesh.Binary", binary)
    gmsh.write(str(path))


@pytest.fixture(scope="module")
def rods(tmp_path_factory):
    """Gmsh's files of two cylinders end to end, with the volumes pi and 2 pi."""
    folder = tmp_path_factory.mktemp("rods")

    def save_all(name):
        for version, binary in VARIANTS:
            save(folder / f"{name}-{version}-{binary}.msh", version, binary)

    with session() as model:
        model.occ.addCylinder(0, 0, 0, 0, 0, 1, 1)
        model.occ.addCylinder(0, 0, 1, 0, 0, 2, 1)
        model.occ.fragment([(3, 1)], [(3, 2)])
        model.occ.synchronize()
        gmsh.option.setNumber("Mesh.MeshSizeMin", 0.7)
        model.mesh.generate(3)
        model.mesh.setOrder(2)
        save_all("bare")
        model.addPhysicalGroup(3, [1], 4, "In")
        gmsh.option.setNumber("Mesh.SaveAll", 1)
        save(folder / "forgotten.msh", 4.1, 0)
        gmsh.option.setNumber("Mesh.SaveAll", 0)
        model.addPhysicalGroup(3, [2], 7, "ECS")
        model.addPhysicalGroup(2, [1], 4, "wall")
        save_all("named")
        model.addPhysicalGroup(3, [1, 2], 9)
        save_all("twice")
        model.removePhysicalGroups([(3, 9)])
        model.mesh.partition(2)
        gmsh.option.setNumber("Mesh.SaveParametric", 1)
        save(folder / "partitioned.msh", 4.1, 1)
    return folder


@pytest.mark.parametrize("name", [*(f"named-{v}-{b}" for v, b in VARIANTS), "partitioned"])
def test_gmsh_groups_and_curved_cells(rods, name):
    mesh = read_mesh(rods / f"{name}.msh")
    assert mesh.labels == {4: "in", 7: "ecs"}
    assert volumes(mesh) == pytest.approx({4: np.pi, 7: 2 * np.pi}, rel=2e-3)


@pytest.mark.parametrize(("version", "binary"), VARIANTS)
def test_gmsh_volumes_without_groups(rods, version, binary):
    path = rods / f"bare-{version}-{binary}.msh"
    with pytest.warns(SimulationWarning, match="2 volumes but no physical groups"):
        assert read_mesh(path).labels == {1: "region"}
    assert volumes(read_mesh(path, "elementary")) == pytest.approx({1: 3.14, 2: 6.28}, rel=2e-3)


@pytest.mark.parametrize(("version", "binary"), VARIANTS)
def test_gmsh_volume_in_two_groups(rods, version, binary):
    with pytest.raises(InputError, match="just one physical group"):
        read_mesh(rods / f"twice-{version}-{binary}.msh")


def test_gmsh_volume_without_a_group_among_others(rods):
    with pytest.raises(InputError, match="no physical group, unlike others"):
        read_mesh(rods / "forgotten.msh")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_gmsh_scattered_numbers_from_windows(tmp_path, encoding):
    (tmp_path / "a.msh").write_text(MSH, encoding=encoding, newline="\r\n")
    assert volumes(read_mesh(tmp_path / "a.msh")) == pytest.approx({3: 1 / 6, 5: 1 / 3})


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("$EndElements", "", "cut short"),
        ("\n3\n", "\n4\n", "line 13: 4 elements are announced, but 3 follow"),
        ("40 55", "40 56", "element 8 has node 56"),
        ("40 55", "40", "line 16: there are 8 numbers instead of 9"),
        ("55 1 1 1", "55 1 1,5 1", "line 10: '1,5'"),
        ("55 1 1 1", "40 1 1 1", "two nodes have the number 40"),
        ("8 4 2 5", "8 5 2 5", "hexahedral"),
        ("8 4 2 5", "8 4 2 -5", "element 8 has the tag -5"),
        (" 4 2 ", " 3 2 ", "no tetrahedra"),
        ("2.2", "3.0", "version 3.0.*not supported"),
        (MSH, "Sphere(1) = {0, 0, 0, 1};", "not a Gmsh mesh"),
    ],
)
def test_gmsh_faults_are_named(tmp_path, old, new, message):
    (tmp_path / "a.msh").write_text(MSH.replace(old, new))
    with pytest.raises(InputError, match=rf"a\.msh.*{message}"):
        read_mesh(tmp_path / "a.msh")


def write_tetgen(folder, points, cells, tags, base):
    for name, header, table in [
        ("a.1.node", f"{len(points)} 3 0 0", points),
        ("a.1.ele", f"{len(cells)} {cells.shape[1]} 1", np.column_stack([cells + base, tags])),
    ]:
        rows = np.column_stack([np.arange(len(table)) + base, table])
        np.savetxt(folder / name, rows, "%.17g", header=header, footer="# tetgen", comments="")


@pytest.mark.parametrize(("base", "name"), [(0, "a.1.node"), (1, "a.1.ele")])
def test_tetgen(tmp_path, base, name):
    write_tetgen(tmp_path, POINTS, CELLS, [0, 2], base)
    assert volumes(read_mesh(tmp_path / name)) == pytest.approx({0: 1 / 6, 2: 1 / 3})
    assert mesh_sources(tmp_path / name) == [tmp_path / "a.1.node", tmp_path / "a.1.ele"]
    (tmp_path / "a.1.node").unlink()
    for function in (read_mesh, mesh_sources):
        with pytest.raises(InputError, match=r"a\.1\.node does not exist"):
            function(tmp_path / name)


def test_tetgen_edge_nodes_in_any_order(tmp_path, rods):
    mesh = read_mesh(rods / "named-4.1-1.msh")
    cells = mesh.cells[:, [0, 1, 2, 3, 6, 9, 4, 8, 7, 5]]
    write_tetgen(tmp_path, mesh.points, cells, mesh.tags, 1)
    assert np.array_equal(read_mesh(tmp_path / "a.1.ele").cells, mesh.cells)


def test_spindoctor_pair(tmp_path):
    np.savetxt(tmp_path / "a_nodes.txt", POINTS, newline="\r\n")
    np.savetxt(tmp_path / "a_elements.txt", CELLS + 1, newline="\r\n")
    assert volumes(read_mesh(tmp_path / "a_elements.txt")) == pytest.approx({1: 0.5})
    np.savetxt(tmp_path / "a_elements.txt", CELLS)
    with pytest.raises(InputError, match="line 1: there is no node 0"):
        read_mesh(tmp_path / "a_nodes.txt")


@pytest.mark.parametrize("suffix", [".vtk", ".xdmf"])
def test_choice_of_tag_array(tmp_path, suffix):
    def read(names, tags=None):
        arrays = {name: [[-1], [-1], [i + 1, i + 5]] for i, name in enumerate(names)}
        arrays["quality"] = [[0.5], [0.5], [0.1, 0.2]]
        cells = [("line", [[0, 1]]), ("triangle", [[0, 1, 2]]), ("tetra", CELLS)]
        meshio.Mesh(POINTS, cells, cell_data=arrays).write(tmp_path / f"a{suffix}")
        return read_mesh(tmp_path / f"a{suffix}", tags).tags.tolist()

    assert read(["foo"]) == [1, 5]
    assert read(["foo", "MaterialIDs"]) == read(["foo", "bar"], "bar") == [2, 6]
    with pytest.warns(SimulationWarning, match="one compartment.*'quality'"):
        assert read([]) == [1, 1]
    with pytest.raises(InputError, match=r"geometry\.tags.*'foo', 'bar'"):
        read(["foo", "bar"])
    with pytest.raises(InputError, match="did you mean 'foo'"):
        read(["foo"], "fo")


@pytest.mark.parametrize("suffix", [".vtu", ".xdmf"])
@pytest.mark.parametrize(
    ("cells", "message"),
    [({"line": [[0, 1]]}, "no tetrahedra"), ({"pyramid": [range(5)]}, "only tetrahedra")],
)
def test_other_cells_are_refused(tmp_path, suffix, cells, message):
    meshio.Mesh(POINTS, cells).write(tmp_path / f"a{suffix}")
    with pytest.raises(InputError, match=message):
        read_mesh(tmp_path / f"a{suffix}")


def test_xdmf_with_meshtags_from_dolfinx(tmp_path):
    from mpi4py import MPI

    dolfinx = pytest.importorskip("dolfinx")  # After MPI, which it needs loaded.

    cube = dolfinx.mesh.create_unit_cube(MPI.COMM_SELF, 4, 1, 1)
    cube.topology.create_connectivity(2, 3)
    cells = np.arange(24, dtype=np.int32)
    tags = np.where(dolfinx.mesh.compute_midpoints(cube, 3, cells)[:, 0] < 0.25, 3, 8).astype(
        np.int32
    )

    def read(count):
        with dolfinx.io.XDMFFile(MPI.COMM_SELF, tmp_path / "a.xdmf", "w") as file:
            file.write_mesh(cube)
            for dimension, name in [(2, "facets"), (3, "tissue")]:
                marks = dolfinx.mesh.meshtags(cube, dimension, cells[:count], tags[:count])
                marks.name = name
                file.write_meshtags(marks, cube.geometry)
        return read_mesh(tmp_path / "a.xdmf")

    with warnings.catch_warnings(action="ignore"):  # DOLFINx may write either orientation.
        assert volumes(read(24)) == pytest.approx({3: 0.25, 8: 0.75})
    assert mesh_sources(tmp_path / "a.xdmf") == [tmp_path / "a.xdmf", tmp_path / "a.h5"]
    with pytest.raises(InputError, match="has no tag"):
        read(23)


@pytest.mark.parametrize("suffix", [".msh", ".vtu", ".xdmf"])
@pytest.mark.parametrize("order", [1, 2])
def test_round_trip(tmp_path, rods, suffix, order):
    rod = read_mesh(rods / "named-4.1-1.msh")
    cells, tags = rod.cells.copy(), rod.tags.copy()
    cells[::2], tags[:5] = cells[::2][:, [1, 0, 2, 3, 4, 7, 8, 5, 6, 9]], 0
    labels = {0: "<µ> & co", 4: "in", 7: "in"}
    mesh = TaggedMesh.compact(rod.points, cells[:, : 6 * order - 2], tags, labels)
    path = tmp_path / "new" / f"a{suffix}"
    write_mesh(mesh, path)
    back = read_mesh(path)
    assert back.labels == labels
    assert np.array_equal(back.tags, tags)
    assert np.array_equal(back.points[back.cells], rod.points[rod.cells[:, : 6 * order - 2]])
    assert sorted(path.parent.iterdir()) == sorted(mesh_sources(path))
    other = meshio.read(path, "gmsh" if suffix == ".msh" else None)
    nodes = other.points[other.cells[0].data]
    assert (np.linalg.det(nodes[:, 1:4] - nodes[:, :1]) > 0).all()
    if order == 2:
        middles = nodes[:, [[0, 1], [1, 2], [0, 2], [0, 3], [1, 3], [2, 3]]].mean(axis=2)
        assert np.abs(middles - nodes[:, 4:]).max() < 0.1


def test_gmsh_keeps_the_groups_of_our_file(tmp_path, rods):
    mesh = replace(read_mesh(rods / "named-2.2-0.msh"), labels={4: "in", 7: "in"})
    write_mesh(mesh, tmp_path / "a.msh")
    with session():
        gmsh.open(str(tmp_path / "a.msh"))
        save(tmp_path / "b.msh", 4.1, 1)
    back = read_mesh(tmp_path / "b.msh")
    assert back.labels == mesh.labels
    assert volumes(back) == pytest.approx(volumes(mesh))


@pytest.mark.parametrize(
    ("name", "message"),
    [("a.stl", r"\.msh, \.vtu"), ("file/a.msh", "no writable folder"), ("b.vtu", "is a folder")],
)
def test_unwritable_paths(tmp_path, name, message):
    (tmp_path / "file").touch()
    (tmp_path / "b.vtu").mkdir()
    with pytest.raises(InputError, match=message):
        check_writable(tmp_path / name)


@pytest.mark.parametrize("name", ["a.msh", "a.vtu", "a.vtk", "a.xdmf", "a.ele", "a.obj"])
def test_nonsense_is_refused_quietly(tmp_path, capfd, name):
    (tmp_path / name).write_text("nonsense")
    with pytest.raises(InputError, match=r"/a\."):
        read_mesh(tmp_path / name)
    assert capfd.readouterr() == ("", "")


@pytest.fixture(scope="module")
def small_files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("small")
    (folder / "a.msh").write_text(MSH)
    write_tetgen(folder, POINTS, CELLS, [1, 2], 1)
    with session():
        gmsh.open(str(folder / "a.msh"))
        for version, binary in [*VARIANTS, (4.0, 0)]:
            save(folder / f"{version}-{binary}.msh", version, binary)
    cells = [("triangle", [[0, 1, 2]]), ("tetra", CELLS)]
    mesh = meshio.Mesh(POINTS, cells, cell_data={"tags": [[1], [1, 2]]})
    mesh.write(folder / "a.mesh")
    mesh.write(folder / "a.meshb")
    mesh.write(folder / "a.inp")
    meshio.Mesh(POINTS, cells[1:]).write(folder / "a.xml")
    mesh.write(folder / "a.xdmf", data_format="XML")
    return sorted(folder.iterdir())


@pytest.mark.filterwarnings("ignore::spindoctor_fx.core.errors.SimulationWarning")
@settings(derandomize=True, deadline=None, database=None, max_examples=600)
@given(st.randoms(use_true_random=True))
def test_a_damaged_file_is_a_sound_mesh_or_an_input_error(small_files, random):
    warnings.simplefilter("ignore", SimulationWarning)
    path = random.choice(small_files)
    whole = path.read_bytes()
    start = random.randrange(len(whole))
    patch = random.choice([b"", b"0", b"9", b"-", b" ", b"\n", b"\xff", b"nan", b"9" * 20])
    path.write_bytes(whole[:start] + patch + whole[start + random.choice([0, 1, 1, 8, 9999]) :])
    try:
        sound = (cell_volumes(read_mesh(path)) > 0).all()
    except InputError as error:
        sound = str(path.parent) in str(error)
    finally:
        path.write_bytes(whole)
    assert sound


@pytest.mark.parametrize(
    ("name", "nodes", "compartments", "volume"),
    [
        ("neurons/03b_spindle4aACC.msh", 17061, 1, 4070.185),
        ("neurons/03b_spindle4aACC_soma_nodes.txt", 4206, 1, 3098.391),
        ("tetgen/current_geometry.1.ele", 6007, 11, 3368.868),
    ],
)
def test_real_meshes(data, name, nodes, compartments, volume):
    mesh = read_mesh(data / name)
    assert (len(mesh.points), len(mesh.labels)) == (nodes, compartments)
    assert cell_volumes(mesh).sum() == pytest.approx(volume, abs=1e-3)
