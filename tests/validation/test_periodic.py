"""Tissue without end."""

import itertools

import numpy as np
import pytest
from helpers import WATER, cli, protocol, relative, sets, worst
from reference import radial
from scipy import stats
from scipy.interpolate import LinearNDInterpolator

import spindoctor_fx as sd
from spindoctor_fx.geometry.base import shape_of
from spindoctor_fx.geometry.cells import periodic
from spindoctor_fx.geometry.cells.laguerre import laguerre_cells
from spindoctor_fx.geometry.mesh.summary import OUTSIDE, summarise
from spindoctor_fx.geometry.sizing import Sizing
from spindoctor_fx.solvers.modal import multigrid

LEAKY = sd.Tissue(diffusivity={"out": 1e-3, "ecs": 2e-3}, permeability=2e-5)
BOTH = sd.Solver(models=["btpde", "hadc"])
FINE = BOTH.replace(accuracy=1e-5)
IGNORED = pytest.mark.filterwarnings("ignore:tissue.permeability is ignored")


def placed(shape, **keys):
    height = {"height": 2} if shape == "cylinder" else {}
    return sd.Cells(shape=shape, ecs="periodic", **height | keys)


def listed(file, rows, box):
    np.savetxt(file, np.atleast_2d(rows))
    return placed("cylinder" if len(box) == 2 else "sphere", file=file, box=box)


@pytest.mark.parametrize(
    ("shape", "count", "reduce"),
    [("cylinder", 6, True), ("cylinder", 2, False), ("sphere", 2, True)],
)
def test_transparent_membranes_give_free_diffusion(shape, count, reduce):
    cells = placed(shape, count=count, rmin=1.5, rmax=2, volume_fraction=0.35, dmin=0.4)
    oblique = 0.4 * (not reduce)
    sigma = np.array([[2, 0.5, oblique], [0.5, 1, 0], [oblique, 0, 1.5]]) * 1e-3
    direction = np.array([6, 3, 2]) / 7
    tissue, b = sd.Tissue(diffusivity=sigma, permeability=10), np.array([300, 1500])
    with pytest.warns(sd.SimulationWarning, match="implausible"):
        result = sd.simulate(cells, tissue, protocol(b, direction), solver=sd.Solver(reduce=reduce))
    free = np.exp(-b * (direction @ sigma @ direction))
    assert result.compartment_attenuation.values == pytest.approx(
        np.tile(free[:, None], count + 1), abs=3e-4
    )


@pytest.mark.filterwarnings("ignore::spindoctor_fx.SimulationWarning")
@pytest.mark.parametrize(("reduce", "only"), [(True, None), (False, None), (False, "out")])
def test_cylinders_have_no_ends(reduce, only):
    cells = placed("cylinder", count=2, rmin=1.5, rmax=2, volume_fraction=0.35, dmin=0.4, only=only)
    solver = sd.Solver(models=["btpde", "hadc", "sta"], reduce=reduce)
    tissue = sd.Tissue(diffusivity={"out": 1e-3, "ecs": 2e-3})
    along = protocol([0, 100, 1000], (0, 0, 1), sd.PGSE(small_delta=5000, big_delta=9000))
    result = sd.simulate(cells, tissue, along, solver=solver, output=sd.Output(fields=[7000]))
    data, sigma = result.dataset, result.dataset.diffusivity.values
    assert result.compartment_attenuation[2].values == pytest.approx(np.exp(-1e3 * sigma), abs=1e-4)
    assert result.compartment_adc.values / sigma == pytest.approx(1, rel=1e-3)
    assert "cap" not in data.boundary_label
    q, z = np.sqrt(1000 / (9000 - 5000 / 3)), data.position.values[data.element_nodes, 2]
    decay = data.diffusivity.sel(compartment=data.element_compartment).values * (7000 - 10_000 / 3)
    wave = np.exp(-(q**2) * decay[:, None] - 1j * q * z)
    assert np.abs(data.magnetization.values[2, 0][data.element_nodes] - wave).max() < 1e-3


def test_fast_exchange_averages_the_diffusivities_along_the_cylinders():
    cells = placed("cylinder", count=2, rmin=0.2, rmax=0.3, volume_fraction=0.35, dmin=0.4)
    result = sd.simulate(cells, LEAKY.replace(permeability=0.05), protocol([1000], (0, 0, 1)))
    assert result.attenuation.item() == pytest.approx(np.exp(-0.35 - 0.65 * 2), abs=3e-4)


