"""The examples in the README, the manual and the docstrings run, and the API is documented."""

import doctest
import inspect
import os
import re
import statistics
import sys
from pathlib import Path

import pytest
from helpers import ROOT, launch, read_csv

import spindoctor_fx as sd
from spindoctor_fx.case.spec import GEOMETRIES
from spindoctor_fx.core.spec import Spec
from spindoctor_fx.physics.acquisition.protocol import SEQUENCES

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
PUBLIC = {name: getattr(sd, name) for name in sd.__all__ if name != "__version__"} | {
    f"plot.{name}": getattr(sd.plot, name) for name in sd.plot.__all__
}
pytestmark = pytest.mark.filterwarnings("ignore::spindoctor_fx.SimulationWarning")


def blocks(page, language):
    return re.findall(rf"(?ms)^```{language}\n(.*?)^```", page.read_text())


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.name)
def test_python_examples_print_what_they_say(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    code = "\n".join(blocks(page, "python"))
    exec(code, {})
    printed = capsys.readouterr().out
    promised = re.findall(r"(?m)^print\(.*\)  # (.*)$", code)
    assert promised
    assert [text for text in promised if text not in printed] == []


def test_the_tutorials_commands(tmp_path):
    page = ROOT / "docs" / "tutorial.md"
    for name, text in zip(("axon.toml", "mask.toml"), blocks(page, "toml"), strict=True):
        (tmp_path / name).write_text(text)
    launch([sys.executable, "-c", *blocks(page, "python")], cwd=tmp_path)
    path = f"{Path(sys.executable).parent}:{os.environ['PATH']}"
    done = launch(["bash", "-ec", "\n".join(blocks(page, "sh"))], cwd=tmp_path, PATH=path)
    for line in blocks(page, "text")[0].splitlines():
        assert line[:-2] in done.stdout
    assert (tmp_path / "out" / "report.html").exists()
    rows = read_csv(tmp_path / "fit" / "fit.csv")
    for name, true in (("scale", 1.2), ("permeability", 2e-5)):
        found = [float(row["value"]) for row in rows if row["parameter"] == name]
        assert statistics.median(found) == pytest.approx(true, rel=0.05)


def test_every_key_is_in_the_manual():
    reference, api = ((ROOT / "docs" / name).read_text() for name in ("case.md", "python.md"))
    tables = (*GEOMETRIES, *SEQUENCES, sd.Tissue, sd.Protocol, sd.MeshOptions, sd.Solver, sd.Output)
    keys = {key for table in tables for key in table.model_fields}
    assert [key for key in keys if f"`{key}`" not in reference + api] == []


def arguments(thing):
    """Those of a call; for a table of the case, its keys, of which `kind` is the class itself."""
    if inspect.isclass(thing) and issubclass(thing, Spec):
        return [key for key in thing.model_fields if key != "kind"]
    function = vars(thing).get("__init__") if inspect.isclass(thing) else thing
    names = inspect.signature(function).parameters if inspect.isfunction(function) else ()
    return [name for name in names if name != "self"]


def members(thing):
    """The public methods and properties that this package gives a class."""
    for base in thing.__mro__ if inspect.isclass(thing) else ():
        for name, member in vars(base).items():
            function = member.fget if isinstance(member, property) else member
            ours = inspect.isfunction(function) and function.__module__.startswith("spindoctor_fx")
            if ours and not name.startswith(("_", "model_")):
                yield function


def entries(text):
    """The names that a docstring describes under Args or Attributes."""
    sections = re.findall(r"(?m)^(?:Args|Attributes):\n((?:    .*\n?)+)", text)
    return re.findall(r"(?m)^    (\w+): \S", "".join(sections))


@pytest.mark.parametrize("name", PUBLIC)
def test_the_manual_has_each_name_with_its_true_arguments(name):
    text, thing = (ROOT / "docs" / "python.md").read_text(), PUBLIC[name]
    prose = re.sub(r"(?ms)^```.*?^```", "", text)
    last = name.split(".")[-1]  # A plot that shares its name with a call needs its prefix.
    spelling = re.escape(name) if last in PUBLIC else rf"(?:plot\.)?{last}"
    calls = re.findall(rf"`(?:sd\.)?{spelling}(?:\((.*?)\))?`", prose)
    assert calls
    for call in calls:
        shown = re.findall(r"\w+", call)
        assert shown == arguments(thing)[: len(shown)]


@pytest.mark.parametrize("name", PUBLIC)
def test_docstrings_describe_exactly_the_arguments(name):
    thing = PUBLIC[name]
    text = inspect.cleandoc(thing.__doc__)
    inherited = [
        key
        for base in getattr(thing, "__mro__", ())[1:]
        for key in entries(inspect.cleandoc(base.__doc__ or ""))
    ]
    assert set(entries(text)) <= set(arguments(thing)) <= {*entries(text), *inherited}
    if inspect.isfunction(thing) and inspect.signature(thing).return_annotation is not None:
        assert "\nReturns:\n" in text
    for member in members(thing):
        assert member.__doc__, member
        text = inspect.cleandoc(member.__doc__)
        assert set(arguments(member)) <= {*entries(text), *re.findall(r"`(\w+)`", text)}, member


def run_examples(name, thing, names):
    """Run the examples of a docstring, and return the names that they leave."""
    test = doctest.DocTestParser().get_doctest(thing.__doc__, dict(names), name, None, 0)
    assert any(example.want for example in test.examples), "no example prints anything"
    runner, report = doctest.DocTestRunner(verbose=False, optionflags=doctest.ELLIPSIS), []
    assert not runner.run(test, out=report.append, clear_globs=False).failed, "".join(report)
    return test.globs


@pytest.fixture(scope="module")
def package_example():
    names = run_examples("spindoctor_fx", sd, {})
    return {name: names[name] for name in ("sd", "case", "result")}


@pytest.mark.parametrize("name", PUBLIC)
def test_docstring_examples_print_what_they_say(name, package_example, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run_examples(name, PUBLIC[name], package_example)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"]\((?!http)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []
