"""Signals against exact answers."""

import numpy as np
import pytest
import scipy.io
from helpers import (
    EXACT,
    PGSE,
    WATER,
    as_geometry,
    box_mesh,
    by_number,
    exact_error,
    protocol,
    relative,
    worst,
)
from reference import radial

import spindoctor_fx as sd
from spindoctor_fx.geometry.mesh.tagged import TaggedMesh

CYLINDERS = ["three_layer_cylinder_slow", "three_layer_cylinder_fast", "myelin_t2", "sequences"]
PAPER_B = [0, 100, 500, 1000, 2000, 3000, 6000, 10000]


@pytest.mark.parametrize("name", [*CYLINDERS, "permeable_sphere", "relaxing_wall"])
def test_stored_cases_at_default_settings(name):
    assert exact_error(name, sd.simulate(sd.load_case(EXACT / f"{name}.toml"))) < 1e-3


@pytest.mark.parametrize("name", CYLINDERS)
@pytest.mark.parametrize("frame", ["laboratory", "comoving"])
def test_time_stepping_in_each_frame(name, frame):
    case = sd.load_case(EXACT / f"{name}.toml", ["solver.models=btpde"])
    solver = sd.Solver(method="ts", frame=frame, accuracy=1e-4)
    assert exact_error(name, sd.simulate(case, solver=solver)) < 1e-4


@pytest.mark.parametrize("name", ["three_layer_cylinder_slow", "myelin_t2"])
def test_time_stepping_in_three_dimensions(name):
    overrides = ["solver.method=ts", "solver.reduce=false"]
    result = sd.simulate(sd.load_case(EXACT / f"{name}.toml", overrides))
    assert not result.run["reduced"]
    assert exact_error(name, result) < 1e-3


OTHER_CASES = {
    "sub-micron axon": ("cylinder", [0.3, 0.45], (20_000, 30_000), 60_000, 1e-5, (1, 0, 0)),
    "along an axon": ("cylinder", [0.5], (10_000, 20_000), 5000, 0, (1, 0, 2)),
    "narrow pulses": ("cylinder", [4, 8], (100, 20_000), 20_000, 1e-5, (1, 1, 0)),
    "strong gradient": ("cylinder", [2.5, 5, 10], (10_000, 13_000), 60_000, 0, (0, 1, 0)),
    "leaky membranes": ("cylinder", [1, 3, 7], (5000, 40_000), 20_000, 1e-3, (1, 1, 1)),
    "thin myelin": ("cylinder", [2.95, 3, 5], (5000, 10_000), 5000, 1e-4, (1, 0, 0)),
    "short time": ("cylinder", [15], (300, 500), 2000, 0, (1, 0, 0)),
    "small sphere": ("sphere", [0.8, 1.5], (8000, 12_000), 60_000, 1e-4, (1, 2, 3)),
    "sphere, narrow pulses": ("sphere", [4], (200, 15_000), 15_000, 0, (0, 0, 1)),
}


@pytest.mark.parametrize("name", OTHER_CASES)
@pytest.mark.parametrize("method", ["auto", "ts"])
def test_other_sizes_timings_and_strengths(name, method):
    shape, radii, timing, most, kappa, direction = OTHER_CASES[name]
    height = {"height": 12} if shape == "cylinder" else {}
    b = [most / 10, most / 3, most]
    result = sd.simulate(
        sd.Layers(shape=shape, radii=radii, **height),
        WATER.replace(permeability=kappa),
        protocol(b, direction, sd.PGSE(small_delta=timing[0], big_delta=timing[1])),
        solver=sd.Solver(method=method),
    )
    physics = {"diffusivity": 2e-3, "permeability": kappa, **height}
    exact = radial.signal(shape, radii, radial.pgse(*timing), b, direction, **physics)
    assert worst(relative(result), exact) < 1e-3


@pytest.mark.parametrize("accuracy", [1e-3, 1e-5])
def test_a_coarse_imported_mesh_is_refined_until_accurate(tmp_path, accuracy):
    sides, b, direction = (10, 6, 4), [500, 2000, 8000], (2, 1, 1)
    geometry = as_geometry(box_mesh(sides, (2, 1, 1)), tmp_path / "box.msh")
    solver = sd.Solver(accuracy=accuracy)
    result = sd.simulate(geometry, WATER, protocol(b, direction), solver=solver)
    exact = radial.box_signal(sides, radial.pgse(10_000, 13_000), b, direction, 2e-3)
    assert np.abs(result.attenuation.values - np.ravel(exact)).max() < accuracy


@pytest.mark.parametrize(
    ("file", "volume", "expected"),
    [
        ("03b_spindle4aACC.msh", 4070.185, [0.495379, 0.187766, 0.077512]),
        ("03b_spindle4aACC_soma_nodes.txt", 3098.391, [0.418993, 0.084880, 0.007354]),
    ],
)
@pytest.mark.parametrize("method", ["auto", "ts"])
def test_neurons_with_linear_elements(data, file, volume, expected, method):
    with pytest.warns(sd.SimulationWarning, match="only the time error"):
        result = sd.simulate(
            sd.MeshFile(file=data / "neurons" / file),
            WATER,
            protocol([1000, 3000, 10000]),
            mesh=sd.MeshOptions(degree=1),
            solver=sd.Solver(accuracy=1e-4, method=method),
        )
    assert result.volume.item() == pytest.approx(volume, abs=1e-3)
    assert result.attenuation.values == pytest.approx(expected, abs=1e-4)


def test_a_neuron_at_default_settings_does_not_stay_linear(data):
    geometry = sd.MeshFile(file=data / "neurons" / "03b_spindle4aACC.msh")
    result = sd.simulate(geometry, WATER, protocol([1000]))
    assert result.attenuation.item() == pytest.approx(0.49727, abs=3e-4)


def authors_mesh(workspace):
    stored = workspace["mymesh"]
    points = np.zeros((max(numbers.max() for numbers in stored.Pts_ind), 3))
    cells = []
    for numbers, coordinates, elements in zip(
        stored.Pts_ind, stored.Pts_cmpt_reorder, stored.Ele_cmpt_reorder, strict=True
    ):
        points[numbers - 1] = coordinates.T
        cells.append(numbers.astype(int)[elements.T - 1] - 1)
    tags = np.repeat(np.arange(1, 12), [len(block) for block in cells])
    return TaggedMesh.compact(points, np.vstack(cells), tags, by_number(["region"] * 11))


@pytest.mark.parametrize(
    ("file", "sequence", "t2"),
    [
        ("T2_Inf_Inf_Inf_PGSE", PGSE, [np.inf] * 11),
        (
            "T2_40e3_20e3_80e3_dPGSE",
            sd.DoublePGSE(small_delta=10_000, big_delta=13_000),
            [40e3] * 5 + [20e3] * 5 + [80e3],
        ),
    ],
)
def test_the_authors_own_mesh_and_signals(data, tmp_path, file, sequence, t2):
    path = data / "spindoctor_output" / f"{file}.mat"
    workspace = scipy.io.loadmat(path, squeeze_me=True, struct_as_record=False)
    result = sd.simulate(
        as_geometry(authors_mesh(workspace), tmp_path / "authors.vtu"),
        WATER.replace(t2=by_number(t2)),
        protocol(PAPER_B, (1, 1, 1), sequence),
        mesh=sd.MeshOptions(degree=1),
        solver=sd.Solver(accuracy=1e-5),
    )
    # They have the opposite sign of the phase, and a coarse time step that sets these bounds.
    gap = np.abs(result.compartment_signal.values - workspace["MF_cmpts"].T.conj())
    gap /= result.volume.values
    assert gap[PAPER_B.index(1000)].max() < 2.5e-4
    assert gap.max() < 4.5e-3