@IGNORED
def test_moving_the_cells_or_doubling_the_box_changes_nothing(tmp_path):
    rows, box = np.array([[0.5, 1, 2], [4.5, 3, 1.6], [1.2, 4.4, 1]]), np.array([8, 6.5])
    moved = rows.copy()
    moved[:, :2] = (rows[:, :2] + [5.1, 3.3]) % box
    doubled = np.vstack([rows, np.add(rows, [box[0], 0, 0])])
    first, second, third = (
        sd.simulate(
            listed(tmp_path / f"{i}.txt", *cells),
            LEAKY,
            protocol([1000, 4000], (2, 1, 0)),
            solver=BOTH,
        )
        for i, cells in enumerate([(rows, box), (moved, box), (doubled, box * [2, 1])])
    )
    assert worst(relative(second), relative(first)) < 2e-5
    halves = relative(third)
    assert (
        worst(np.column_stack([halves[:, :3] + halves[:, 3:6], halves[:, 6]]), relative(first))
        < 1e-4
    )
    assert third.tensor.sel(model="hadc").values == pytest.approx(
        first.tensor.sel(model="hadc").values, abs=2e-7
    )


@pytest.mark.parametrize("fraction", [0.2, 0.4, 0.7, 0.76])
def test_rayleighs_square_array(fraction, tmp_path):
    """The series as Perrins, McKenzie and McPhedran (1979) continued it, for insulating rods.

    For dense arrays it is too short, and their table for conducting rods gives the inverse.
    """
    f = fraction
    conductivity = 1 - 2 * f / (1 + f - 0.305827 * f**4 / (1 - 1.402958 * f**8) - 0.013362 * f**8)
    conductivity = {0.7: 1 / 7.4327, 0.76: 1 / 15.4412}.get(f, conductivity)
    array = listed(tmp_path / "one.txt", [0.1, 0.9, np.sqrt(f / np.pi)], [1, 1])
    long = protocol([100], (3, 1, 0), sd.PGSE(small_delta=200_000, big_delta=1_000_000))
    result = sd.simulate(array, WATER, long, solver=FINE)
    adc = result.compartment_adc.values[:, 0]
    assert adc[:, 1] == pytest.approx(2e-3 * conductivity / (1 - f), rel=1e-4)
    assert 0 < adc[1, 0] < 1e-9
    assert result.area.values[1] == pytest.approx(4 * np.sqrt(f * np.pi), rel=1e-4)


def test_rayleighs_cubic_array(tmp_path):
    f = 0.3
    conductivity = 1 - 3 * f / (2 + f - 1.305 * 3 / 4 * f ** (10 / 3))
    array = listed(tmp_path / "one.txt", [0, 0, 0, (3 * f / 4 / np.pi) ** (1 / 3)], [1, 1, 1])
    long = protocol([100], (3, 1, 2), sd.PGSE(small_delta=200_000, big_delta=1_000_000))
    result = sd.simulate(array.replace(only="ecs"), WATER, long, solver=BOTH.replace(accuracy=1e-4))
    assert result.adc.values == pytest.approx(2e-3 * conductivity / (1 - f), rel=1e-3)


@pytest.mark.filterwarnings("ignore::spindoctor_fx.SimulationWarning")
@pytest.mark.parametrize(
    "tissue",
    [
        WATER,
        LEAKY.replace(t2={"out": 2e4}, density={"ecs": 0.5}, exchange="equilibrium"),
        LEAKY.replace(
            diffusivity={"out": 1e-3, "ecs": [[2e-3, 5e-4, 0], [5e-4, 1e-3, 0], [0, 0, 1e-3]]}
        ),
    ],
    ids=["closed", "relaxing", "tensor"],
)
def test_the_basis_agrees_with_stepping(tissue):
    cells = placed("cylinder", count=3, rmin=1, rmax=2, volume_fraction=0.4, dmin=0.4)
    timing = {"small_delta": 6000, "big_delta": 8000}
    sequences = [
        sd.CosOGSE(**timing, periods=1),
        sd.DoublePGSE(**timing, second_direction=[0, 1, 0]),
    ]
    measured = sd.Protocol(sequences=sequences, b=[0, 3000], directions=[2, 1, 1])
    how = {"mesh": sd.MeshOptions(degree=2, size=1), "output": sd.Output(fields=[5000])}
    basis, steps = (
        sd.simulate(cells, tissue, measured, solver=sd.Solver(method=method, accuracy=2e-4), **how)
        for method in ("modal", "ts")
    )
    assert (basis.run["method"], steps.run["method"]) == ("modal", "ts")
    assert worst(relative(basis), relative(steps)) < 1e-4
    assert np.abs(basis.magnetization - steps.magnetization).max() < 5e-3


@pytest.mark.parametrize(("radius", "b"), [(0.5, 10_000), (2, 30_000), (5, 10_000)])
def test_closed_cells_keep_their_signal_in_the_moving_frame(radius, b, tmp_path):
    cell = listed(tmp_path / "one.txt", [0, 0, radius], [2.3 * radius] * 2).replace(inner_ratio=0.7)
    result = sd.simulate(cell, WATER, protocol([b], (2, 1, 0)))
    radii, pulses = [0.7 * radius, radius], radial.pgse(10_000, 13_000)
    across = radial.signal("cylinder", radii, pulses, [b], (2, 1, 0), diffusivity=2e-3, height=2)
    assert worst(relative(result)[:, :2], across * np.pi / 2.3**2) < 1e-3
    bounded = sd.Layers(shape="cylinder", radii=radii, height=2)
    within, alone, reference = (
        sd.simulate(
            shape, WATER, protocol([b], (2, 1, 0)), solver=FINE.replace(models="hadc")
        ).compartment_adc.values[0, 0, :2]
        for shape in (cell, cell.replace(only=["in", "out"]), bounded)
    )
    assert within == pytest.approx(reference, rel=1e-4)
    assert alone == pytest.approx(reference, rel=1e-4)


@pytest.mark.filterwarnings("ignore::spindoctor_fx.SimulationWarning")
@pytest.mark.parametrize("degree", [2, 3])
def test_a_basis_needs_no_factorization(degree, tmp_path, monkeypatch):
    monkeypatch.setattr(multigrid, "_LEAST_SEPARATOR", 0)
    monkeypatch.setattr("spindoctor_fx.solvers.linear.RealSolver.solve", None)
    cell, b = listed(tmp_path / "one.txt", [0, 0, 0, 4], [10] * 3), [1000, 3000]
    how = {"mesh": sd.MeshOptions(degree=degree), "solver": sd.Solver(method="modal")}
    result = sd.simulate(cell, WATER, protocol(b, (2, 1, 3)), **how)
    exact = radial.signal(
        "sphere", [4], radial.pgse(10_000, 13_000), b, (2, 1, 3), diffusivity=2e-3
    )
    assert worst(relative(result)[:, :1], exact * np.pi * 4 / 3 * 0.4**3) < 3e-4


@IGNORED
def test_the_middle_of_a_wide_bounded_array_is_periodic(tmp_path):
    """Water cannot reach the middle cell from the walls in time. This holds for the fields too."""
    short = protocol([1500], (2, 1, 0), sd.PGSE(small_delta=1500, big_delta=2500))
    tissue, kept = LEAKY.replace(permeability=2e-4), sd.Output(fields=[2000])
    endless = sd.simulate(
        listed(tmp_path / "one.txt", [0, 0, 2], [5, 5]), tissue, short, output=kept
    )
    np.savetxt(
        tmp_path / "many.txt",
        [[x, y, 2] for x, y in itertools.product(range(-15, 16, 5), repeat=2)],
    )
    array = sd.Cells(
        shape="cylinder", height=2, file=tmp_path / "many.txt", ecs="box", ecs_gap=0.02
    )
    bounded = sd.simulate(array, tissue, short, output=kept)
    middle = bounded.compartment_attenuation.sel(compartment=25).item()
    assert endless.compartment_attenuation[0, 0].item() == pytest.approx(middle, abs=5e-4)

    def in_the_space(result):
        data = result.dataset
        nodes = np.unique(
            data.element_nodes.values[data.element_compartment == data.compartment[-1]]
        )
        nodes = nodes[data.position.values[nodes, 2] < -0.999]
        return data.position.values[nodes, :2], data.magnetization.values[0, 0, nodes]

    places, values = in_the_space(endless)
    assert np.ptp(places, axis=0) == pytest.approx([5, 5])
    assert (
        np.abs(LinearNDInterpolator(*in_the_space(bounded))(1.001 * places) - values).max() < 0.02
    )


