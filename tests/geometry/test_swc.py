"""Neurons from SWC morphologies."""

import numpy as np
import pytest
from helpers import WATER, cli, protocol, relative, worst
from reference import radial
from reference.shapes import morphology_volume, random_tree

import spindoctor_fx as sd
from spindoctor_fx.geometry.base import shape_of
from spindoctor_fx.geometry.mesh.compartments import connected
from spindoctor_fx.geometry.mesh.simplex import cell_volumes
from spindoctor_fx.geometry.sizing import Fineness

PULSES, B = radial.pgse(10_000, 13_000), [1000, 4000]
FORK = [
    [1, 1, 0, 0, 0, 4, -1],
    [2, 3, 5, 0, 0, 1, 1],
    [3, 3, 15, 2, 0, 1, 2],
    [4, 3, 22, 9, 1, 0.6, 3],
    [5, 3, 24, -3, 0, 0.6, 3],
    [6, 3, 30, -3, 4, 0.6, 5],
]


def saved(file, rows, **keys):
    np.savetxt(file, rows, "%.10g", header="a neuron")
    return sd.SWC(file=file, **keys)


def volume(neuron):
    return cell_volumes(shape_of(neuron).read(Fineness(1e-3, 0.3))).sum()


@pytest.mark.parametrize(("radius", "accuracy"), [(0.8, 1e-3), (5, 1e-3), (11, 1e-3), (4, 1e-4)])
def test_a_soma_is_a_sphere(radius, accuracy, tmp_path):
    soma = saved(tmp_path / "soma.swc", [[1, 1, 3, -7, 2, radius, -1]])
    result = sd.simulate(soma, WATER, protocol(B, (1, 2, 3)), solver=sd.Solver(accuracy=accuracy))
    exact = radial.signal("sphere", [radius], PULSES, B, (1, 0, 0), diffusivity=2e-3)
    assert worst(relative(result), exact) < accuracy
    assert result.volume.item() == pytest.approx(4 / 3 * np.pi * radius**3, rel=accuracy)


@pytest.mark.parametrize(("radius", "relaxivity"), [(0.3, 0), (2, 0), (5, 0), (1, 2e-5)])
def test_a_straight_dendrite_is_a_cylinder(radius, relaxivity, tmp_path):
    axis, across = np.array([2, 1, 2]) / 3, np.array([1, 0, -1]) / np.sqrt(2)
    rows = [[i + 1, 3, *(z * axis), radius, i or -1] for i, z in enumerate([0, 4, 11, 30])]
    tissue, direction = WATER.replace(relaxivity=relaxivity), 2 * across + axis
    result = sd.simulate(saved(tmp_path / "dendrite.swc", rows), tissue, protocol(B, direction))
    physics = {"diffusivity": 2e-3, "relaxivity": relaxivity}
    section = radial.signal("cylinder", [radius], PULSES, np.multiply(B, 0.8), (1, 0, 0), **physics)
    along = radial._layers(1, [15], PULSES, np.multiply(B, 0.2), **physics)  # Its tips relax too.
    assert worst(relative(result), section * along) < 1e-3
    assert result.volume.item() == pytest.approx(30 * np.pi * radius**2, rel=1e-3)


def test_a_swept_relaxivity_gets_walls_of_the_right_area(tmp_path):
    rows = [[1, 3, 0, 0, 0, 0.5, -1], [2, 3, 0, 0, 6, 0.5, 1]]
    case = sd.Case(geometry=saved(tmp_path / "rod.swc", rows), tissue=WATER, protocol=protocol([0]))
    data = sd.sweep(case, {"relaxivity": [0, 1e-5]})
    assert data.area.item() == pytest.approx(6.5 * np.pi, rel=3e-3)


@pytest.mark.parametrize("seed", range(4))
def test_tangled_trees_keep_their_volume_in_one_piece(seed, tmp_path):
    rows = random_tree(seed)
    mesh = shape_of(saved(tmp_path / "tree.swc", rows)).read(Fineness(1e-3, 0.3))
    assert cell_volumes(mesh).sum() == pytest.approx(morphology_volume(rows), rel=0.01)
    assert not connected(len(mesh.points), mesh.cells[:, [0, 1, 1, 2, 2, 3]].reshape(-1, 2)).any()


def test_a_branch_that_loops_through_itself(tmp_path):
    turns = np.linspace(-2.4, 2.4, 25)
    rows = np.array(
        [[i + 1, 3, 3 * t * (t**2 - 3), 5 * t**2, 0, 0.7, i or -1] for i, t in enumerate(turns)]
    )
    assert volume(saved(tmp_path / "loop.swc", rows)) == pytest.approx(
        morphology_volume(rows), rel=0.01
    )


