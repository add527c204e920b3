"""Diffusion tensors, relaxing walls, balanced exchange and the Kärger model."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import PGSE, as_geometry, box_mesh, protocol, read_csv, relative, worst
from reference import radial
from scipy.linalg import expm, sqrtm
from scipy.optimize import brentq
from scipy.spatial.transform import Rotation

import spindoctor_fx as sd
from spindoctor_fx.geometry.files import read_mesh

pytestmark = pytest.mark.filterwarnings("ignore:STA is outside")

PULSES = radial.pgse(10_000, 13_000)
TURN = Rotation.from_rotvec([0.4, -0.7, 0.5]).as_matrix()
SOLVERS = {
    "krylov": sd.Solver(method="krylov"),
    "modal": sd.Solver(method="modal"),
    "laboratory": sd.Solver(method="ts", frame="laboratory"),
    "comoving": sd.Solver(method="ts", frame="comoving"),
}
every_solver = pytest.mark.parametrize("solver", SOLVERS.values(), ids=SOLVERS)


def in_a_box(sides, b, direction, diffusivities):
    shares = np.square(direction) / np.sum(np.square(direction))
    slabs = [
        radial.box_signal(sides, PULSES, np.multiply(b, share), axis, sigma)
        for share, axis, sigma in zip(shares, np.eye(3), diffusivities, strict=True)
    ]
    return np.prod(slabs, axis=0).real


@every_solver
def test_a_turned_tensor_in_a_turned_box(solver, tmp_path):
    sides, along, direction = (9, 6, 4), [2e-3, 8e-4, 3e-4], np.array([2, 1, 1])
    mesh = box_mesh(sides, (5, 4, 3))
    box = as_geometry(replace(mesh, points=mesh.points @ TURN.T), tmp_path / "box.msh")
    tissue = sd.Tissue(diffusivity=TURN @ np.diag(along) @ TURN.T)
    result = sd.simulate(box, tissue, protocol([1000, 3000], TURN @ direction), solver=solver)
    expected = in_a_box(sides, [1000, 3000], direction, along)
    assert result.attenuation.values == pytest.approx(expected, abs=1e-3)
    free = np.exp(-1000 * direction**2 @ along / 6)
    assert result.dataset.free_attenuation[0] == pytest.approx(free)


@pytest.mark.parametrize("shape", ["sphere", "cylinder", "upright cylinder"])
def test_a_tensor_is_a_stretch_of_space(shape, tmp_path):
    """Every model gives, in a round cell, what a number gives in the stretched cell."""
    turn = Rotation.from_rotvec([0, 0, 0.6]).as_matrix() if "upright" in shape else TURN
    sigma = turn @ np.diag([2e-3, 5e-4, 1e-3]) @ turn.T
    cell = sd.Layers(shape=shape.split()[-1], radii=[3], height=None if shape == "sphere" else 4)
    short, direction = sd.PGSE(small_delta=1000, big_delta=1500), np.array([1, 2, 2]) / 3
    case = sd.Case(
        geometry=cell,
        tissue=sd.Tissue(diffusivity=sigma),
        protocol=protocol([1000], direction, short),
        solver=sd.Solver(models=["btpde", "hadc", "sta"]),
    )
    found = sd.simulate(case)
    assert found.run["reduced"] == ("upright" in shape)
    sd.write_mesh(case, tmp_path / "round.msh")
    mesh, stretch = read_mesh(tmp_path / "round.msh"), sqrtm(sigma / 1e-3)
    mesh = replace(mesh, points=mesh.points @ np.linalg.inv(stretch))
    longer = np.sum((stretch @ direction) ** 2)
    stretched = case.replace(
        geometry=as_geometry(mesh, tmp_path / "stretched.msh"),
        tissue=sd.Tissue(diffusivity=1e-3),
        protocol=protocol([1000 * longer], stretch @ direction, short),
    )
    expected = sd.simulate(stretched, mesh=sd.MeshOptions(degree=3))
    assert found.attenuation.item() == pytest.approx(expected.attenuation.item(), abs=1e-3)
    assert found.adc.values == pytest.approx(longer * expected.adc.values, rel=2e-3)


@every_solver
def test_a_tensor_for_each_compartment(solver):
    axon = sd.Layers(shape="cylinder", radii=[2, 4], height=12)
    tensors = {"in": np.diag([6e-4, 6e-4, 2e-3]), "out": np.diag([1.5e-3, 1.5e-3, 7e-4])}
    turning = protocol(
        [3000], (1, 0, 1), sd.BTensor(shape="planar", small_delta=4000, big_delta=5000)
    )
    found, exact = (
        sd.simulate(axon, sd.Tissue(diffusivity=tensors), turning, solver=how)
        for how in (solver, sd.Solver(method="analytical"))
    )
    assert worst(relative(found), relative(exact)) < 1e-3


def test_tensors_in_a_case_file(tmp_path):
    rows = [["2 um^2/ms", "-0.5 um^2/ms", 0], [-5e-4, 1e-3, 0], [0, 0, 1e-3]]
    tissue = sd.Tissue(diffusivity={"in": rows, "out": 1e-3}, relaxivity="3 um/s")
    case = sd.Case(
        geometry=sd.Layers(shape="sphere", radii=[1, 2]), tissue=tissue, protocol=protocol()
    )
    (tmp_path / "case.toml").write_text(sd.to_toml(case))
    assert sd.load_case(tmp_path / "case.toml").tissue == tissue
    assert "(0.002, -0.0005, 0), (-0.0005, 0.001, 0)" in sd.describe(case)


@pytest.mark.parametrize(
    ("tensor", "message"),
    [
        ([1e-3, 2e-3, 3e-3], "three rows of three"),
        ([[1e-3, 1e-4, 0], [0, 1e-3, 0], [0, 0, 1e-3]], "symmetric"),
        ([[1e-3, 2e-3, 0], [2e-3, 1e-3, 0], [0, 0, 1e-3]], "one is -0.001"),
        ([[1e-3, 0, 0], [0, "1 ms", 0], [0, 0, 1e-3]], r"\[2]\[2]"),
    ],
)
def test_bad_tensors(tensor, message):
    with pytest.raises(sd.InputError, match=message):
        sd.Tissue(diffusivity={"in": tensor})


@pytest.mark.parametrize(
    "solver", [*SOLVERS.values(), sd.Solver(reduce=False)], ids=[*SOLVERS, "solid"]
)
@pytest.mark.parametrize("relaxivity", [3e-5, 1e-3])
def test_only_the_outer_side_of_cylinders_relaxes(solver, relaxivity):
    physics = {"diffusivity": 2e-3, "permeability": 1e-5, "relaxivity": relaxivity}
    axon, b = sd.Layers(shape="cylinder", radii=[2, 5], height=2), [0, 2000]
    result = sd.simulate(axon, sd.Tissue(**physics), protocol(b, (1, 1, 1)), solver=solver)
    exact = radial.signal("cylinder", [2, 5], PULSES, b, (1, 1, 1), height=2, **physics)
    assert worst(relative(result), exact) < 1e-3
    assert result.attenuation[1] == pytest.approx(exact[1].sum() / exact[0].sum(), abs=1e-3)


def test_every_side_of_a_mesh_relaxes(tmp_path):
    """Brownstein and Tarr's series for a slab, once for each axis."""
    sides, sigma, rho, expected = (4, 6, 8), 2e-3, 1e-4, 1
    for half in np.divide(sides, 2):
        ratio = rho * half / sigma
        k = np.array(
            [
                brentq(lambda k, r=ratio: k * np.tan(k) - r, n * np.pi, (n + 0.4999) * np.pi)
                for n in range(9)
            ]
        )
        weights = 4 * np.sin(k) ** 2 / (k * (2 * k + np.sin(2 * k)))
        expected *= weights @ np.exp(-sigma * (k / half) ** 2 * 23_000)
    box = as_geometry(box_mesh(sides, (2, 3, 4)), tmp_path / "box.msh")
    result = sd.simulate(box, sd.Tissue(diffusivity=sigma, relaxivity=rho), protocol([0]))
    assert relative(result).item() == pytest.approx(expected, rel=1e-3)


def test_the_ends_of_a_bent_cylinder_reflect():
    bent = sd.Layers(shape="cylinder", radii=[2], height=1, bend=0.01, twist=0.05)
    result = sd.simulate(bent, sd.Tissue(diffusivity=2e-3, relaxivity=2e-5), protocol([0]))
    exact = radial.signal(
        "cylinder", [2], PULSES, [0], (1, 0, 0), diffusivity=2e-3, relaxivity=2e-5
    )
    assert worst(relative(result), exact) < 1e-3


@pytest.mark.parametrize(
    "solver", [*SOLVERS.values(), sd.Solver(method="analytical")], ids=[*SOLVERS, "analytical"]
)
def test_balanced_exchange_against_finite_volumes(solver):
    """In rings around the axis, with the flux as SpinDoctor writes it. T2 sets it going."""
    edges, kappa = np.linspace(0, 5, 301), 1e-4
    inside, areas = edges[1:] < 3.001, np.diff(edges**2)
    density, t2 = np.where(inside, 1, 0.3), np.where(inside, 1e4, 2e5)
    rates = np.diag(-1 / t2)
    for i, radius in enumerate(edges[1:-1]):
        pair, conductance, weights = [i, i + 1], 2e-3 / edges[1], np.ones(2)
        if inside[i] != inside[i + 1]:
            weights = 2 * density[pair][::-1] / density[pair].sum()
            conductance = 1 / (1 / kappa + edges[1] / 2e-3)
        rates[np.ix_(pair, pair)] -= (
            2 * radius * conductance * np.outer([1, -1] / areas[pair], weights * [1, -1])
        )
    left = expm(23_000 * rates) @ density * areas / (density @ areas)
    tissue = sd.Tissue(
        diffusivity=2e-3,
        density={2: 0.3},
        t2={1: 1e4, 2: 2e5},
        permeability=kappa,
        exchange="equilibrium",
    )
    axon = sd.Layers(shape="cylinder", radii=[3, 5], height=1)
    result = sd.simulate(axon, tissue, protocol([0, 3000]), solver=solver)
    assert relative(result)[0] == pytest.approx([left[inside].sum(), left[~inside].sum()], abs=2e-4)
    exact = sd.simulate(
        axon, tissue, protocol([0, 3000]), solver=sd.Solver(method="analytical", accuracy=1e-7)
    )
    assert worst(relative(result), relative(exact)) < 1e-3


