"""The same answers on any number of ranks."""

import sys

import numpy as np
import pytest
from helpers import EXACT, as_geometry, box_mesh, cli, exact_error, launch, relative, sets, worst

import spindoctor_fx as sd

CASE = """
[geometry]
kind = "mesh"
file = "rod.msh"
[mesh]
degree = 2
[tissue]
diffusivity = { 1 = 0.002, 2 = 0.001, 3 = 0.0015, 4 = 0.002 }
density = { 2 = 0.3 }
t2 = { 3 = 30000 }
permeability = { 1-2 = 1e-4, 1-3 = 3e-5, 2-3 = 1e-5, 1-4 = 2e-4 }
[[sequence]]
kind = "pgse"
small_delta = 5000
big_delta = 9000
[acquisition]
b = [500, 2000]
directions = [[1, 1, 1]]
[solver]
accuracy = 1e-4
[output]
fields = true
"""


def end_of_a_rod(centres):
    """Three compartments that all touch lie at one end, so most ranks own none of two colours."""
    x, y, z = centres.T
    return np.select([z > 22, z > 2, x < 2, y < 2], [4, 1, 1, 2], 3)


@pytest.fixture(scope="module")
def rod(tmp_path_factory):
    folder = tmp_path_factory.mktemp("rod")
    as_geometry(box_mesh((4, 4, 24), (2, 2, 12), end_of_a_rod), folder / "rod.msh")
    (folder / "case.toml").write_text(CASE)
    return folder / "case.toml"


@pytest.mark.parametrize(
    ("ranks", "per_group", "overrides"),
    [
        (2, 2, ["solver.method=ts"]),
        (2, 2, ["solver.method=ts", "solver.frame=comoving", "acquisition.b=[500]"]),
        (3, 3, ["solver.method=krylov", "acquisition.b=[500]"]),
        (2, 2, ["solver.method=modal", "tissue.permeability.1-4=0"]),
        (4, 2, ["solver.method=krylov", "solver.models=['btpde', 'hadc']", "mesh.degree=1"]),
        (8, 1, ["solver.method=modal", "acquisition.directions=5"]),
        (2, 2, ["solver.method=ts", "solver.petsc_options.ksp_type=bcgs", "acquisition.b=[500]"]),
        (3, 1, ["solver.method=ts"]),
    ],
)
def test_ranks_agree(rod, tmp_path, ranks, per_group, overrides):
    alone = sd.simulate(sd.load_case(rod, overrides))
    layout = sets(*overrides, f"solver.ranks_per_group={per_group}")
    cli("run", rod, "-o", tmp_path, *layout, ranks=ranks)
    shared = sd.load_result(tmp_path)
    assert (shared.run["ranks"], shared.run["groups"]) == (ranks, ranks // per_group)
    assert worst(relative(shared), relative(alone)) < 2.5e-5
    assert shared.adc.values == pytest.approx(alone.adc.values, rel=3e-4)
    assert shared.dataset.position.values == pytest.approx(alone.dataset.position.values)
    assert np.abs(shared.magnetization - alone.magnetization).max() < 2e-4


def test_the_validation_case_on_two_ranks(tmp_path):
    done = cli("run", EXACT / "three_layer_cylinder_fast.toml", "-o", tmp_path, ranks=2)
    assert done.stdout.count("attenuation") == 1
    assert exact_error("three_layer_cylinder_fast", sd.load_result(tmp_path)) < 1e-3


SCRIPT = """
import sys
from mpi4py import MPI
import spindoctor_fx as sd
world = MPI.COMM_WORLD
case = sd.load_case(sys.argv[1], ["acquisition.b=[1000]"])
{}
"""


def test_the_api_on_communicators_of_ones_own():
    code = SCRIPT.format(
        "result = sd.simulate(case, comm=world.Split(world.rank > 0))\n"
        "for row in world.gather((result.run['ranks'], result.attenuation.item())) or []:\n"
        "    print(*row)"
    )
    lines = launch([sys.executable, "-c", code, EXACT / "myelin_t2.toml"], ranks=3).stdout
    ranks, values = np.loadtxt(lines.splitlines()).T
    assert ranks.tolist() == [1, 2, 2]
    assert values == pytest.approx(0.4906995 / 0.6938724, abs=1e-3)


def test_a_failure_on_one_rank_ends_them_all():
    code = SCRIPT.format(
        "from spindoctor_fx.discretization.operators import Operators\n"
        "def fail(*_): raise MemoryError\n"
        "if world.rank == 1: Operators.__init__ = fail\n"
        "sd.simulate(case)"
    )
    done = launch([sys.executable, "-c", code, EXACT / "myelin_t2.toml"], ranks=2, status=1)
    assert done.stderr.count("out of memory") == 1
    assert "Traceback" not in done.stderr