def test_untidy_files_are_the_same_neuron(tmp_path):
    expected = volume(saved(tmp_path / "tidy.swc", FORK))
    poles = [[7, 1, 0, 4, 0, 4, 1], [8, 1, 0, -4, 0, 4, 1]]
    repeated = [*FORK[:3], [9, *FORK[2][1:6], 3], [*FORK[3][:6], 9], *FORK[4:]]
    for rows in (FORK[::-1], FORK + poles, repeated, np.pad(FORK, ((0, 0), (0, 1)))):
        assert volume(saved(tmp_path / "untidy.swc", rows)) == pytest.approx(expected, rel=1e-9)
    turned = tmp_path / "turned.swc"
    np.savetxt(turned, np.array(FORK)[:, [0, 6, 1, 5, 2, 3, 4]], header="id parent type r x y z")
    assert volume(sd.SWC(file=turned)) == pytest.approx(expected, rel=1e-9)
    small = saved(tmp_path / "nm.swc", np.multiply(FORK, [1, 1, *[1000] * 4, 1]), unit="nm")
    assert volume(small) == pytest.approx(expected, rel=1e-6)
    hollow = np.array(FORK)
    hollow[[1, 5], 5] = 0
    with pytest.warns(sd.SimulationWarning, match="2 points have the radius 0"):
        assert volume(saved(tmp_path / "hollow.swc", hollow)) == pytest.approx(expected, rel=1e-9)


def test_other_somas(tmp_path):
    turns = np.arange(12) * np.pi / 6
    outline = [
        [i + 1, 1, 5 * np.cos(t), 5 * np.sin(t), 0, 0.1, i or -1] for i, t in enumerate(turns)
    ]
    with pytest.warns(sd.SimulationWarning, match="sphere of radius 5"):
        assert volume(saved(tmp_path / "outline.swc", outline)) == pytest.approx(
            np.pi * 500 / 3, rel=1e-3
        )
    with pytest.warns(sd.SimulationWarning, match="2 trees"):
        pair = volume(saved(tmp_path / "two.swc", [[1, 1, 0, 0, 0, 2, -1], [2, 1, 9, 0, 0, 1, -1]]))
    assert pair == pytest.approx(np.pi * 12, rel=1e-3)


def chain(*rows):
    """Soma points, from x, y, z and the radius, of which each is the parent of the next."""
    return [[i + 1, 1, *row, i or -1] for i, row in enumerate(rows)]


def cones(rows):
    """The volume of a stack, as NEURON and NeuroM define it."""
    rows = np.array(rows)
    a, b = rows[:-1, 5], rows[1:, 5]
    lengths = np.linalg.norm(np.diff(rows[:, 2:5], axis=0), axis=1)
    return np.pi / 3 * lengths @ (a**2 + a * b + b**2)


