"""The local basis and its patches, against exact signals and against the unreduced equations."""

import numpy as np
import pytest
from helpers import PGSE, WATER, as_geometry, box_mesh, cli, protocol, relative, worst
from reference import radial

import spindoctor_fx as sd
from spindoctor_fx.solvers.local import basis, blocks
from spindoctor_fx.solvers.local.blocks import Blocks

LINEAR = sd.MeshOptions(degree=1)
LOCAL = sd.Solver(method="local")
UNREDUCED = sd.Solver(method="krylov", rtol=1e-7)
SHELLS = sd.Protocol(sequences=PGSE, b=[0, 1000, 3000], directions=30)


def rod(folder, tag=lambda centres: np.ones(len(centres), int)):
    """A rod that is many diffusion lengths long."""
    return as_geometry(box_mesh((300, 3, 2), (300, 3, 1), tag), folder / "rod.vtu")


@pytest.fixture
def patch_counts(monkeypatch):
    """Patches are kept apart, although a plain rod is quicker to solve as one."""
    monkeypatch.setattr(blocks, "_OVERHEAD", 0)
    monkeypatch.setattr(blocks, "_POWER", 3)
    counts, patches = [], Blocks.patches

    def counted(*arguments):
        counts.append(len(found := patches(*arguments)))
        return found

    monkeypatch.setattr(Blocks, "patches", counted)
    return counts


def test_patches_give_the_exact_signals_of_a_rod(tmp_path, patch_counts):
    sides = np.array([400, 2, 1])
    geometry = as_geometry(box_mesh(sides, (400, 2, 1)), tmp_path / "rod.vtu")
    result = sd.simulate(geometry, WATER, SHELLS, mesh=sd.MeshOptions(degree=2), solver=LOCAL)
    assert result.run["method"] == "local modal"
    assert patch_counts[0] > 1
    data, pieces = result.dataset, radial.pgse(10_000, 13_000)
    rows = np.flatnonzero(data.b.values)[::7]
    for row, direction in zip(
        rows, np.column_stack([data.ux, data.uy, data.uz])[rows], strict=True
    ):
        [exact] = radial.box_signal(sides, pieces, [data.b.values[row]], direction, 2e-3).real
        assert result.attenuation.values[row] == pytest.approx(exact, abs=2.5e-4)


TISSUES = {
    "closed": sd.Tissue(diffusivity={1: 2e-3, 2: 5e-4}, t2={1: "40 ms", 2: "15 ms"}),
    "exchange": sd.Tissue(diffusivity=2e-3, permeability=1e-4, t2={2: "20 ms"}, density={2: 0.3}),
    "balanced": sd.Tissue(
        diffusivity=2e-3, permeability=1e-4, density={2: 0.3}, exchange="equilibrium"
    ),
    "relaxing walls": sd.Tissue(diffusivity=2e-3, relaxivity=3e-5),
}


@pytest.mark.parametrize("name", TISSUES)
def test_two_compartments_against_the_unreduced_equations(tmp_path, name, patch_counts):
    geometry = rod(tmp_path, lambda x: 1 + ((x[:, 1] > 2) & (x[:, 0] < 20) | (x[:, 0] > 220)))
    case = sd.Case(geometry=geometry, tissue=TISSUES[name], protocol=SHELLS, mesh=LINEAR)
    result = sd.simulate(case, solver=LOCAL)
    data = result.dataset.isel(measurement=(rows := slice(None, None, 25)))
    directions = np.column_stack([data.ux, data.uy, data.uz]) + (data.b.values[:, None] == 0)
    for found, b, direction in zip(relative(result)[rows], data.b.values, directions, strict=True):
        expected = sd.simulate(case, protocol=protocol([b], direction), solver=UNREDUCED)
        assert worst(found[None], relative(expected)) < 2.5e-4 * relative(result)[0].real.sum()
    assert result.run["method"] == "local modal"
    assert patch_counts[0] > 1


