"""The examples in the README and the manual run."""

import os
import re
import sys
from pathlib import Path

import pytest
from helpers import ROOT, launch

import spindoctor_fx as sd
from spindoctor_fx.case.spec import GEOMETRIES
from spindoctor_fx.physics.acquisition.protocol import SEQUENCES

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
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
    (tmp_path / "axon.toml").write_text(blocks(page, "toml")[0])
    path = f"{Path(sys.executable).parent}:{os.environ['PATH']}"
    done = launch(["bash", "-ec", "\n".join(blocks(page, "sh"))], cwd=tmp_path, PATH=path)
    for line in blocks(page, "text")[0].splitlines():
        assert line[:-2] in done.stdout
    assert (tmp_path / "out" / "report.html").exists()


def test_every_key_and_name_is_in_the_manual():
    reference, api = ((ROOT / "docs" / name).read_text() for name in ("case.md", "python.md"))
    tables = (*GEOMETRIES, *SEQUENCES, sd.Tissue, sd.Protocol, sd.MeshOptions, sd.Solver, sd.Output)
    keys = {key for table in tables for key in table.model_fields}
    assert [key for key in keys if f"`{key}`" not in reference + api] == []
    assert [name for name in [*sd.__all__, *sd.plot.__all__] if name not in api] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"]\((?!http)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []
