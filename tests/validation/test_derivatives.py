"""Derivatives by the adjoint, against exact ones and against differences of signals."""

import numpy as np
import pytest
from helpers import EXACT, PGSE, box_mesh, protocol, read_csv

import spindoctor_fx as sd
from spindoctor_fx.geometry.files import write_mesh

pytestmark = pytest.mark.filterwarnings("ignore::spindoctor_fx.SimulationWarning")

TENSOR = np.array([[2e-3, 4e-4, 3e-4], [4e-4, 1e-3, 0], [3e-4, 0, 1.5e-3]])
CORE = sd.Layers(shape="cylinder", radii=[2, 4], height=6)
SLANTED = protocol([1000, 3000], (1, 0.3, 0.8))
MESH = sd.MeshOptions(degree=2, size=1.5)


@pytest.mark.parametrize("method", ["auto", "modal", "krylov", "ts"])
def test_exact_derivatives(method, tmp_path):
    case = sd.load_case(EXACT / "derivatives.toml", [f"solver.method={method}"])
    sd.simulate(case, folder=tmp_path)
    found, exact = read_csv(tmp_path / "derivatives.csv"), read_csv(EXACT / "derivatives.csv")
    assert list(found[0]) == ["measurement", "parameter", "derivative"]
    for ours, row in zip(found, exact, strict=True):
        assert (ours["measurement"], ours["parameter"]) == (row["measurement"], row["parameter"])
        scaled = float(row["value"]) * float(ours["derivative"])
        assert scaled == pytest.approx(float(row["value_times_derivative"]), abs=2e-3)


def assert_agrees_with_differences(case, values, methods=("modal", "ts")):
    """`values` has each parameter's value, or for one that is 0, a pair of 0 and a usual value."""
    expected, sizes = [], []
    precise = case.replace(
        solver=case.solver.replace(rtol=1e-6, accuracy=1e-4 if case.mesh.size else 1e-3)
    )
    for key, value in values.items():
        value, size = value if isinstance(value, tuple) else (value, value)
        ends = [max(value - 0.02 * size, 0), value + 0.02 * size]
        signals = sd.sweep(precise, {key: ends}).attenuation.values
        expected.append(size * (signals[1] - signals[0]) / (ends[1] - ends[0]))
        sizes.append(size)
    assert np.abs(expected).max(axis=1).min() > 3e-3
    for method in methods:
        solver, output = sd.Solver(method=method), sd.Output(derivatives=list(values))
        found = sd.simulate(case, solver=solver, output=output).derivatives.values
        np.testing.assert_allclose(found * sizes, np.transpose(expected), atol=1e-3)


def test_periodic_tissue_with_a_gradient_along_it():
    cells = sd.Cells(
        shape="cylinder", height=1, count=2, rmin=2, rmax=3, ecs="periodic", volume_fraction=0.5
    )
    tissue = sd.Tissue(diffusivity=2e-3, permeability=5e-5, density={"ecs": 0.7})
    case = sd.Case(geometry=cells, tissue=tissue, protocol=SLANTED, mesh=MESH)
    values = {"diffusivity.out": 2e-3, "permeability": 5e-5, "density.ecs": 0.7, "scale": 1}
    assert_agrees_with_differences(case, values)


def test_an_imported_mesh_with_a_tensor_and_a_relaxing_wall(tmp_path):
    mesh = box_mesh([8, 6, 4], [4, 3, 2], lambda centres: 1 + (centres[:, 0] > 4))
    write_mesh(mesh, tmp_path / "box.vtu")
    tissue = sd.Tissue(
        diffusivity={1: TENSOR, 2: 1e-3}, permeability=1e-4, relaxivity={2: 5e-5}, t2={1: 30_000}
    )
    geometry = sd.MeshFile(file=tmp_path / "box.vtu", scale=1.2)
    case = sd.Case(
        geometry=geometry, tissue=tissue, protocol=SLANTED, mesh=sd.MeshOptions(degree=2)
    )
    values = {"diffusivity.1": 1.5e-3, "relaxivity.2": 5e-5, "t2.1": 30_000, "scale": 1.2}
    assert_agrees_with_differences(case, values, ["modal", "krylov", "local"])


def test_cylinders_with_ends_and_a_closed_membrane():
    tissue = sd.Tissue(diffusivity=2e-3, t2={"in": 20_000})
    case = sd.Case(geometry=CORE, tissue=tissue, protocol=SLANTED, mesh=MESH)
    values = {"diffusivity": 2e-3, "permeability": (0, 1e-5), "scale": 1}
    assert_agrees_with_differences(case, values)


def test_balanced_exchange_and_a_gradient_that_is_not_mirrored():
    times = np.array([0, 1, 4, 5, 9, 10, 17, 18]) * 1000
    wave = sd.Waveform(times=times, values=[0, 2, 2, 0, 0, -1, -1, 0])
    tissue = sd.Tissue(
        diffusivity=2e-3, permeability=1e-4, density={"in": 0.4}, exchange="equilibrium"
    )
    case = sd.Case(
        geometry=CORE, tissue=tissue, protocol=protocol([3000], sequence=wave), mesh=MESH
    )
    assert_agrees_with_differences(case, {"density.in": 0.4, "permeability": 1e-4, "scale": 1})


def test_a_gradient_that_does_not_refocus_off_the_centre(tmp_path):
    (tmp_path / "cells.csv").write_text("x,y,r\n6,0,3\n15,2,2\n")
    cells = sd.Cells(shape="cylinder", height=1, file=tmp_path / "cells.csv")
    wave = sd.Waveform(
        times=[0, 1000, 9000, 10_000, 11_000, 17_000, 18_000], values=[0, 1, 1, 0, -1, -1, 0]
    )
    measured = protocol([1000], (1, 0, 0), wave)
    case = sd.Case(geometry=cells, tissue=sd.Tissue(diffusivity=2e-3), protocol=measured, mesh=MESH)
    assert_agrees_with_differences(case, {"diffusivity": 2e-3, "scale": 1})


@pytest.mark.parametrize(
    ("keys", "solver", "message"),
    [
        (["radius"], {}, "'radius' cannot be varied"),
        (["t2.7"], {}, "has no compartment '7'"),
        (["scale"], {"method": "analytical"}, "without output.derivatives"),
        (["scale"], {"models": "hadc"}, 'needs "btpde"'),
    ],
)
def test_bad_parameters(keys, solver, message):
    with pytest.raises(sd.InputError, match=message):
        sd.simulate(
            CORE,
            sd.Tissue(diffusivity=2e-3),
            protocol(sequence=PGSE),
            solver=sd.Solver(**solver),
            output=sd.Output(derivatives=keys),
        )
