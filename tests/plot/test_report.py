"""The report: what it says, and how it lies in a browser."""

import html
import json
import os
import re
import shutil
import subprocess

import numpy as np
import pytest
from helpers import PGSE, ROOT, WATER, as_geometry, box_mesh, protocol

import spindoctor_fx as sd
from spindoctor_fx.io.overview import Overview
from spindoctor_fx.plot import scenes
from spindoctor_fx.plot.page.accuracy import accuracy
from spindoctor_fx.plot.page.blocks import Table
from spindoctor_fx.plot.page.methods import methods

LABEL = "<img src=x.png><b>in</b> & $x$"
SERIES = sd.Solver(method="analytical")
WIDTHS = (1280, 360)

# The frames measure the pages with every table unfolded, and the browser prints what they found.
PROBE = """<!doctype html>{frames}<pre id="found"></pre><script>
const views = [...document.querySelectorAll("iframe")];
onload = () => found.textContent = JSON.stringify(views.map(f => {{
  const page = f.contentDocument, all = (selector) => [...page.querySelectorAll(selector)];
  all("details").forEach(one => one.open = true);
  return {{
    overflow: page.documentElement.scrollWidth - page.documentElement.clientWidth,
    images: all("img").map(one => [one.naturalWidth, one.clientWidth, one.alt]),
    links: all("[src], [href]").map(a => (a.getAttribute("src") ?? a.getAttribute("href"))[0]),
    requests: f.contentWindow.performance.getEntriesByType("resource").length,
    foreign: all("script, link, b").length,
    cells: all("td").map(one => one.textContent).filter(text => text.includes("<")),
  }};
}}));
</script>"""


def text_of(page):
    return html.unescape(
        re.sub(r"<[^>]*>", " ", page.read_text(encoding="utf-8").split("<main>")[1])
    )


@pytest.fixture(scope="module")
def reports(tmp_path_factory):
    """A single measurement on a user's mesh, and a scanner's table with nine timings."""
    folder = tmp_path_factory.mktemp("reports")
    mesh = box_mesh((2, 2, 2), (2, 1, 1), lambda centres: 1 + (centres[:, 0] > 1))
    mesh.labels[1] = LABEL
    geometry = as_geometry(mesh, folder / f"<b>{'long' * 30}.msh")
    with pytest.warns(sd.SimulationWarning):
        single = sd.simulate(geometry, WATER, protocol(), mesh=sd.MeshOptions(degree=1))
    vectors = np.random.default_rng(0).normal(size=(6, 3))
    vectors /= np.linalg.norm(vectors, axis=1, keepdims=True)
    rows = [
        [*vector, g, big / 1e3, 0.005, 0.06]
        for big in range(10, 55, 5)
        for g in (0, 0.1)
        for vector in vectors
    ]
    np.savetxt(folder / "a.scheme", rows, header="VERSION: STEJSKALTANNER", comments="")
    axon, table = sd.Layers(shape="cylinder", radii=[2], height=6), folder / "a.scheme"
    scanner = sd.simulate(axon, WATER, sd.Protocol(scheme=table), solver=SERIES)
    with pytest.MonkeyPatch.context() as patch:  # Scenes are slow, and other tests draw them.
        patch.setattr(scenes.canvas, "pyvista", no_graphics)
        with pytest.warns(sd.SimulationWarning, match="no graphics"):
            pages = [sd.plot.report(r, folder / str(i)) for i, r in enumerate((single, scanner))]
    return {"single": (single, pages[0]), "scanner": (scanner, pages[1])}


def no_graphics():
    raise sd.SimulationError("no graphics")


def test_a_single_measurement_gets_numbers_and_its_doubts_first(reports):
    result, page = reports["single"]
    text = text_of(page)
    assert re.search(rf"Attenuation +{result.attenuation.item():.4f}", text)
    assert "Signal decay" not in text
    assert (page.parent / "figures" / "signal.png").exists()
    opening = text.split("Attenuation ")[0]
    assert "the mesh was set by the user, and its error is unknown" in opening
    assert all(message in opening for message in result.run["warnings"])
    assert "controls only the time error" in opening
    assert "The figure of the mesh is left out: no graphics" in text


def test_a_scanner_s_protocol_is_shown_whole(reports):
    result, page = reports["scanner"]
    text = text_of(page)
    for title in ("Signal decay", "Signal by direction", "Powder average", "Time dependence"):
        assert title in text
    assert "δ = 5 ms; Δ = 9 values from 10 to 50 ms" in text
    assert all(f"PGSE (δ = 5 ms; Δ = {big} ms)" in text for big in range(10, 55, 5))
    assert all(f" {value:.5f} " in text for value in result.attenuation.values)
    assert len(sd.plot.waveform(result).axes) == 9
    assert "the first 6 of 9 sequences" in sd.plot.adc(result).get_supxlabel()


def test_the_methods_are_those_of_the_run(reports):
    single, scanner = (methods(Overview(reports[name][0].dataset)) for name in reports)
    assert "with impermeable membranes and reflecting walls" in single
    assert "degree 1 on 12 tetrahedra" in single
    assert "The mesh was prescribed (degree 1)" in single
    assert f"SpinDoctor-FX {sd.__version__} (DOLFINx 0." in single
    assert "a cylinder of radius 2 µm, 6 µm long" in scanner
    assert "series of eigenfunctions" in scanner
    assert not re.search("finite elements|membranes|T2|DOLFINx", scanner)


def test_the_methods_of_a_sweep_give_no_fixed_value_for_what_varies():
    case = sd.Case(
        geometry=sd.Layers(shape="sphere", radii=[1, 2]),
        tissue=WATER.replace(t2="50 ms"),
        protocol=protocol(),
        solver=SERIES,
    )
    text = methods(Overview(sd.sweep(case, {"t2": [4e4, 8e4], "permeability": [1e-5]})))
    assert "2 grid points of t2 (40000 and 80000 µs) and permeability (1e-05 m/s)" in text
    assert "The tissue had diffusivity 2 µm²/ms." in text
    assert "with permeable membranes" in text


def test_an_estimate_above_the_accuracy_is_a_doubt(reports):
    result = reports["single"][0]
    verified = sd.Result(result.dataset, result.run | {"error_estimate": 4e-3}, None)
    verdict = accuracy(Overview(verified.dataset))[0]
    assert "at 4.0e-03, which is more than that" in verdict
    assert "doubt" in verdict


def test_an_earlier_release_s_warnings_are_said_to_be_unknown():
    assert "did not record" in sd.load_result(ROOT / "tests/stored/version_1")._repr_html_()


def test_a_long_table_is_folded_and_cut_with_a_word():
    shown = Table("Rows", {"n": np.arange(2500), "unknown": np.full(2500, np.nan)}, "a.csv").html()
    assert "the first 2,000 of 2,500 rows; all in a.csv" in shown
    assert shown.count("<td>") == 2000
    assert shown.startswith("<details>")


def test_storage_is_shaded():
    rows = sd.Protocol(
        sequences=[PGSE, sd.STEAM(small_delta=5e3, big_delta=5e4)], b=500, directions=1
    )
    ball = sd.Layers(shape="sphere", radii=[1])
    plain, stored = sd.plot.waveform(sd.simulate(ball, WATER, rows, solver=SERIES)).axes
    assert [(span.get_x(), span.get_width()) for span in stored.patches] == [(5, 45)]
    assert not plain.patches


@pytest.mark.skipif(not shutil.which("chromium"), reason="Chromium is not installed")
def test_pages_fit_a_wide_and_a_narrow_window_and_need_nothing_else(reports, tmp_path):
    views = [(name, width) for name in reports for width in WIDTHS]
    frames = (f'<iframe src="{reports[n][1].as_uri()}" width={w}></iframe>' for n, w in views)
    (probe := tmp_path / "probe.html").write_text(PROBE.format(frames="".join(frames)))
    flags = "headless disable-gpu disable-quic no-first-run disable-background-networking "
    flags += "disable-component-update disable-sync allow-file-access-from-files dump-dom"
    flags += " no-sandbox" * (hasattr(os, "geteuid") and os.geteuid() == 0)
    command = ["chromium", *(f"--{flag}" for flag in flags.split())]
    command += ["--host-resolver-rules=MAP * ~NOTFOUND", f"--user-data-dir={tmp_path / 'profile'}"]
    done = subprocess.run([*command, probe.as_uri()], capture_output=True, timeout=300, check=True)
    printed = re.search('<pre id="found">(.+?)</pre>', done.stdout.decode())[1]
    for (name, width), found in zip(views, json.loads(html.unescape(printed)), strict=True):
        assert found["overflow"] == found["requests"] == found["foreign"] == 0, (name, width)
        assert set(found["links"]) == {"#", "d"}  # Places on the page, and data: pictures.
        assert len(found["images"]) >= 2
        for pixels, shown, words in found["images"]:
            assert pixels > 0
            assert 280 < shown < width
            assert len(words) > 20
        assert set(found["cells"]) == ({LABEL} if name == "single" else set())
