"""Folders that an earlier release stored open and go on, without making anything again."""

import shutil

import h5py
import numpy as np
import pytest
from helpers import ROOT
from mpi4py import MPI

import spindoctor_fx as sd
from spindoctor_fx.driver.axes import read_axes
from spindoctor_fx.driver.plan import Plan
from spindoctor_fx.solvers.modal.basis import Basis

STORED = ROOT / "tests" / "stored"
VARY = {"permeability": [0.0, 0.0001]}

pytestmark = pytest.mark.filterwarnings("ignore:tissue.permeability is ignored by HADC")


@pytest.fixture
def made(monkeypatch):
    """Record each mesh that is made, and each basis for the measurements that is enriched."""
    calls, build_mesh, enrich = [], Plan.build_mesh, Basis.enrich

    def enriching(basis, *arguments):
        # The low b-values of the ADC have a basis of their own, which is never stored.
        calls.extend(["basis"] * (basis.settings.bases is not None))
        return enrich(basis, *arguments)

    monkeypatch.setattr(Plan, "build_mesh", lambda plan: calls.append("mesh") or build_mesh(plan))
    monkeypatch.setattr(Basis, "enrich", enriching)
    return calls


@pytest.fixture
def run(tmp_path):
    """Return a copy of a stored run, and its case with a weaker b-value added."""
    folder = shutil.copytree(STORED / "version_1", tmp_path / "out")
    return folder, sd.load_case(folder / "case.toml", ["acquisition.b=[0, 1000, 500]"])


def test_a_run_goes_on_with_its_mesh_basis_and_checkpoint(run, made):
    folder, case = run
    before, result = sd.load_result(folder), sd.simulate(case, folder=folder)
    assert (made, result.run["reused"], result.run["method"]) == ([], 1, "modal")
    assert np.array_equal(result.signal[:2], before.signal)
    fresh = sd.simulate(case, solver=sd.Solver(method="krylov"))
    assert result.attenuation.values == pytest.approx(fresh.attenuation.values, abs=3e-4)


@pytest.mark.parametrize("name", ["mesh", "basis"])
def test_only_what_is_missing_is_made_again(run, made, name):
    folder, case = run
    (folder / f"{name}.h5").unlink()
    sd.simulate(case, folder=folder)
    assert made == [name]


def test_a_sweep_goes_on_with_its_mesh_and_checkpoint(tmp_path, made):
    folder = shutil.copytree(STORED / "sweep_1", tmp_path / "out")
    before = sd.load_sweep(folder)
    case = sd.load_case(folder / "case.toml", ["acquisition.b=[0, 100, 50]"])
    after = sd.sweep(case, VARY, folder=folder)
    assert "mesh" not in made
    assert np.array_equal(after.signal[:, :2], before.signal)
    # At such low b-values the decay is exponential.
    expected = before.attenuation.values[:, 1] ** 0.5
    assert after.attenuation.values[:, 2] == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize(
    ("name", "vary", "key"),
    [
        ("version_1", None, "9cd035a5a94af2bf1c0651f495bd0c8d"),
        ("sweep_1", VARY, "bd7c0f99c3d113e4409d3e864841f3ec"),
    ],
)
def test_the_fingerprints_of_stored_meshes_stay(name, vary, key):
    case = sd.load_case(STORED / name / "case.toml")
    plan = Plan(case, MPI.COMM_SELF, lambda _: None, read_axes(vary) if vary else ())
    with h5py.File(STORED / name / "mesh.h5") as file:
        assert plan.mesh_key == file.attrs["recipe"] == key
