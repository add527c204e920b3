"""The reference solver against the stored exact answers, before other tests lean on it."""

import numpy as np
import pytest
from helpers import EXACT, read_csv
from reference import radial

PGSE = radial.pgse(10_000, 13_000)
MYELIN = {"density": [1, 0.5, 1], "t2": [5e4, 2e4, 1e5], "permeability": [2e-5, 5e-5]}
CASES = [
    ("three_layer_cylinder_fast", 1, [2.5, 5, 10], PGSE, {"permeability": 1e-4}),
    ("permeable_sphere", 1, [5, 15], PGSE, {"permeability": 1e-5, "density": [1, 0]}),
    ("relaxing_wall", 1, [4], PGSE, {"relaxivity": 2e-5}),
    (
        "myelin_t2",
        1,
        [2, 3, 6],
        radial.pgse(5000, 20_000),
        MYELIN | {"diffusivity": [2e-3, 5e-4, 1.5e-3]},
    ),
    ("sequences", 2, [5], radial.ogse(14_000, 14_000, 2, "sin"), {}),
    ("sequences", 3, [5], radial.ogse(14_000, 14_000, 6, "cos"), {}),
    ("sequences", 4, [5], radial.double_pgse(10_000, 13_000, 5000), {}),
]


@pytest.mark.parametrize(("name", "sequence", "radii", "pieces", "physics"), CASES)
def test_stored_signals(name, sequence, radii, pieces, physics):
    rows = [
        row
        for row in read_csv(EXACT / "signals.csv")
        if (row["case"], row["sequence"], row["compartment"]) == (name, str(sequence), "all")
    ][-2:]
    shape = "sphere" if name in ("permeable_sphere", "relaxing_wall") else "cylinder"
    b = [float(row["b"]) for row in rows]
    found = radial.signal(shape, radii, pieces, b, (1, 1, 0), **{"diffusivity": 2e-3} | physics)
    assert found.sum(axis=1) == pytest.approx([float(row["signal"]) for row in rows], abs=3e-7)


def test_narrow_pulses_diffract_in_a_box():
    q, pieces = 0.7, radial.pgse(1, 4e6)
    found = radial.box_signal((6, 1, 1), pieces, [q**2 * 4e6], (1, 0, 0), 2e-3)
    assert found.item() == pytest.approx(np.sinc(q * 3 / np.pi) ** 2, abs=1e-4)
