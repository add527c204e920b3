"""The commands and the output folder."""

import json

import h5netcdf
import numpy as np
import pytest
from helpers import EXACT, cli, read_csv, sets

import spindoctor_fx as sd

CASE = EXACT / "myelin_t2.toml"


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("run") / "out"
    overrides = sets("acquisition.b=[3000, 1000]", "output.fields=[5000, '25 ms']")
    return folder, cli("run", CASE, "-o", folder, *overrides)


def test_the_tables(finished):
    signals = read_csv(finished[0] / "signals.csv")
    header = (
        "model measurement sequence ux uy uz b g compartment signal_real signal_imag attenuation"
    )
    assert list(signals[0]) == header.split()
    assert [row["compartment"] for row in signals] == ["1", "2", "3", "all"] * 2
    last = signals[-1]
    assert (last["model"], last["measurement"], last["b"]) == ("btpde", "2", "1000")
    assert float(last["signal_real"]) == pytest.approx(0.4906995 * 33.5 * np.pi, rel=1e-3)
    assert float(last["attenuation"]) == pytest.approx(0.4906995 / 0.6938724, abs=1e-3)
    myelin = read_csv(finished[0] / "compartments.csv")[1]
    assert list(myelin) == ["compartment", "label", "volume", "area", "density"]
    assert (myelin["label"], myelin["density"]) == ("out", "0.5")
    assert float(myelin["volume"]) == pytest.approx(5 * np.pi, rel=2e-4)
    assert float(myelin["area"]) == pytest.approx(20 * np.pi, rel=2e-4)


def test_the_record_of_the_run(finished):
    folder, done = finished
    facts = json.loads((folder / "run.json").read_text())
    assert facts["unknowns"] > facts["nodes"] > 10
    assert facts["ranks"] == 1
    assert all(facts["seconds"][phase] > 0 for phase in ("mesh", "assemble", "solve"))
    assert "0.707" in done.stdout
    assert len(done.stderr.splitlines()) <= 4
    assert "\r" not in done.stderr
    assert "\x1b" not in done.stderr


def test_the_stored_result_is_plain_netcdf_with_its_case(finished, tmp_path):
    with h5netcdf.File(finished[0] / "result.nc") as file:
        assert file.attrs["format_version"] == 1
        assert file["b"].attrs["units"] == "s/mm^2"
        assert all(np.dtype(v.dtype).kind not in "cbV" for v in file.variables.values())
        (tmp_path / "again.toml").write_text(file.attrs["case"])
    stored, again = sd.load_result(finished[0]), sd.simulate(sd.load_case(tmp_path / "again.toml"))
    assert stored.compartment_signal.values == pytest.approx(again.compartment_signal.values)


def test_fields_open_in_pyvista_and_jump_at_membranes(finished):
    import pyvista

    series = pyvista.get_reader(finished[0] / "fields" / "measurement_0002.pvd")
    assert series.time_values == [5000, 25_000]
    series.set_active_time_value(25_000)
    grid = series.read()[0]
    result = sd.load_result(finished[0])
    on_membrane = []
    for number in (1, 2):
        part = grid.extract_cells(grid["compartment"] == number)
        expected = result.compartment_signal.sel(measurement=2, compartment=number).item().real
        assert part.integrate_data()["magnetization_real"][0] == pytest.approx(expected, rel=0.01)
        radius = np.hypot(*part.points[:, :2].T)
        on_membrane.append(part["magnetization_abs"][np.abs(radius - 2) < 1e-2])
    assert on_membrane[0].min() > on_membrane[1].max() + 0.05


@pytest.mark.parametrize("example", ["cylinder", "sphere"])
def test_init_prints_a_case_that_check_explains(tmp_path, example):
    (tmp_path / "case.toml").write_text(cli("init", example).stdout)
    done = cli("check", tmp_path / "case.toml")
    assert "diffusivity 0.002 mm²/s" in done.stdout
    assert "big_delta" in done.stdout
    assert not done.stderr


def test_a_written_mesh_can_be_run(tmp_path):
    cli("mesh", CASE, "-o", tmp_path / "layers.msh")
    case = sd.load_case(CASE, ["acquisition.b=[3000]"])
    result = sd.simulate(case.replace(geometry=sd.MeshFile(file=tmp_path / "layers.msh")))
    assert result.dataset.label.values.tolist() == ["in", "out", "ecs"]
    assert result.attenuation.item() == pytest.approx(0.2530527 / 0.6938724, abs=1e-3)


@pytest.mark.parametrize(
    ("override", "key", "ranks"),
    [
        ("tissue.difusivity=1", "tissue.difusivity", 1),
        ("tissue.difusivity=1", "tissue.difusivity", 3),
        ("tissue.t2.9=1e5", "tissue.t2.9", 2),
        ("geometry={kind='mesh', file='absent.msh'}", "geometry.file", 2),
    ],
)
def test_bad_input_gets_status_2_and_one_message(tmp_path, override, key, ranks):
    done = cli("run", CASE, "-o", tmp_path / "out", "--set", override, ranks=ranks, status=2)
    [message] = done.stderr.splitlines()
    assert message.startswith(f"error: {CASE}: {key}: ")
    assert not done.stdout
    assert not (tmp_path / "out").exists()


def test_a_command_has_help_and_names_a_missing_argument():
    assert "--force" in cli("run", "--help").stdout
    assert "Missing argument" in cli("run", status=2).stderr
