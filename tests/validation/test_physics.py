"""Rates, conservation laws, symmetries and limits."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import PGSE, WATER, as_geometry, box_mesh, by_number, protocol, relative, worst
from reference import radial
from scipy.spatial.transform import Rotation

import spindoctor_fx as sd
from spindoctor_fx.core.units import GAMMA

THREE_LAYERS = sd.Layers(shape="cylinder", radii=[2, 3, 6], height=4)
TIGHT = sd.Solver(accuracy=1e-6)
LINEAR = sd.MeshOptions(degree=1)


def quadrants(centres):
    """Compartments 1, 2 and 3 all touch; 1 and 4 meet only along an edge."""
    x, y, z = (centres > 3).T
    return np.where(z, 7, 1 + x + 2 * y)


def fitted_rate(sizes, errors):
    return np.polyfit(np.log(sizes), np.log(errors), 1)[0]


@pytest.mark.parametrize(("degree", "counts"), [(1, [8, 16, 32]), (2, [4, 8, 16]), (3, [4, 6, 9])])
def test_convergence_rate_on_a_box_is_twice_the_degree(tmp_path, degree, counts):
    sides, direction = (12, 6, 0.2), (1, 0.5, 0)
    exact = radial.box_signal(sides, radial.pgse(10_000, 13_000), [2000], direction, 2e-3).item()
    errors = []
    for count in counts:
        geometry = as_geometry(box_mesh(sides, (count, count, 1)), tmp_path / "box.msh")
        result = sd.simulate(
            geometry,
            WATER,
            protocol([2000], direction),
            mesh=sd.MeshOptions(degree=degree),
            solver=sd.Solver(rtol=1e-10),
        )
        errors.append(abs(result.attenuation.item() - exact))
    assert fitted_rate(1 / np.array(counts), errors) == pytest.approx(2 * degree, rel=0.15)


@pytest.mark.parametrize(("degree", "sizes"), [(1, [0.8, 0.4, 0.2]), (2, [1.6, 0.8, 0.4])])
def test_convergence_rate_with_curved_membranes(degree, sizes):
    physics = {"diffusivity": 2e-3, "permeability": 1e-4}
    exact = radial.signal(
        "cylinder", [3, 6], radial.pgse(10_000, 13_000), [3000], (1, 0, 0), **physics
    )
    errors = []
    for size in sizes:
        result = sd.simulate(
            sd.Layers(shape="cylinder", radii=[3, 6], height=1),
            sd.Tissue(**physics),
            protocol([3000], (1, 0, 0)),
            mesh=sd.MeshOptions(degree=degree, size=size),
            solver=sd.Solver(rtol=1e-9),
        )
        errors.append(worst(relative(result), exact))
    assert fitted_rate(sizes, errors) == pytest.approx(2 * degree, rel=0.15)


@pytest.mark.parametrize("method", ["ts", "auto"])
def test_mass_is_conserved_while_it_spreads(tmp_path, method):
    geometry = as_geometry(box_mesh((6, 6, 6), (4, 4, 4), quadrants), tmp_path / "box.vtu")
    tissue = sd.Tissue(diffusivity=2e-3, density={2: 0, 3: 0.2, 7: 3}, permeability=1e-4)
    result = sd.simulate(
        geometry, tissue, protocol([0]), mesh=LINEAR, solver=sd.Solver(method=method)
    )
    assert result.signal.item() == pytest.approx(27 * 2.2 + 108 * 3, rel=1e-6)
    assert result.compartment_signal.sel(compartment=2).item().real > 10


def test_compartments_that_touch_along_an_edge_do_not_leak(tmp_path):
    geometry = as_geometry(box_mesh((6, 6, 6), (4, 4, 4), quadrants), tmp_path / "box.vtu")
    tissue = sd.Tissue(diffusivity=2e-3, density={2: 0, 4: 0}, permeability={"1-2": 1e-3})
    signal = sd.simulate(geometry, tissue, protocol([0]), mesh=LINEAR).compartment_signal[0]
    first, second, *others = signal.values.real
    assert [first + second, *others] == pytest.approx([27, 27, 0, 108], abs=1e-6)
    assert second > 13


def test_each_membrane_has_its_own_permeability(tmp_path):
    """In small compartments exchange is that of well-mixed tanks."""
    mesh = box_mesh((6, 6, 6), (2, 2, 2), quadrants)
    geometry = as_geometry(replace(mesh, points=mesh.points / 100), tmp_path / "box.vtu")
    kappa = {(1, 2): 1e-6, (1, 3): 3e-6, (2, 4): 2e-6, (7, 3): 5e-7}
    tissue = sd.Tissue(diffusivity=2e-3, density={1: 1, 2: 0, 3: 0, 4: 0, 7: 0}, permeability=kappa)
    result = sd.simulate(geometry, tissue, protocol([0]), mesh=LINEAR)
    flow, index = np.zeros((5, 5)), {1: 0, 2: 1, 3: 2, 4: 3, 7: 4}
    for (a, b), value in kappa.items():
        side = np.eye(5)[index[a]] - np.eye(5)[index[b]]
        flow += value * 0.03**2 * np.outer(side, side)
    from scipy.linalg import expm

    volumes = result.volume.values
    expected = volumes * expm(-23_000 * flow / volumes[:, None])[:, 0] / volumes[0]
    assert relative(result)[0] == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("method", ["ts", "auto"])
def test_moving_and_turning_change_nothing(tmp_path, method):
    mesh = box_mesh((6, 6, 6), (4, 4, 4), quadrants)
    turn = Rotation.from_rotvec([0.3, -1.1, 0.7]).as_matrix()
    tissue = sd.Tissue(diffusivity=2e-3, t2={1: 30_000}, permeability=5e-5)
    signals = []
    for matrix, shift in ((np.eye(3), 0), (np.eye(3), [4000, -900, 70]), (turn, 0)):
        moved = as_geometry(
            replace(mesh, points=mesh.points @ matrix.T + shift), tmp_path / "m.vtu"
        )
        rows = protocol([3000], matrix @ [1, 2, 0.5])
        solver = sd.Solver(method=method)
        signals.append(relative(sd.simulate(moved, tissue, rows, mesh=LINEAR, solver=solver)))
    assert worst(signals[1], signals[0]) < 1e-8
    assert worst(signals[2], signals[0]) < 1e-8


def test_a_very_permeable_membrane_is_no_membrane():
    rows, solver = protocol([1000, 5000], (1, 0, 1)), sd.Solver(accuracy=1e-5)
    layered = sd.simulate(THREE_LAYERS, WATER.replace(permeability=10), rows, solver=solver)
    whole = sd.simulate(THREE_LAYERS.replace(radii=[6]), WATER, rows, solver=solver)
    assert layered.attenuation.values == pytest.approx(whole.attenuation.values, abs=4e-5)


@pytest.mark.parametrize("method", ["ts", "auto"])
def test_t2_cancels_without_exchange(method):
    t2, rows = np.array([50e3, 20e3, 100e3]), protocol([0, 1000, 6000], (1, 1, 1))
    solver = sd.Solver(accuracy=1e-5, method=method)
    relaxed = sd.simulate(THREE_LAYERS, WATER.replace(t2=by_number(t2)), rows, solver=solver)
    plain = sd.simulate(THREE_LAYERS, WATER, rows, solver=solver)
    assert worst(relative(relaxed) * np.exp(23_000 / t2), relative(plain)) < 5e-6


def test_a_longer_echo_time_adds_relaxation_only():
    tissue = WATER.replace(t2="40 ms")
    short, long = (
        sd.simulate(THREE_LAYERS, tissue, protocol(sequence=PGSE.replace(echo_time=echo)))
        for echo in (None, "63 ms")
    )
    assert long.signal.item() / short.signal.item() == pytest.approx(np.exp(-1), rel=1e-4)
    assert long.attenuation.item() == pytest.approx(short.attenuation.item(), abs=1e-4)


def test_the_phase_has_the_sign_of_the_paper(tmp_path):
    """One brief lobe turns the spins of a tiny cell at x by exp(-i γ g x t)."""
    mesh = box_mesh((0.2, 0.2, 0.2), (1, 1, 1))
    geometry = as_geometry(
        replace(mesh, points=np.add(mesh.points, [4.9, 0, 0])), tmp_path / "m.vtu"
    )
    lobe = sd.Waveform(times=[0, 1000], values=[0.5, 0.5])
    rows = sd.Protocol(sequences=lobe, directions=[[1, 0, 0], [-1, 0, 0]])
    result = sd.simulate(geometry, WATER, rows, mesh=LINEAR)
    angle = GAMMA * 0.5 * 5 * 1000
    assert relative(result)[:, 0] == pytest.approx(np.exp([-1j * angle, 1j * angle]), abs=1e-4)


@pytest.mark.parametrize(
    ("method", "frame"), [("ts", "laboratory"), ("ts", "comoving"), ("auto", "auto")]
)
def test_a_vector_waveform_in_a_box_is_a_product_of_slabs(tmp_path, method, frame):
    def gradient(t):
        x = 0.2 * ((t < 3000) - (7000 <= t < 10_000))
        return x, 0.4 * np.sin(2 * np.pi * t / 6000), 0

    waveform = sd.Waveform(function=gradient, duration=12_000)
    geometry = as_geometry(box_mesh((8, 6, 1), (5, 4, 1)), tmp_path / "box.msh")
    result = sd.simulate(
        geometry,
        WATER,
        sd.Protocol(sequences=waveform),
        mesh=sd.MeshOptions(degree=3),
        solver=sd.Solver(accuracy=1e-4, method=method, frame=frame),
    )
    b_x = (GAMMA * 0.2 * 3000) ** 2 * (7000 - 1000)
    b_y = 1.5 * 12_000 * (GAMMA * 0.4 * 6000 / (2 * np.pi)) ** 2
    sine = [(12_000, lambda t: np.sin(2 * np.pi * t / 6000))]
    x = radial.box_signal((8, 1, 1), radial.pgse(3000, 7000), [b_x], (1, 0, 0), 2e-3)
    y = radial.box_signal((6, 1, 1), sine, [b_y], (1, 0, 0), 2e-3)
    assert result.dataset.b.item() == pytest.approx(b_x + b_y, rel=1e-7)
    assert result.attenuation.item() == pytest.approx((x * y).item().real, abs=1e-4)


def test_the_frame_is_chosen_for_the_user(tmp_path):
    """The co-moving frame drains a thin fibre on linear elements; the default must not."""
    geometry = as_geometry(box_mesh((2, 2, 300), (2, 2, 150)), tmp_path / "fibre.msh")
    rows = protocol([10_000], (1, 0, 0.25))

    def attenuation(frame):
        solver = sd.Solver(method="ts", frame=frame)
        return sd.simulate(geometry, WATER, rows, mesh=LINEAR, solver=solver).attenuation.item()

    with pytest.warns(sd.SimulationWarning, match="may lose more signal"):
        drained = attenuation("comoving")
    assert attenuation("auto") == attenuation("laboratory") > 2 * drained


def test_experts_reach_petsc(capfd):
    def signal(**options):
        solver = sd.Solver(method="ts", accuracy=1e-4, petsc_options=options)
        return sd.simulate(THREE_LAYERS, WATER, protocol(), solver=solver).attenuation.item()

    usual = signal()
    assert signal(ksp_type="gmres", pc_type="ilu") == pytest.approx(usual, abs=1e-4)
    assert signal(ts_type="bdf", ts_view=True) == pytest.approx(usual, abs=2e-3)
    assert "bdf" in capfd.readouterr().out
    assert signal() == usual
    with pytest.raises(sd.SimulationError, match="DIVERGED"):
        signal(ksp_type="cg", ksp_max_it=1)
    with pytest.raises(sd.InputError, match="petsc_options"):
        signal(ts_type="nonsense")
