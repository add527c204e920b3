"""Figures and the report."""

import sys

import numpy as np
import pytest
from helpers import EXACT, PGSE, WATER, as_geometry, box_mesh, cli, launch, protocol
from matplotlib.image import imread

import spindoctor_fx as sd

AXONS = sd.Cells(shape="cylinder", count=2, rmin=2, rmax=3, height=6, ecs="tight")


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("plot")
    rows = sd.Protocol(sequences=PGSE, b=[0, 300], directions=6)
    options = {"solver": sd.Solver(models=["btpde", "hadc"]), "output": sd.Output(fields=True)}
    return folder, sd.simulate(AXONS, WATER, rows, folder=folder, **options)


def test_the_command_draws_every_figure_into_one_page(finished):
    done = cli("plot", finished[0])
    assert len(done.stderr.splitlines()) == 1
    pictures = sorted((finished[0] / "figures").iterdir())
    names = "adc adc_sequences adc_surface cells directions labels magnetization mesh powder signal"
    assert [file.stem for file in pictures] == f"{names} surfaces timing waveform".split()
    for file in pictures:
        assert 0.01 < np.mean(imread(file)[..., :3].min(axis=2) < 0.9) < 0.8
    page = (finished[0] / "report.html").read_text()
    assert page.count('src="data:image/png;base64,') == len(pictures) - 1  # Without the timing.
    assert "://" not in page


def test_figures_show_the_numbers(finished):
    result = finished[1]
    [bars] = sd.plot.adc(result).axes
    assert "µm²/ms" in bars.get_ylabel()
    assert bars.patches[3].get_height() == pytest.approx(1e3 * result.adc[0, 0].item())
    means = sd.plot.signal(result).axes[0].lines[0].get_ydata()
    assert means == pytest.approx([1, result.attenuation[1::2].mean().item()])
    lobes = sd.plot.waveform(result).axes[0].lines[0].get_ydata()
    assert [lobes.max(), lobes.min()] == pytest.approx(
        result.dataset.g[1].item() * np.array([1e3, -1e3])
    )
    scene = sd.plot.adc_surface(result, model="hadc")
    longest = np.linalg.norm(scene.meshes[0].points, axis=1).max()
    assert longest == pytest.approx(1e3 * np.linalg.eigvalsh(result.tensor[1, 0])[-1], rel=0.005)
    scene.close()


def test_a_label_stays_text(tmp_path):
    mesh = box_mesh((2, 2, 2), (1, 1, 1))
    mesh.labels[1] = r"=<script>$\x$"
    name = as_geometry(mesh, tmp_path / "<script>.msh")
    result = sd.simulate(name, WATER, protocol(), mesh=sd.MeshOptions(degree=1), folder=tmp_path)
    assert "<script>" not in sd.plot.report(result, tmp_path).read_text()
    assert "'=<script>" in (tmp_path / "compartments.csv").read_text()


def test_solving_loads_no_plotting_library():
    code = (
        "import sys, spindoctor_fx as sd; sd.simulate(sd.load_case(sys.argv[1]));"
        "print({'pyvista', 'matplotlib', 'vtkmodules'} & set(sys.modules))"
    )
    assert launch([sys.executable, "-c", code, EXACT / "myelin_t2.toml"]).stdout == "set()\n"
