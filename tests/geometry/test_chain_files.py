"""Tables of spheres, the text files beside them, and the solids that they describe."""

import numpy as np
import pytest

import spindoctor_fx as sd
from spindoctor_fx.geometry.base import shape_of
from spindoctor_fx.geometry.chains import files
from spindoctor_fx.geometry.chains.files import read_chains
from spindoctor_fx.geometry.chains.info import read_info
from spindoctor_fx.geometry.chains.substrate import Substrate
from spindoctor_fx.geometry.chains.union import SphereUnion

OLD = """\
id_cell id_sph id_branch Type X Y Z Rin Rout P
0 0 -1 axon 1 1 0 0.5 0.8 -1
0 1 -1 axon 1 1 0.2 0.5 0.5 0
1 0 -1 axon 3 1 0 0.6 0.6 -1
0 0 -1 CellSoma 5 5 5 1 1 -1
0 1 0 Process 6 5 5 0.3 0.3 0
0 0 -1 CellSoma 2 6 5 1 1 -1
0 1 0 Process 3 6 5 0.3 0.3 0
"""
NEW = """\
cell_type cell_id component component_id X Y Z inner_radius outer_radius
axon 7 axon 0 1 1 0 0.5 0.8
axon 7 axon 0 1 1 0.2 0.5 0.5
axon 0 axon 0 3 1 0 0.6 0.6
glial_cell 0 soma 0 5 5 5 1 1
glial_cell 0 branch 0 6 5 5 0.3 0.3
glial_cell 0 soma 0 2 6 5 1 1
glial_cell 0 branch 0 3 6 5 0.3 0.3
"""
HEAD = "id_cell Type X Y Z Rin Rout\n"


def written(folder, text, name="voxel.swc"):
    (folder / name).write_text(text)
    return folder / name


@pytest.mark.parametrize(
    "text",
    [
        OLD,
        NEW,
        NEW.replace(" ", ","),
        OLD.replace("id_cell", "id_ax").replace("CellSoma", "glialSoma"),
        OLD.replace("CellSoma", "AstrocyteCellSoma").replace("Process", "AstrocyteProcesses"),
    ],
)
def test_each_layout_gives_the_same_cells_though_numbers_start_again(tmp_path, text):
    chains = read_chains(written(tmp_path, text))
    assert chains.cells.tolist() == [0, 0, 1, 2, 2, 3, 3]
    assert chains.labels == ("in", "out", "glia", "glia")
    assert chains.centres[4].tolist() == [6, 5, 5]
    assert (chains.inner[0], chains.outer[0]) == (0.5, 0.8)


def test_numbers_are_kept_when_a_cell_is_outside_the_box(tmp_path):
    file = written(tmp_path, NEW + "blood_vessel 0 blood_vessel 0 1 3 3 0.5 0.5\n")
    labels = shape_of(sd.Spheres(file=file, box=[8, 4.5, 8])).labels()
    assert labels == {1: "in", 2: "out", 3: "glia", 5: "vessel", 6: "out", 11: "ecs"}


def test_radii_in_each_others_columns(tmp_path):
    with pytest.warns(sd.SimulationWarning, match="each other's columns"):
        chains = read_chains(written(tmp_path, NEW.replace("0.5 0.8", "0.8 0.5")))
    assert (chains.inner[0], chains.outer[0]) == (0.5, 0.8)


@pytest.mark.parametrize(
    ("table", "beside", "line"),
    [
        ("a.swc", "a.txt", "Voxel 8"),
        ("a.swc", "a_info.txt", "Voxel 8"),
        ("Voxel.swc", "growth_info.txt", "Voxel 8"),
        ("a.csv", "a_growth_info.txt", "Voxel Size 8"),
        ("a_2.csv", "a_growth_info_2.txt", "Voxel Size 8"),
    ],
)
def test_the_box_comes_from_the_file_beside(tmp_path, table, beside, line):
    file = written(tmp_path, OLD, table)
    info = written(tmp_path, f"Duration 0\n{line}\nAxon icvf 0.1\nTotal icvf 0.25\n", beside)
    assert read_info(file).fraction == 0.25
    shape = shape_of(sd.Spheres(file=file, unit="2 um"))
    assert shape.frame().tolist() == [[0, 0, 0], [16, 16, 16]]
    assert shape.sources() == [file, info]
    assert shape_of(sd.Spheres(file=file, box=5)).frame()[1].tolist() == [5, 5, 5]


@pytest.mark.parametrize(
    ("text", "keys", "message"),
    [
        (OLD, {"box": None}, "geometry.box: is required.*Voxel 30"),
        (OLD, {"box": [8, 8]}, "one side or three"),
        (OLD, {"only": "glial"}, "did you mean 'glia'"),
        (OLD, {"box": [8, 8, 1.5], "boundary": "periodic"}, "wider than the period"),
        ("1 1 0 0 0 5 -1\n2 3 8 0 0 1 1\n", {}, 'set geometry.kind = "swc"'),
        (OLD.partition("\n")[2], {}, "names of its columns"),
        (OLD.replace("Rout", "Other"), {}, "named Rout"),
        (NEW.replace("cell_type", "other"), {}, "lacks the column cell_type"),
        (HEAD + "0 axon 50 1 1 1 1\n", {}, "no sphere .* is in the box"),
        (HEAD + "0 axon 1 1 1 0 1\n", {}, "line 2: both radii"),
        (HEAD + "0 axon 1 1 1 1 2\n0 axon 1 1 2 2 1\n", {}, "line 3: the inner radius exceeds"),
        (HEAD + "0 axon 1 1 1 1 1\n0 fibre 1 1 2 1 1\n", {}, "line 3: 'fibre' is not a type"),
        (HEAD + "0 axon 1 1 1 1 1\nb axon 1 1 2 1 1\n", {}, "line 3: 'b' is not the number"),
        (OLD + "0 2 0 Process 3 6", {}, "line 9"),
        (OLD.replace("0.6 0.6", "nan 0.6"), {}, "line 4"),
    ],
)
def test_bad_input(tmp_path, text, keys, message):
    with pytest.raises(sd.InputError, match=message):
        shape_of(sd.Spheres(file=written(tmp_path, text), **{"box": 8} | keys)).graph()


@pytest.mark.parametrize("text", [OLD, NEW])
def test_spheres_are_not_taken_for_a_morphology(tmp_path, text):
    with pytest.raises(sd.InputError, match='kind = "spheres"'):
        shape_of(sd.SWC(file=written(tmp_path, text))).graph()


def test_a_file_that_is_too_large_is_not_read(tmp_path, monkeypatch):
    monkeypatch.setattr(files, "MOST_BYTES", 100)
    with pytest.raises(sd.InputError, match="grow a smaller box"):
        read_chains(written(tmp_path, OLD))


def test_the_distance_from_separate_spheres_is_exact():
    random = np.random.default_rng(0)
    centres, radii = random.uniform(0, 20, (200, 3)), random.lognormal(-1, 0.8, 200)
    points = random.uniform(0, 20, (2000, 3))
    exact = (np.linalg.norm(points[:, None] - centres, axis=2) - radii).min(axis=1)
    assert SphereUnion.smoothed(centres, radii).distance(points) == pytest.approx(exact, abs=1e-12)


def test_a_close_chain_is_the_cylinder_of_its_volume():
    """Unit spheres that are d apart have the mean cross-section π (1 - d²/12)."""
    union = SphereUnion.smoothed(np.outer(np.arange(80) * 0.5, [0, 0.6, 0.8]), np.ones(80))
    points = np.outer(np.linspace(5, 35, 301), [0, 0.6, 0.8]) + np.array([1.2, 0, 0])
    assert union.distance(points) == pytest.approx(1.2 - np.sqrt(1 - 0.25 / 12), abs=1e-4)


def test_spheres_come_in_at_the_other_side_and_may_overlap_there(tmp_path):
    chains = read_chains(written(tmp_path, HEAD + "0 axon 0 0 2 1 1\n1 axon 5 5.5 2 1 1\n"))
    walled, periodic = (Substrate(chains, np.full(3, 6.0), flag) for flag in (False, True))
    assert (walled.overlaps(), periodic.overlaps()) == ([], [(1, 2)])
    assert periodic.solids()[0].distance(np.array([[5.5, 6, 2]])) == pytest.approx(-0.5)


@pytest.mark.parametrize(("soma", "least"), [(3, 0.1), (0.02, 0.01)])
def test_thin_parts_go_unresolved_only_if_they_are_negligible(tmp_path, soma, least):
    text = HEAD + f"0 glia 5 5 5 {soma} {soma}\n0 glia 8 5 5 0.01 0.01\n"
    (solid,) = Substrate(read_chains(written(tmp_path, text)), np.full(3, 40.0), False).solids()
    assert solid.radii.min() == pytest.approx(least, rel=0.03)


def test_caterpillars_own_estimate_follows_from_the_spheres_as_read(data):
    """It sums cones between every fourth sphere, by how many of their ends are in the box."""
    file = data / "sphere_chains" / "voxel4.swc"
    chains, info, volume = read_chains(file), read_info(file), 0
    for cell in range(24):
        centres, radii = (a[chains.cells == cell][::4] for a in (chains.centres, chains.outer))
        inside = np.all((centres >= 0) & (centres <= info.side), axis=1) / 2
        areas = np.pi / 3 * (radii[:-1] ** 2 + radii[:-1] * radii[1:] + radii[1:] ** 2)
        lengths = np.linalg.norm(np.diff(centres, axis=0), axis=1)
        volume += (areas * lengths) @ (inside[:-1] + inside[1:])
    assert volume / info.side**3 == pytest.approx(info.fraction, rel=1e-4)