@IGNORED
@pytest.mark.parametrize(("reduce", "method"), [("true", "ts"), ("false", "modal")])
def test_a_mesh_split_among_ranks(reduce, method, tmp_path):
    cells = placed("cylinder", count=3, rmin=1, rmax=2, volume_fraction=0.4, dmin=0.4, height=1)
    tissue = LEAKY.replace(density={"ecs": 0.6}, exchange="equilibrium")
    case = sd.Case(
        geometry=cells,
        tissue=tissue,
        protocol=protocol(direction=(2, 2, 1)),
        solver=BOTH.replace(method=method),
        output=sd.Output(fields=[9000]),
    )
    (tmp_path / "case.toml").write_text(sd.to_toml(case))
    overrides = ["solver.ranks_per_group=2", f"solver.reduce={reduce}", "solver.accuracy=1e-2"]
    cli("run", tmp_path / "case.toml", "-o", tmp_path / "out", *sets(*overrides), ranks=2)
    one = sd.simulate(sd.load_case(tmp_path / "case.toml", overrides))
    two = sd.load_result(tmp_path / "out")
    assert worst(relative(one), relative(two)) < 1e-6
    assert two.adc.values == pytest.approx(one.adc.values, rel=1e-4)
    assert np.abs(two.magnetization.values - one.magnetization.values).max() < 1e-4


@pytest.mark.parametrize(
    "keys",
    [
        {"shape": "cylinder", "box": [30, 20], "volume_fraction": 0.7, "rmin": 1, "rmax": 2},
        {
            "shape": "cylinder",
            "count": 80,
            "volume_fraction": 0.78,
            "gamma_shape": 4,
            "gamma_scale": 0.2,
            "dmin": 0.02,
        },
        {
            "shape": "sphere",
            "count": 12,
            "volume_fraction": 0.5,
            "rmin": 2,
            "rmax": 3,
            "dmin": 0.05,
        },
        {
            "shape": "sphere",
            "box": [9, 12, 7],
            "volume_fraction": 0.2,
            "gamma_shape": 9,
            "gamma_scale": 0.2,
        },
    ],
    ids=["range", "gamma", "dense spheres", "sparse spheres"],
)
def test_packings_fill_their_part_of_the_box(keys):
    cells = placed(**keys)
    (centres, radii), box = shape_of(cells).round_cells(), shape_of(cells).period()
    arms = centres[:, None] - centres
    gaps = np.linalg.norm(arms - np.round(arms / box) * box, axis=2) - radii - radii[:, None]
    assert gaps[np.triu_indices(len(radii), 1)].min() > 0.8 * cells.dmin * radii.mean()
    assert (np.abs(centres) + radii[:, None] > box / 2).any()
    assert (cells.rmin or 0) <= radii.min() <= radii.max() <= (cells.rmax or np.inf)
    build = shape_of(cells).section if cells.height else shape_of(cells).solid
    summary = summarise(build(Sizing(5, 5, 0.5)))
    assert summary.volumes.sum() == pytest.approx(box.prod(), rel=1e-9)
    assert summary.volumes[:-1].sum() / box.prod() == pytest.approx(cells.volume_fraction, rel=5e-4)
    assert OUTSIDE not in summary.sides


def test_laguerre_faces_stay_in_their_planes():
    """Given a face of this packing in space, Gmsh filled it in another plane."""
    layout = shape_of(placed("sphere", count=30, rmin=3, rmax=6, volume_fraction=0.5)).layout
    packing, size = layout.packing, 2.206158269031649
    meshed = periodic._mesh_faces(packing, laguerre_cells(packing), Sizing(size, size, 0.5))
    for faces, centre, radius in zip(meshed, packing.centres, packing.radii, strict=True):
        beyond = (faces.points - centre) @ faces.normals.T - faces.clearances - radius
        assert np.abs(beyond.max(axis=1)).max() < 0.05


def test_radii_follow_the_gamma_distribution():
    cells = placed("cylinder", count=1500, volume_fraction=0.5, gamma_shape=3, gamma_scale="400 nm")
    assert (
        stats.kstest(shape_of(cells).round_cells()[1], stats.gamma(3, scale=0.4).cdf).pvalue > 0.01
    )
    assert np.array_equal(
        shape_of(cells.replace(seed=0)).round_cells()[0], shape_of(cells).round_cells()[0]
    )


@pytest.mark.parametrize(
    ("rows", "box"),
    [
        ([[0, 0, 1], [1.1, 1.905, 1]], [2.2, 3.8105]),
        ([[0, 0, 1], [2, 0, 1], [0, 2.00001, 1], [2, 2, 1]], [4, 4]),
        ([[0, 0, 0.2]], [40, 1]),
        ([[0, 0, 0, 1], [0, 1.5, 1.5, 1], [1.5, 0, 1.5, 1], [1.5001, 1.5, 0, 1]], [3, 3, 3]),
        ([[0, 0, 0, 1], [31.5, -1.5, 1.5, 1.2]], [3, 3, 3]),
    ],
    ids=["hexagonal", "touching", "long box", "face-centred", "body-centred, far off"],
)
def test_lattices(rows, box, tmp_path):
    cells = listed(tmp_path / "cells.txt", rows, box)
    summary = summarise(
        (shape_of(cells).section if cells.height else shape_of(cells).solid)(Sizing(5, 5, 0.5))
    )
    assert summary.volumes.sum() == pytest.approx(np.prod(box), rel=1e-9)
    assert OUTSIDE not in summary.sides


SOME = {"count": 20, "rmin": 1, "rmax": 2, "volume_fraction": 0.5}


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        (SOME | {"box": [10, 10]}, "two of count"),
        (SOME | {"count": None, "box": [10, 10, 10]}, "2 sides"),
        (SOME | {"count": None, "box": [1e4, 1e4]}, "check the units"),
        (SOME | {"volume_fraction": 0.85}, "do not fit"),
        (SOME | {"count": 1, "volume_fraction": 0.8}, "do not fit in a box"),
        (SOME | {"volume_fraction": 70}, "less than 1"),
        (SOME | {"gamma_shape": 2}, "gamma_scale: is required"),
        (SOME | {"gamma_shape": 2, "gamma_scale": 1e-6}, "none from rmin"),
        (SOME | {"twist": 0.1}, "cannot deform"),
        (SOME | {"ecs": "box"}, "needs ecs"),
    ],
)
def test_bad_packings(keys, message):
    with pytest.raises(sd.InputError, match=message):
        sd.simulate(
            sd.Cells(**{"shape": "cylinder", "height": 1, "ecs": "periodic"} | keys),
            WATER,
            protocol(),
        )


def test_what_periodic_tissue_cannot_do(tmp_path):
    cells = placed("cylinder", **SOME)
    with pytest.raises(sd.InputError, match="does not apply"):
        sd.simulate(cells, WATER, protocol(), solver=sd.Solver(method="krylov"))
    with pytest.raises(sd.InputError, match="refocuses"):
        sd.simulate(cells, WATER, protocol(sequence=sd.Waveform(times=[0, 5000], values=[1, 1])))
    with pytest.raises(sd.InputError, match=r"lines 1 and 2.*as they repeat"):
        sd.simulate(
            listed(tmp_path / "cells.txt", [[0.5, 0, 1], [9, 0, 1]], [10, 10]), WATER, protocol()
        )
    with pytest.warns(sd.SimulationWarning, match="may lose more signal"):
        sd.simulate(
            cells.replace(count=2), WATER, protocol([10_000]), mesh=sd.MeshOptions(degree=1, size=1)
        )


def test_a_waveform_that_misses_refocusing_by_rounding():
    cells = placed("cylinder", **SOME | {"count": 2})
    exact, rounded = (
        sd.Waveform(times=[0, 5000, 10_000], values=[1, back, 0], interpolation="hold")
        for back in (-1, -0.9995)
    )
    result = sd.simulate(cells, WATER, protocol(sequence=[exact, rounded]))
    assert worst(relative(result)[:1], relative(result)[1:]) < 3e-4