def test_balanced_exchange_leaves_the_densities_at_rest():
    """Under a gradient too weak to matter, so that the equations are really solved."""
    cells = sd.Cells(
        shape="cylinder", count=3, rmin=1, rmax=2, height=1, inner_ratio=0.6, ecs="box"
    )
    tissue = sd.Tissue(diffusivity=2e-3, density={"in": 0.8, "out": 0.2, "2": 0}, permeability=1e-4)
    weak, kept = protocol([1e-3]), sd.Output(fields=True)
    with pytest.warns(sd.SimulationWarning, match="implausible"):
        drifting, resting = (
            sd.simulate(cells, tissue.replace(exchange=name), weak, output=kept)
            for name in ("paper", "equilibrium")
        )
    data = resting.dataset
    assert (data.compartment_signal / data.volume).values[0].real == pytest.approx(
        data.density, abs=1e-5
    )
    corners = data.magnetization.values[0, 0, data.element_nodes.values[:, 0]]
    assert corners.real == pytest.approx(
        data.density.sel(compartment=data.element_compartment), abs=1e-4
    )
    assert worst(relative(drifting), relative(resting)) > 0.01


@pytest.mark.parametrize("exchange", ["paper", "equilibrium"])
def test_karger_holds_as_the_cells_get_small(exchange, tmp_path):
    """At a fixed rate of exchange, the compartments become well mixed, and their decay Gaussian."""
    long = protocol([0, 100, 1000, 3000], sequence=sd.PGSE(small_delta=10_000, big_delta=50_000))
    solver, errors = sd.Solver(models=["btpde", "karger"], accuracy=1e-4), []
    physics = {"diffusivity": 2e-3, "density": {"out": 0.7}, "t2": {"ecs": 8e4}}
    for radius in (2, 0.2):
        sizes = {"rmin": radius, "rmax": 1.3 * radius, "volume_fraction": 0.4}
        cells = sd.Cells(shape="cylinder", count=3, height=1, ecs="periodic", **sizes)
        tissue = sd.Tissue(**physics, permeability=1e-5 * radius, exchange=exchange)
        result = sd.simulate(cells, tissue, long, solver=solver, folder=tmp_path, force=True)
        scale = float(result.volume @ result.dataset.density)
        errors.append(worst(result.karger.compartment_signal.values / scale, relative(result)))
    assert errors[1] < min(3e-4, errors[0] / 20)
    assert result.adc.values[1] == pytest.approx(result.adc.values[0], rel=1e-3)
    closed = sd.simulate(cells, sd.Tissue(**physics), long, solver=sd.Solver(models="karger"))
    assert closed.karger.attenuation[-1] > 0.05 + result.attenuation[-1]
    rows = [row for row in read_csv(tmp_path / "signals.csv") if row["compartment"] == "all"]
    written = [float(row["attenuation"]) for row in rows if row["model"] == "karger"]
    assert written == pytest.approx(result.karger.attenuation.values)


def test_karger_without_exchange_is_gaussian_with_the_hadc():
    ball = sd.Layers(shape="sphere", radii=[2, 4])
    waves = [PGSE, sd.CosOGSE(small_delta=5000, big_delta=6000, periods=1)]
    tissue = sd.Tissue(diffusivity=2e-3, relaxivity=1e-5)
    with pytest.warns(sd.SimulationWarning, match="relaxivity is ignored by HADC"):
        result = sd.simulate(
            ball,
            tissue,
            protocol([700], sequence=waves),
            solver=sd.Solver(models=["hadc", "karger"]),
        )
    hadc = result.compartment_adc.sel(model="hadc").values
    assert result.karger.compartment_attenuation.values == pytest.approx(
        np.exp(-700 * hadc), rel=1e-6
    )
    kept = result.dataset.karger_compartment_signal_b0[0] / result.volume
    assert kept.values == pytest.approx([1, np.exp(-1e-5 * 3 * 16 / 56 * 23_000)], rel=1e-4)
    assert "Karger" in str(result)
    with pytest.raises(sd.InputError, match="btpde"):
        _ = result.signal


def test_settings_without_an_effect_say_so():
    ball = sd.Layers(shape="sphere", radii=[1, 2])
    with pytest.warns(sd.SimulationWarning, match="exchange has no effect"):
        sd.simulate(
            ball,
            sd.Tissue(diffusivity=2e-3, permeability=1e-5, exchange="equilibrium"),
            protocol([0]),
        )
    with pytest.warns(sd.SimulationWarning, match="no effect on compartment 1"):
        sd.simulate(ball, sd.Tissue(diffusivity=2e-3, relaxivity={"in": 1e-5}), protocol([0]))
