"""The b-tensors in results."""

import numpy as np
import pytest
from helpers import ROOT, read_csv

import spindoctor_fx as sd

BLOCK = {"small_delta": 5000, "big_delta": 10_000}
FILTER = {f"filter_{key}": time for key, time in BLOCK.items()}
SEQUENCES = [sd.BTensor(shape=shape, **BLOCK) for shape in ("linear", "planar", "spherical")]
SEQUENCES.append(sd.FEXI(filter_b=2000, mixing_time=20_000, **FILTER, **BLOCK))
CASE = sd.Case(
    geometry=sd.Layers(shape="sphere", radii=[3]),
    tissue=sd.Tissue(diffusivity=2e-3),
    protocol=sd.Protocol(sequences=SEQUENCES, b=[0, 900], directions=[1, 2, 2]),
    solver=sd.Solver(method="analytical", accuracy=0.01),
)


def test_each_measurement_has_its_tensor_and_shape(tmp_path):
    sd.simulate(CASE).save(tmp_path)
    found, along = sd.load_result(tmp_path).b_tensor, 100 * np.outer([1, 2, 2], [1, 2, 2])
    expected = np.array([along, (900 * np.eye(3) - along) / 2, 300 * np.eye(3), along])
    assert found.dims == ("measurement", "i", "j")
    assert found.values[1::2] == pytest.approx(expected)
    assert not found.values[::2].any()
    assert found.b_delta.values[1::2] == pytest.approx([1, -0.5, 0, 1])
    rows = read_csv(tmp_path / "b_tensors.csv")
    assert rows[0]["b_delta"] == ""
    assert ",".join(rows[1].values()) == "2,1,900,1,100,200,200,400,400,400"


def test_a_sweep_has_them_once(tmp_path):
    case = CASE.model_copy(
        update={"protocol": sd.Protocol(sequences=SEQUENCES[0], b=900, directions=[0, 1, 0])}
    )
    assert sd.sweep(case, {"t2": [4e4, 8e4]}, folder=tmp_path).b_tensor.shape == (1, 3, 3)
    assert [row["byy"] for row in read_csv(tmp_path / "b_tensors.csv")] == ["900"]


def test_earlier_results_lack_them(tmp_path):
    result = sd.load_result(next((ROOT / "tests/stored/version_1").rglob("result.nc")))
    with pytest.raises(sd.InputError, match="no b tensor; it needs a new run"):
        _ = result.b_tensor
    result.save(tmp_path)
    assert not (tmp_path / "b_tensors.csv").exists()