SEQUENCES = {
    "long": (sd.PGSE(small_delta=2000, big_delta=200_000), 2000),
    "strong": (PGSE, 10_000),
    "oscillating": (sd.CosOGSE(small_delta=10_000, big_delta=12_000, periods=1), 500),
}


@pytest.mark.parametrize("name", SEQUENCES)
def test_sequences_with_fields_and_the_hadc(tmp_path, name):
    sequence, b = SEQUENCES[name]
    rows = sd.Protocol(sequences=sequence, b=[b], directions=[[1, 2, 2]])
    case = sd.Case(
        geometry=rod(tmp_path), tissue=WATER, protocol=rows, mesh=LINEAR, output={"fields": True}
    )
    models = ["btpde", "hadc"]
    result = sd.simulate(case, solver=LOCAL.replace(models=models))
    method = "modal" if name == "oscillating" else "krylov"
    expected = sd.simulate(case, solver=sd.Solver(method=method, accuracy=2e-5, models=models))
    assert result.run["method"].startswith("local")
    assert worst(relative(result), relative(expected)) < 2.5e-4
    np.testing.assert_allclose(result.adc, expected.adc, rtol=2e-3)
    found, exact = (r.magnetization.values for r in (result, expected))
    assert np.abs(found - exact).max() < 5e-3


def test_a_poor_basis_is_grown_until_it_is_good(tmp_path, monkeypatch):
    errors, check = [], basis._Builder._check

    def recorded(*arguments):
        errors.append((found := check(*arguments))[0])
        return found

    monkeypatch.setattr(basis._Builder, "_check", recorded)
    monkeypatch.setattr(basis, "_TRUNCATION", 300)
    case = sd.Case(
        geometry=rod(tmp_path), tissue=WATER, protocol=protocol([3000], (1, 2, 2)), mesh=LINEAR
    )
    result = sd.simulate(case, solver=LOCAL)
    assert errors[0] > 3 > 1 >= errors[-1]
    assert worst(relative(result), relative(sd.simulate(case, solver=UNREDUCED))) < 2.5e-4


def test_auto_does_without_a_basis_that_is_not_good(tmp_path, monkeypatch):
    monkeypatch.setattr(basis, "_TRUNCATION", 300)
    monkeypatch.setattr(basis, "_MOST_ROUNDS", 1)
    monkeypatch.setattr("spindoctor_fx.solvers.local.choice._pays", lambda *_: True)
    case = sd.Case(geometry=rod(tmp_path), tissue=WATER, protocol=protocol([3000]), mesh=LINEAR)
    assert "local" not in sd.simulate(case).run["method"]
    with pytest.raises(sd.SimulationError, match="no local basis"):
        sd.simulate(case, solver=LOCAL)


def test_ranks_build_one_basis_together(tmp_path):
    """The mesh is left to the accuracy, so the ranks share its error estimate too."""
    geometry = as_geometry(box_mesh((200, 2, 1), (100, 1, 1)), tmp_path / "rod.vtu")
    solver = LOCAL.replace(models=["btpde", "hadc"])
    case = sd.Case(geometry=geometry, tissue=WATER, protocol=SHELLS, solver=solver)
    (tmp_path / "case.toml").write_text(sd.to_toml(case))
    cli("run", tmp_path / "case.toml", "-o", tmp_path / "out", ranks=2)
    shared, alone = sd.load_result(tmp_path / "out"), sd.simulate(case)
    assert shared.run["method"] == alone.run["method"] == "local modal"
    assert worst(relative(shared), relative(alone)) < 1e-4
    np.testing.assert_allclose(shared.adc, alone.adc, rtol=1e-3)


@pytest.mark.parametrize("change", [{"frame": "comoving"}, {"ranks_per_group": 2}])
def test_what_it_cannot_do_is_refused(change):
    with pytest.raises(sd.InputError, match='"local" needs'):
        sd.Case(
            geometry=sd.Layers(shape="sphere", radii=[2]),
            tissue=WATER,
            protocol=SHELLS,
            solver=LOCAL.replace(**change),
        )
