"""Nothing is lost, and nothing is answered from another case."""

import errno
import signal
import subprocess
import time
from pathlib import Path

import numpy as np
import pytest
from helpers import COMMAND, EXACT, WATER, as_geometry, box_mesh, cli, environment, protocol, sets

import spindoctor_fx as sd
from spindoctor_fx.io.folder import locked
from spindoctor_fx.solvers.marching import Marching

CASE = EXACT / "myelin_t2.toml"
SLOW = ["solver.method=ts", "solver.accuracy=1e-4"]
LAYERS = sd.Layers(shape="cylinder", radii=[2, 4], height=3)
KRYLOV = sd.Solver(method="krylov", models=["btpde", "hadc"])


@pytest.fixture
def solves(monkeypatch):
    """The b-value of each solve that is made, other than the precise ones for the ADC."""
    made, plain = [], Marching._echo

    def recorded(method, encoding):
        if method.settings.solver.accuracy > 1e-6:
            made.append(round(encoding.b))
        return plain(method, encoding)

    monkeypatch.setattr(Marching, "_echo", recorded)
    return made


@pytest.fixture(scope="module")
def unbroken():
    return sd.simulate(sd.load_case(CASE, SLOW))


@pytest.mark.parametrize(("stop", "ranks"), [(signal.SIGKILL, 2), (signal.SIGTERM, 1)])
def test_a_killed_run_goes_on(tmp_path, unbroken, stop, ranks):
    words = ["run", CASE, "-o", tmp_path, *sets(*SLOW)]
    with subprocess.Popen([*COMMAND, *words], env=environment(), stderr=subprocess.DEVNULL) as job:
        while len(list(tmp_path.glob("checkpoint/[!.]*.h5"))) < 2 and job.poll() is None:
            time.sleep(0.005)
        job.send_signal(stop)
    assert not (tmp_path / "result.nc").exists()
    cli(*words, ranks=ranks)
    result = sd.load_result(tmp_path)
    assert 1 <= result.run["reused"] < 7
    assert result.compartment_signal.values == pytest.approx(
        unbroken.compartment_signal.values, rel=1e-10
    )
    assert not list(tmp_path.rglob("*.partial*"))


@pytest.mark.parametrize("failing", [3, 5, 8])
def test_a_full_disk_loses_nothing(tmp_path, monkeypatch, failing):
    plain, writes = Path.write_bytes, []

    def write(path, content):
        writes.append(plain(path, content[: len(content) // (1 + (len(writes) == failing))]))
        if len(writes) > failing:
            raise OSError(errno.ENOSPC, "full")

    rows = protocol([500, 1000, 2000])
    monkeypatch.setattr("spindoctor_fx.io.checkpoint._AT_RISK", 0)
    expected = sd.simulate(LAYERS, WATER, rows, solver=KRYLOV)
    with monkeypatch.context() as patch:
        patch.setattr(Path, "write_bytes", write)
        with pytest.raises(OSError, match="No space left"):
            sd.simulate(LAYERS, WATER, rows, solver=KRYLOV, folder=tmp_path)
    result = sd.simulate(LAYERS, WATER, rows, solver=KRYLOV, folder=tmp_path)
    assert result.run["reused"] == min(failing - 2, 3)
    assert result.signal.values == pytest.approx(expected.signal.values, rel=1e-12)
    assert result.adc.values == pytest.approx(expected.adc.values, rel=1e-12)


def test_only_new_measurements_are_computed(tmp_path, solves):
    first = sd.simulate(LAYERS, WATER, protocol([1000], (1, 0, 0)), solver=KRYLOV, folder=tmp_path)
    solves.clear()
    more = protocol([9000, 1000]).replace(directions=[[-1, 0, 0], [0, 1, 0], [1, 0, 0]])
    result = sd.simulate(LAYERS, WATER, more, solver=KRYLOV, folder=tmp_path)
    assert sorted(solves) == [1000, 9000, 9000]
    assert result.attenuation[-1].item() == pytest.approx(first.attenuation.item(), abs=1e-5)


def test_the_trials_on_an_imported_mesh_are_not_repeated(tmp_path, solves):
    box = as_geometry(box_mesh((6, 4, 2), (2, 2, 1)), tmp_path / "box.msh")
    output = sd.Output(fields=True)
    how = {"solver": sd.Solver(method="krylov"), "output": output, "folder": tmp_path / "out"}
    first = sd.simulate(box, WATER, protocol([3000]), **how)
    assert solves
    solves.clear()
    again = sd.simulate(box, WATER, protocol([3000]), **how)
    assert not solves
    assert np.array_equal(again.magnetization, first.magnetization)


@pytest.mark.parametrize(
    ("override", "named"),
    [
        ("tissue.t2.1=40000", "tissue"),
        ("geometry.height=2", "geometry"),
        ("solver.accuracy=1e-4", "solver"),
        ("mesh.degree=2", "mesh"),
        ("sequence.big_delta=21000", "measurements"),
        ("acquisition.b=[200]", "measurements"),
    ],
)
def test_another_case_needs_force(tmp_path, override, named):
    sd.simulate(sd.load_case(CASE, ["acquisition.b=[100]"]), folder=tmp_path)
    before = {file: file.read_bytes() for file in tmp_path.rglob("*.*")}
    other = sd.load_case(CASE, ["acquisition.b=[100]", override])
    with pytest.raises(sd.InputError, match=f"{named}.*--force"):
        sd.simulate(other, folder=tmp_path)
    assert {file: file.read_bytes() for file in tmp_path.rglob("*.*")} == before
    assert (
        sd.simulate(other, folder=tmp_path, force=True).signal.item()
        == sd.simulate(other).signal.item()
    )


def test_a_mesh_counts_by_its_content_not_its_name(tmp_path):
    def run(name, length):
        box = as_geometry(box_mesh((length, 2, 2), (2, 1, 1)), tmp_path / name)
        return sd.simulate(
            box, WATER, protocol(), mesh=sd.MeshOptions(degree=1), folder=tmp_path / "out"
        )

    run("a.msh", 4)
    assert run("b.msh", 4).run["reused"] == 1
    with pytest.raises(sd.InputError, match="a file that it names"):
        run("a.msh", 5)


def test_a_saved_result_is_not_overwritten_by_an_older_case(tmp_path):
    sd.simulate(LAYERS, WATER, protocol(), folder=tmp_path)
    sd.simulate(LAYERS, WATER, protocol([2000])).save(tmp_path)
    with pytest.raises(sd.InputError, match="--force"):
        sd.simulate(LAYERS, WATER, protocol(), folder=tmp_path)


@pytest.mark.parametrize(
    "damage", [lambda data: data[:100], lambda data: data[:-9000] + bytes(9000)]
)
def test_damaged_files_are_computed_again(tmp_path, damage):
    first = sd.simulate(LAYERS, WATER, protocol(), folder=tmp_path)
    for file in tmp_path.rglob("*.h5"):
        file.write_bytes(damage(file.read_bytes()))
    with pytest.warns(sd.SimulationWarning, match="damaged"):
        again = sd.simulate(LAYERS, WATER, protocol(), folder=tmp_path)
    assert again.signal.item() == first.signal.item()


def test_two_jobs_cannot_share_a_folder(tmp_path):
    with locked(tmp_path):
        done = cli("run", CASE, "-o", tmp_path, "--force", status=2)
    assert "another job is writing" in done.stderr
    assert sd.simulate(sd.load_case(CASE), folder=tmp_path).run["reused"] == 0
