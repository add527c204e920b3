"""Containers, launchers, file systems, missing libraries, signals, crashes and PETSc's options."""

import os
import platform
import shutil
import signal
import subprocess
import sys
import time
import warnings

import numpy as np
import pytest
from helpers import COMMAND, EXACT, WATER, cli, environment, launch, protocol, sets, with_ranks

import spindoctor_fx as sd
from spindoctor_fx.core.errors import warn
from spindoctor_fx.core.runtime import environment as settings
from spindoctor_fx.core.runtime import libraries
from spindoctor_fx.geometry import mesher
from spindoctor_fx.solvers.option_names import warn_of_unknown_options

CASE = EXACT / "myelin_t2.toml"
STORED = EXACT.parent / "stored" / "version_1"
LARGE_SUM = """
import numpy, spindoctor_fx
from mpi4py import MPI
values = numpy.ones(2_000_000)
MPI.COMM_WORLD.Allreduce(MPI.IN_PLACE, values)
if MPI.COMM_WORLD.rank == 0: print(values.min())
"""


def command_after(code):
    """The command, in a process that first runs some code."""
    return [sys.executable, "-c", f"{code}\nfrom spindoctor_fx.cli import main\nmain()"]


def test_ranks_in_separate_user_namespaces_exchange_large_messages():
    if not shutil.which("unshare") or subprocess.run(["unshare", "-U", "true"]).returncode:
        pytest.skip("user namespaces are not allowed here")
    assert launch(["unshare", "-U", sys.executable, "-c", LARGE_SUM], ranks=2).stdout == "2.0\n"


@pytest.mark.parametrize("ranks", [1, 2])
def test_an_inherited_pmix_variable_does_no_harm(ranks):
    done = launch([sys.executable, "-c", LARGE_SUM], ranks=ranks, PMIX_NAMESPACE="slurm.pmix.1.0")
    assert float(done.stdout) == ranks


def test_another_mpi_library_keeps_its_pmix_variable(monkeypatch):
    monkeypatch.setattr(os, "environ", {"PMIX_NAMESPACE": "job"})
    monkeypatch.setattr("importlib.metadata.distributions", lambda name: [])
    settings.prepare_mpi()
    assert os.environ["PMIX_NAMESPACE"] == "job"


def test_a_folder_is_resumed_and_read_where_locks_fail(tmp_path):
    source = "#include <errno.h>\nint flock(int file, int kind) { errno = ENOLCK; return -1; }"
    (tmp_path / "shim.c").write_text(source)
    launch(["cc", "-shared", "-fPIC", "-o", "shim.so", "shim.c"], cwd=tmp_path)
    folder = shutil.copytree(STORED, tmp_path / "out")
    code = (
        "import spindoctor_fx as sd\n"
        "sd.simulate(sd.load_case('case.toml'), folder='.')\n"
        "print(sd.load_result('.').attenuation[1].item())"
    )
    done = launch([sys.executable, "-c", code], cwd=folder, LD_PRELOAD=str(tmp_path / "shim.so"))
    assert float(done.stdout) == pytest.approx(0.8468627, abs=1e-3)
    assert "has no locks" in done.stderr
    assert "damaged" not in done.stderr


def without(*modules):
    return f"import sys; sys.modules.update(dict.fromkeys({modules}))"


@pytest.mark.parametrize(
    ("word", "printed"), [("--version", sd.__version__), ("--help", "sweep"), ("init", "[tissue]")]
)
def test_some_commands_need_no_compiled_library(word, printed):
    done = launch([*command_after(without("mpi4py", "petsc4py", "dolfinx")), word])
    assert printed in done.stdout
    assert not done.stderr


@pytest.mark.parametrize(("module", "name"), [("mpi4py", "MPI"), ("dolfinx", "DOLFINx")])
def test_a_run_without_a_compiled_library_says_what_to_do(tmp_path, module, name):
    done = launch([*command_after(without(module)), "run", CASE, "-o", tmp_path], status=1)
    [line] = done.stderr.splitlines()
    assert line.startswith(f"error: {name} cannot be loaded")
    assert "x86-64 with glibc 2.34" in line


@pytest.mark.parametrize(
    ("system", "machine", "libc", "advice"),
    [
        ("Darwin", "arm64", ("", ""), "macOS arm64 machine, use conda"),
        ("Windows", "AMD64", ("", ""), "WSL 2"),
        ("Linux", "aarch64", ("glibc", "2.36"), "aarch64 machine, use conda"),
        ("Linux", "x86_64", ("glibc", "2.28"), "has glibc 2.28, so use conda"),
        ("Linux", "x86_64", ("glibc", "2.34"), "pip install dolfinx-solver-complex"),
    ],
)
def test_the_advice_suits_the_platform(monkeypatch, system, machine, libc, advice):
    monkeypatch.setitem(sys.modules, "mpi4py.MPI", None)
    monkeypatch.setattr(platform, "system", lambda: system)
    monkeypatch.setattr(platform, "machine", lambda: machine)
    monkeypatch.setattr(platform, "libc_ver", lambda: libc)
    with pytest.raises(ImportError, match=advice):
        libraries.require_libraries()


@pytest.mark.parametrize("method", ["ts", "modal"])
def test_mumps_gets_more_work_space_when_it_runs_out(method):
    def attenuation(**options):
        options["pc_factor_mat_solver_type"] = "mumps"
        solver = sd.Solver(method=method, accuracy=1e-2, petsc_options=options)
        ball, mesh = sd.Layers(shape="sphere", radii=[4]), sd.MeshOptions(size=1.3, degree=2)
        return sd.simulate(ball, WATER, protocol(), mesh=mesh, solver=solver).attenuation.item()

    assert attenuation(mat_mumps_icntl_14=-95) == pytest.approx(attenuation(), abs=1e-10)
    with pytest.raises(sd.SimulationError, match=r"work space .* mat_mumps_icntl_23 from 1 MB"):
        attenuation(mat_mumps_icntl_23=1)


@pytest.mark.parametrize(
    ("name", "meant"),
    [
        ("ts_typ", "ts_type"),
        ("ksp_rtoll", "ksp_rtol"),
        ("sdfx_ts_type", "ts_type"),
        ("sbu_pc_type", "pc_type"),
        ("mat_mumps_icntl14", "mat_mumps_icntl_14"),
    ],
)
def test_a_mistyped_option_is_named_with_the_nearest(name, meant):
    with pytest.warns(sd.SimulationWarning, match=f"'{name}'.* did you mean '{meant}'"):
        warn_of_unknown_options([name])


def test_valid_options_of_any_solver_draw_no_warning():
    names = """ts_type TS_Type ts_view ts_monitor ts_bdf_order ts_rosw_type ts_theta_theta
    ts_adapt_monitor ksp_gmres_restart ksp_converged_reason ksp_monitor_true_residual ksp_view
    pc_factor_levels pc_gamg_threshold pc_asm_overlap sub_pc_type mg_levels_1_ksp_max_it
    mg_coarse_sub_pc_type mat_mumps_icntl_14 mat_superlu_dist_colperm stage_snes_monitor"""
    with warnings.catch_warnings(record=True, action="always") as caught:
        warn_of_unknown_options(names.split())
    assert [str(warning.message) for warning in caught] == []


def test_mistyped_options_are_reported_once_on_two_ranks_when_all_is_resumed(tmp_path):
    overrides = [
        "acquisition.b=[1000]",
        "solver.method=modal",
        "solver.petsc_options={ts_typ='bdf', ts_bdf_order=3}",
    ]
    with pytest.warns(sd.SimulationWarning, match="'ts_typ'"):
        sd.simulate(sd.load_case(CASE, overrides), folder=tmp_path)
    variable = "-sdfx_ksp_rtoll 1e-9 -sdfx_ts_monitor -sdfx_ts_bdf_order 2"
    done = cli("run", CASE, "-o", tmp_path, *sets(*overrides), ranks=2, PETSC_OPTIONS=variable)
    warned = [line.split("'")[2] for line in done.stderr.splitlines() if "PETSc" in line]
    assert sorted(warned) == ["ksp_rtoll", "ts_typ"]
    assert "earlier run" in done.stderr
    assert "spelling" not in done.stdout + done.stderr


def wait_for(condition, job):
    while not condition():
        assert job.poll() is None, job.communicate()
        time.sleep(0.01)


MESHING_FOR_EVER = """
import ctypes, gmsh, pathlib
gmsh.model.mesh.generate = lambda _: (pathlib.Path("busy").touch(), ctypes.CDLL(None).sleep(300))
"""


@pytest.mark.parametrize(("stage", "ranks"), [("meshing", 1), ("meshing", 2), ("solving", 2)])
def test_sigterm_ends_with_one_line_and_keeps_finished_work(tmp_path, stage, ranks):
    overrides, folder = ["solver.method=ts", "solver.accuracy=1e-4"], tmp_path / "out"
    command = command_after(MESHING_FOR_EVER) if stage == "meshing" else COMMAND
    (tmp_path / "tmp").mkdir()
    with subprocess.Popen(
        with_ranks([*command, "run", CASE, "-o", folder, *sets(*overrides)], ranks),
        env=environment(TMPDIR=str(tmp_path / "tmp")),
        cwd=tmp_path,
        text=True,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
    ) as job:
        # The first record may be that of b = 0, which does not count as reused.
        sign, count = ("busy", 1) if stage == "meshing" else ("out/checkpoint/[!.]*.h5", 2)
        wait_for(lambda: len(list(tmp_path.glob(sign))) >= count, job)
        job.terminate()
        output = job.communicate(timeout=100)[0]
    [line] = [line for line in output.splitlines() if "unknowns" not in line]
    assert line.startswith("error")
    assert "terminated by SIGTERM" in line
    assert job.returncode == 1
    if ranks == 1:  # The launcher may kill a busy rank before it has tidied up.
        assert not list(tmp_path.glob("tmp/spindoctor-fx-*"))
    launch(["flock", "--wait", "20", folder / ".lock", "true"])  # mpirun may end before its ranks.
    assert not (folder / "result.nc").exists()
    if stage == "solving":
        assert sd.simulate(sd.load_case(CASE, overrides), folder=folder).run["reused"] >= 1


def test_sigterm_is_not_lost_to_a_library_with_a_handler_of_its_own():
    """METIS has one while it orders a matrix, and crashes or carries on if that is called."""
    code = (
        "import ctypes, os, signal, time\n"
        "from spindoctor_fx.core.runtime.termination import ending_on_sigterm\n"
        "with ending_on_sigterm():\n"
        "    libc = ctypes.CDLL(None)\n"
        "    libc.signal(signal.SIGTERM, libc.abort)\n"
        "    os.kill(os.getpid(), signal.SIGTERM)\n"
        "    time.sleep(30)"
    )
    assert "terminated by SIGTERM" in launch([sys.executable, "-c", code], status=1).stderr


def test_a_crash_in_gmsh_ends_two_ranks_with_one_line(tmp_path):
    code = "import ctypes, gmsh\ngmsh.model.mesh.generate = lambda _: ctypes.string_at(0)"
    done = launch([*command_after(code), "run", CASE, "-o", tmp_path], ranks=2, status=1)
    [line] = (done.stdout + done.stderr).splitlines()
    assert line.startswith("error: Gmsh crashed with SIGSEGV")


@pytest.mark.parametrize(
    ("geometry", "number", "message"),
    [
        (sd.Layers(shape="sphere", radii=[2]), signal.SIGABRT, "crashed with SIGABRT"),
        (sd.Cells(shape="sphere", count=2, rmin=2, rmax=3), signal.SIGKILL, "lack of memory"),
        (
            sd.Cells(
                shape="cylinder", count=2, rmin=2, rmax=3, height=1, ecs="periodic", box=[12, 12]
            ),
            signal.SIGSEGV,
            "crashed with SIGSEGV",
        ),
    ],
)
def test_python_survives_a_crash_in_gmsh(monkeypatch, capfd, geometry, number, message):
    import gmsh

    monkeypatch.setattr(gmsh.model.mesh, "generate", lambda _: signal.raise_signal(number))
    with pytest.raises(sd.SimulationError, match=message):
        sd.simulate(geometry, WATER, protocol())
    assert capfd.readouterr() == ("", "")


def test_isolated_work_gives_back_its_value_and_its_warnings():
    @mesher.isolated
    def work():
        warn("take care")
        return os.getpid(), mesher.isolated(os.getpid)(), np.arange(1_000_000)

    with pytest.warns(sd.SimulationWarning, match="take care"):
        outer, inner, values = work()
    assert outer == inner != os.getpid()
    assert np.array_equal(values, np.arange(1_000_000))
    assert values.flags.writeable


def test_gmsh_and_petsc_leave_a_programs_handler_of_sigterm():
    code = (
        "import signal\n"
        "from spindoctor_fx.geometry import mesher\n"
        "signal.signal(signal.SIGTERM, lambda *_: print('handled'))\n"
        "with mesher.session(): signal.raise_signal(signal.SIGTERM)\n"
        "import spindoctor_fx.discretization.fem.stack\n"
        "signal.raise_signal(signal.SIGTERM)"
    )
    assert launch([sys.executable, "-c", code]).stdout == "handled\n" * 2
