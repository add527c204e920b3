"""The package as it is installed, and files that earlier releases stored."""

import re
import shutil
import sys
import sysconfig
import tomllib

import numpy as np
import pytest
from helpers import ROOT, launch
from packaging.requirements import Requirement

import spindoctor_fx as sd
from spindoctor_fx.geometry.mesh.store import load_mesh


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_it_runs_outside_the_checkout(tmp_path, source):
    """The dependencies are those of this environment; its own link to the checkout is not."""
    tree, target = tmp_path / "tree", tmp_path / "installed"
    shutil.copytree(
        ROOT / "spindoctor_fx", tree / "spindoctor_fx", ignore=shutil.ignore_patterns("__py*")
    )
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, tree)
    pip, alone = [sys.executable, "-m", "pip"], ["--no-deps", "--no-build-isolation", "--no-index"]
    if source == "wheel":
        launch([*pip, "wheel", *alone, "-w", tmp_path, tree])
        [what] = tmp_path.glob("*.whl")
    else:
        git = ["git", "-c", "user.name=test", "-c", "user.email=test@example.invalid"]
        for words in (["init"], ["add", "."], ["commit", "-m", "all"]):
            launch([*git, *words], cwd=tree)
        what = f"git+{tree.as_uri()}"
    launch([*pip, "install", *alone, "--target", target, what])
    where = {"cwd": tmp_path, "PYTHONPATH": f"{target}:{sysconfig.get_path('purelib')}"}
    home = launch([sys.executable, "-c", "import spindoctor_fx as s; print(s.__file__)"], **where)
    assert home.stdout.startswith(str(target))
    program = [sys.executable, target / "bin" / "spindoctor-fx"]
    (tmp_path / "case.toml").write_text(launch([*program, "init"], **where).stdout)
    launch([*program, "run", "case.toml", "-o", "out"], **where)
    expected = sd.simulate(sd.load_case(tmp_path / "case.toml")).signal.values
    assert sd.load_result(tmp_path / "out").signal.values == pytest.approx(expected)


def test_the_lock_file_and_the_conda_environment_agree_with_the_dependencies():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    lock = (ROOT / "requirements.lock").read_text().lower()
    locked = dict(line.split("==") for line in lock.splitlines())
    conda = dict(re.findall(r"(?m)^ +- ([\w-]+)(.*)", (ROOT / "environment.yml").read_text()))
    conda_names = {"gmsh": "python-gmsh", "matplotlib": "matplotlib-base"}
    for needed in map(Requirement, project["dependencies"]):
        assert locked[needed.name] in needed.specifier
        if needed.name != "dolfinx-solver-complex":
            assert conda[conda_names.get(needed.name, needed.name)] == str(needed.specifier)


@pytest.fixture
def stored(tmp_path):
    """An output folder with version 1 of every format. It is never written anew."""
    return shutil.copytree(ROOT / "tests" / "stored" / "version_1", tmp_path / "out")


def test_a_stored_result_and_its_mesh_open(stored):
    result = sd.load_result(stored)
    assert result.attenuation.values == pytest.approx([1, 0.8468627], abs=1e-6)
    assert result.compartment_adc.shape == (2, 1, 2)
    assert load_mesh(stored / "mesh.h5").labels == {1: "in", 2: "out"}


def test_a_stored_checkpoint_and_basis_go_on(stored):
    before = sd.load_result(stored)
    case = sd.load_case(stored / "case.toml", ["acquisition.b=[0, 1000, 500]"])
    result = sd.simulate(case, folder=stored)
    assert result.run["reused"] == 1
    assert result.attenuation.values[:2] == pytest.approx(before.attenuation.values, abs=1e-12)
    assert result.attenuation[2].item() == pytest.approx(
        sd.simulate(case).attenuation[2].item(), abs=3e-4
    )


def test_a_stored_sweep_of_periodic_tissue_opens_and_goes_on(tmp_path):
    folder = shutil.copytree(ROOT / "tests" / "stored" / "sweep_1", tmp_path / "out")
    before = sd.load_sweep(folder)
    assert before.attenuation.dims == ("permeability", "measurement")
    assert load_mesh(folder / "mesh.h5").period == pytest.approx([5, 5])
    case, vary = sd.load_case(folder / "case.toml"), {"permeability": before.permeability.values}
    assert np.array_equal(sd.sweep(case, vary, folder=folder).signal, before.signal)
    assert sd.sweep(case, vary).attenuation.values == pytest.approx(before.attenuation, abs=1e-3)


def test_a_later_format_is_refused_with_the_cure(stored):
    import h5py

    with h5py.File(stored / "result.nc", "r+") as file:
        file.attrs["format_version"] = 99
    with pytest.raises(sd.InputError, match="upgrade"):
        sd.load_result(stored)
