"""A run records its warnings, from loading the case to the end."""

import json
import sys
import warnings

import pytest
from helpers import PGSE, WATER, launch, protocol

import spindoctor_fx as sd
from spindoctor_fx.core.errors import ignoring_warnings, noting_warnings, warn
from spindoctor_fx.core.runtime.isolation import in_child_process

pytestmark = pytest.mark.filterwarnings("ignore::spindoctor_fx.SimulationWarning")

DISK = sd.Layers(shape="cylinder", radii=[5], height=1)
LOSSY = sd.Case(
    geometry=DISK,
    tissue=WATER,
    protocol=sd.Protocol(sequences=PGSE, b=[0, 3000], directions=[1, 0, 0]),
    mesh=sd.MeshOptions(size=5, degree=1),
    solver=sd.Solver(method="ts", frame="comoving", accuracy=0.01),
)


def test_a_child_s_warnings_are_noted_and_ignored_ones_are_not():
    with noting_warnings() as outer, noting_warnings() as inner:
        in_child_process(lambda: warn("of the mesher"))
        with ignoring_warnings():
            warn("of a trial")
    assert outer == inner == ["of the mesher"]


def test_warnings_of_loading_stay_with_the_part_that_gave_them(tmp_path):
    (tmp_path / "table.b").write_text("1 0 0 1e9\n")
    with warnings.catch_warnings(record=True, action="always") as caught:
        rows = sd.Protocol(sequences=PGSE, scheme=tmp_path / "table.b")
    case = sd.Case(geometry=DISK, tissue=WATER, protocol=rows, solver=sd.Solver(models="sta"))
    assert "s/m²" in (message := str(caught[0].message))
    assert message in sd.simulate(case).run["warnings"]
    assert message not in sd.simulate(case, protocol=protocol()).run["warnings"]
    assert sd.sweep(case, {"radii[1]": [5, 6]}).attrs["run"].count("so they are taken") == 1


def test_a_resumed_run_has_the_warnings_of_the_solves_that_it_reuses(tmp_path):
    with warnings.catch_warnings(record=True, action="always") as caught:
        first = sd.simulate(LOSSY, folder=tmp_path).run["warnings"]
    assert first == list(dict.fromkeys(str(warning.message) for warning in caught))
    assert any("may lose more signal" in message for message in first)
    assert sd.simulate(LOSSY, folder=tmp_path).run["reused"] == 1
    stored = json.loads((tmp_path / "run.json").read_text())["warnings"]
    assert sorted(stored) == sorted(sd.load_result(tmp_path).run["warnings"]) == sorted(first)


def test_a_warning_of_the_second_rank_alone_is_recorded(tmp_path):
    (tmp_path / "case.toml").write_text(sd.to_toml(LOSSY))
    program = """
import spindoctor_fx as sd
from spindoctor_fx.core.errors import warn
from spindoctor_fx.driver import run
from mpi4py import MPI
run.flag_units = lambda case: MPI.COMM_WORLD.rank and warn("of rank 1")
sd.simulate(sd.load_case("case.toml"), folder="out")
"""
    launch([sys.executable, "-c", program], ranks=2, cwd=tmp_path)
    found = sd.load_result(tmp_path / "out").run["warnings"]
    assert found.count("of rank 1") == sum("only the time error" in text for text in found) == 1
