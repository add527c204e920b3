"""The benchmarks reach into the package, so check that they still can. Nothing is timed."""

import importlib

import pytest
from helpers import EXACT, ROOT, exact_error

import spindoctor_fx as sd
from benchmarks.__main__ import NAMES
from benchmarks.harness import command


@pytest.mark.parametrize("name", NAMES)
def test_each_has_a_main(name):
    assert callable(importlib.import_module(f"benchmarks.{name}").main)


def test_the_probe_counts_solves(monkeypatch):
    monkeypatch.chdir(ROOT)
    case = sd.load_case(EXACT / "myelin_t2.toml", ["solver.method=ts"])
    result = command(case, module="benchmarks.probe")[1]
    assert result.run["iterations"] >= result.run["solves"] > 0
    assert exact_error("myelin_t2", result) < 1e-3
