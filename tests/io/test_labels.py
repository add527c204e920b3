"""Results by label."""

import numpy as np
import pytest
from helpers import PGSE, ROOT, as_geometry, box_mesh, read_csv

import spindoctor_fx as sd

ODD = '=a,"b" nan %s'
LONG = sd.PGSE(small_delta=10_000, big_delta=30_000)
TISSUE = sd.Tissue(
    diffusivity={1: 2e-3, 2: 1e-3, 3: 5e-4, 4: 3e-3},
    density={1: 0.3, 4: 0},
    t2={1: 80_000, 3: 20_000},
)

pytestmark = pytest.mark.filterwarnings("ignore::spindoctor_fx.SimulationWarning")


def bar(path, labels):
    """A row of boxes, which are 3, 4, 7 and 2 µm long."""
    mesh = box_mesh((16, 2, 2), (16, 1, 1), lambda c: 1 + np.searchsorted([3, 7, 14], c[:, 0]))
    mesh.labels.update(enumerate(labels, start=1))
    return as_geometry(mesh, path)


@pytest.fixture(scope="module")
def case(tmp_path_factory):
    return sd.Case(
        geometry=bar(tmp_path_factory.mktemp("bar") / "bar.msh", ["cell", "gap", "cell", "dry"]),
        tissue=TISSUE,
        protocol=sd.Protocol(sequences=[PGSE, LONG], b=[0, 2], directions=[(1, 0, 0)]),
        mesh=sd.MeshOptions(degree=1),
        solver=sd.Solver(models=["btpde", "hadc", "sta", "karger"], accuracy=1e-4),
    )


@pytest.fixture(scope="module")
def result(case):
    return sd.simulate(case)


def test_signals_and_volumes_are_sums(result):
    data = result.by_label
    assert data.label.values.tolist() == ["cell", "gap", "dry"]
    assert data.compartments.values.tolist() == [2, 1, 1]
    assert data.volume_fraction.values == pytest.approx(np.array([10, 4, 2]) / 16)
    assert data.area.values == pytest.approx([96, 40, 24])
    at_rest = 0.3 * 12 * np.exp(-23 / 80) + 28 * np.exp(-23 / 20)
    assert data.signal[0, 0].item() == pytest.approx(at_rest)
    assert data.karger_signal.sum("label").values == pytest.approx(result.karger.signal.values)
    assert np.isnan(data.attenuation.sel(label="dry")).all()
    assert np.isnan(data.adc.sel(label="dry")).all()


def test_a_labels_adc_is_the_slope_of_its_signal(result):
    data = result.by_label.sel(label="cell")
    for model, attenuation in (("btpde", data.attenuation), ("karger", data.karger_attenuation)):
        slopes = -np.log(attenuation.values[1::2]) / 2
        assert data.adc.sel(model=model).values == pytest.approx(slopes, rel=2e-3)


def test_a_labels_adc_is_that_of_a_run_without_the_other_labels(case, result):
    alone = sd.simulate(case, TISSUE.replace(density={1: 0.3, 2: 0, 4: 0}))
    data = result.by_label.sel(label="cell")
    assert data.adc.values == pytest.approx(alone.adc.values, rel=1e-4)
    assert data.tensor.values == pytest.approx(alone.tensor.values, nan_ok=True, abs=1e-12)


def test_a_sweep_weighs_each_point_by_its_own_tissue(case, result, tmp_path):
    case = case.replace(solver=case.solver.replace(models=["btpde", "hadc"]))
    data = sd.sweep(case, {"t2.3": [50_000, 20_000], "density.1": [0.3, 0]}, folder=tmp_path)
    assert data.label_adc[1, 0].values == pytest.approx(
        result.by_label.adc[:2].values, rel=1e-4, nan_ok=True
    )
    assert data.label_adc[0, 1, ..., 0].values == pytest.approx(
        data.compartment_adc[0, 1, ..., 2].values
    )
    rows = read_csv(tmp_path / "label_signals.csv")
    assert [float(row["signal_real"]) for row in rows] == pytest.approx(
        data.label_signal.values.real.ravel()
    )
    assert [rows[-1][key] for key in ("t2_3", "density_1", "label")] == ["20000", "0", "dry"]


def test_tables_and_the_summary_keep_labels_as_text(result, tmp_path):
    data = result.dataset.drop_dims("label_name")
    labels = np.where(data.label == "cell", ODD, np.where(data.label == "gap", "a\nb", "all"))
    renamed = sd.Result(data.assign_coords(label=("compartment", labels)), result.run, None)
    renamed.save(tmp_path)
    for name in ("signals", "volumes", "adc", "tensors"):
        rows = read_csv(tmp_path / f"label_{name}.csv")
        assert [row["label"] for row in rows[:2]] == [f"'{ODD}", "a\nb"]
    adc = [float(row["adc"]) for row in read_csv(tmp_path / "label_adc.csv")]
    assert adc == pytest.approx(result.by_label.adc.values[..., :2].ravel())
    assert read_csv(tmp_path / "label_signals.csv")[2]["attenuation"] == ""
    assert ["a\\nb", "1", "16", "0.2500"] in [line.split() for line in str(renamed).splitlines()]
    assert sd.load_result(tmp_path).by_label.equals(renamed.by_label)


def test_folders_of_earlier_releases_give_labels():
    run = sd.load_result(ROOT / "tests" / "stored" / "version_1")
    assert run.by_label.adc.values == pytest.approx(run.compartment_adc.values)
    sweep = sd.load_sweep(ROOT / "tests" / "stored" / "sweep_1")
    assert sweep.label_signal.sum("label_name").values == pytest.approx(sweep.signal.values)
    assert sweep.label_volume_fraction.sum() == pytest.approx(1, abs=1e-6)