STACKS = {
    "cylinders": chain(*([0, y, 0, 5] for y in (-4, -2, 2, 4))),
    "two points": chain([0, 0, 0, 4], [1, 2, 2, 3]),
    "three points": chain([0, -3, 0, 3], [0, 0, 0, 3], [0, 3, 0, 3]),
    "pointed": chain([0, 0, 0, 0], [3, 0, 0, 4], [5, 0, 0, 5], [11, 0, 0, 0]),
    "thin, yet no outline": chain(*([x, 0, 0, 1] for x in (-15, -9, -3, 3, 9, 15))),
    "thin slices": chain(*([0, 0, z / 30, 4] for z in range(12))),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", STACKS)
def test_a_stacked_soma_has_flat_ends(name, tmp_path):
    found = volume(saved(tmp_path / "stack.swc", STACKS[name]))
    assert found == pytest.approx(cones(STACKS[name]), rel=1e-3)


def test_a_stack_with_its_root_in_the_middle_and_branches_at_its_ends(tmp_path):
    stack = [[1, 1, 0, 0, 0, 5, -1], [2, 1, 0, -3, 0, 5, 1], [3, 1, 0, 3, 0, 5, 1]]
    assert volume(saved(tmp_path / "stack.swc", stack)) == pytest.approx(150 * np.pi, rel=1e-3)
    branches = [[4, 3, 0, 13, 0, 1, 3], [5, 2, 0, -23, 0, 0.5, 2]]
    found = volume(saved(tmp_path / "neuron.swc", stack + branches))
    assert found == pytest.approx((150 + 10 + 5) * np.pi, rel=2e-3)


def test_a_stack_that_folds_keeps_the_volume_of_its_cones(tmp_path):
    rows = chain(*([i, 0.5 * (-1) ** i, 0, r] for i, r in enumerate([2, 4, 5, 5, 4, 3])))
    with pytest.warns(sd.SimulationWarning, match="straight line"):
        assert volume(saved(tmp_path / "stack.swc", rows)) == pytest.approx(cones(rows), rel=1e-3)


@pytest.mark.parametrize(("count", "radius"), [(3, 0.2), (4, 0.1), (4, 0), (4, 3)])
def test_an_outline_of_few_points(count, radius, tmp_path):
    turns = np.arange(count) * 2 * np.pi / count
    rows = chain(*([5 * np.cos(t), 0, 5 * np.sin(t), radius] for t in turns))
    with pytest.warns(sd.SimulationWarning) as caught:
        found = volume(saved(tmp_path / "outline.swc", [*rows, [9, 3, 0, 6, 0, 0.2, 1]]))
    assert "sphere of radius 5" in str(caught[-1].message)
    assert found == pytest.approx(np.pi * 500 / 3, rel=2e-3)


def test_voxels_are_refused_before_meshing_and_read_with_their_unit(tmp_path, monkeypatch):
    rod = [[1, 0, 3000, 0, 0, 50, -1], [2, 0, 3000, 1500, 2000, 50, 1]]
    scaled = saved(tmp_path / "voxels.swc", rod, unit="8 nm")
    assert volume(scaled) == pytest.approx(np.pi * 0.4**2 * 20, rel=1e-3)
    monkeypatch.delattr("spindoctor_fx.geometry.neuron.spec._meshed")
    case = sd.Case(geometry=scaled.replace(unit="um"), tissue=WATER, protocol=protocol())
    for command in (sd.describe, sd.simulate):
        with pytest.raises(sd.InputError, match=r'voxels.swc.*geometry.unit.*"8 nm"'):
            command(case)


@pytest.mark.parametrize(("factor", "cure"), [(20, "8 nm"), (1e-3, "mm")])
def test_doubtful_sizes_are_flagged_without_a_mesh(factor, cure, tmp_path):
    neuron = saved(tmp_path / "a.swc", np.multiply(FORK, [1, 1, *[factor] * 4, 1]))
    with pytest.warns(sd.SimulationWarning, match=f'implausible.*"{cure}"'):
        shape_of(neuron).graph()


@pytest.mark.parametrize("unit", ["8", "0 nm", "-8 nm", "inf nm", "8 ms", "4x4x40 nm", ""])
def test_units_that_are_no_length(unit):
    with pytest.raises(sd.InputError, match=r"^unit: "):
        sd.SWC(file="a.swc", unit=unit)


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ([6, 3, 1, 1, 1, 1, 5], "lines 7 and 8: two points have the number 6"),
        ([7, 3, 1, 1, 1, 1, 40], "line 8: the parent 40"),
        ([7, 3, 1, 1, 1, -1, 6], "line 8: the radius"),
        ([7, 3, 1e8, 1, 1, 1, 6], "nm"),
    ],
)
def test_faults(row, message, tmp_path):
    case = sd.Case(
        geometry=saved(tmp_path / "bad.swc", [*FORK, row]), tissue=WATER, protocol=protocol()
    )
    with pytest.raises(sd.InputError, match=f"geometry.file: .*bad.swc.*{message}"):
        sd.describe(case)


def test_a_loop_of_parents_and_too_few_columns(tmp_path):
    with pytest.raises(sd.InputError, match="loop"):
        volume(saved(tmp_path / "bad.swc", [[*FORK[0][:6], 6], *FORK[1:]]))
    with pytest.raises(sd.InputError, match="seven"):
        volume(saved(tmp_path / "bad.swc", np.array(FORK)[:, :6]))


def test_from_the_command_line_on_two_ranks(tmp_path):
    case = sd.Case(
        geometry=saved(tmp_path / "fork.swc", FORK), tissue=WATER, protocol=protocol([300])
    )
    (tmp_path / "case.toml").write_text(sd.to_toml(case))
    cli("run", tmp_path / "case.toml", "-o", tmp_path / "out", "--verify", ranks=2)
    first = sd.load_result(tmp_path / "out")
    assert first.run["error_estimate"] < 1e-3
    stronger = case.replace(protocol=protocol([300, 6000]))
    resumed, fresh = (sd.simulate(stronger, folder=folder) for folder in (tmp_path / "out", None))
    assert resumed.run["nodes"] == fresh.run["nodes"] > first.run["nodes"]
    assert worst(relative(resumed), relative(fresh)) < 1e-3


@pytest.mark.parametrize("name", ["818_1_3", "04b_spindle3aFI", "1-2-1.CNG"])
def test_real_morphologies(name, data):
    file = data / "swc" / f"{name}.swc"
    result = sd.simulate(sd.SWC(file=file), WATER, protocol(), mesh=sd.MeshOptions(degree=1))
    assert result.volume.item() == pytest.approx(morphology_volume(np.loadtxt(file)), rel=0.01)
    assert np.exp(-2) < result.attenuation.item() < 1
