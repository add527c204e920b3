"""The benchmarks reach into the package, so check that they still can. Nothing is timed."""

import importlib
import re

import pytest
from helpers import EXACT, ROOT, exact_error, relative, worst

import spindoctor_fx as sd
from benchmarks import accuracy, imported
from benchmarks.__main__ import NAMES
from benchmarks.harness import command


def test_the_names_are_exactly_the_modules_with_a_main():
    """The probe is the command itself with counters, and importing it would patch the solvers."""
    stems = {file.stem for file in (ROOT / "benchmarks").glob("[!_]*.py")} - {"probe"}
    modules = {stem: importlib.import_module(f"benchmarks.{stem}") for stem in stems}
    assert sorted(NAMES) == sorted(stem for stem in stems if hasattr(modules[stem], "main"))


def test_the_manual_names_only_benchmarks_that_exist():
    text = "".join(page.read_text() for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")])
    named = " ".join(re.findall(r"python -m benchmarks((?: [a-z0-9_]+)+)", text)).split()
    assert named
    assert set(named) <= set(NAMES)


def test_a_random_case_has_the_signals_that_it_is_scored_against():
    case, exact = accuracy.random_layers(1)
    result = sd.simulate(case, solver=sd.Solver(method="analytical", accuracy=1e-5))
    assert worst(relative(result), exact) < 1e-5


@pytest.mark.filterwarnings("ignore::spindoctor_fx.SimulationWarning")
@pytest.mark.parametrize("seed", range(len(imported.SHAPES)))
def test_the_imported_shapes_are_valid_cases(seed, tmp_path):
    text = sd.describe(imported.random_shape(seed, tmp_path))
    assert ("1-2: permeability" in text) == (imported.SHAPES[seed] == "membrane")


def test_the_probe_counts_solves(monkeypatch):
    monkeypatch.chdir(ROOT)
    case = sd.load_case(EXACT / "myelin_t2.toml", ["solver.method=ts"])
    result = command(case, module="benchmarks.probe")[1]
    assert result.run["iterations"] >= result.run["solves"] > 0
    assert exact_error("myelin_t2", result) < 1e-3
