"""The rules for powder averages and for shells, on signals that need no mesh."""

import numpy as np
import pytest
from helpers import PGSE, WATER
from scipy.spatial.transform import Rotation
from scipy.special import dawsn, erf

import spindoctor_fx as sd
from benchmarks.powder import SIGMA, TIMES, gaussian, line, product
from spindoctor_fx.models.shells import Shells
from spindoctor_fx.physics.acquisition.directions import spread
from spindoctor_fx.physics.acquisition.powder import Powder
from spindoctor_fx.physics.acquisition.protocol import acquisition_of
from spindoctor_fx.physics.acquisition.shells import find_shells

X, Y, Z = np.eye(3)


def stick(x):
    return np.sqrt(np.pi / (4 * x)) * erf(np.sqrt(x))


def mean(signal, sequence, b, powder):
    protocol = sd.Protocol(sequences=sequence, b=b, directions="powder")
    [row] = acquisition_of(protocol).measurements
    rotations, weights = powder.rule(row.encoding, row.reference)
    return weights @ signal(row.encoding, rotations @ row.encoding.axes).real


@pytest.mark.parametrize("told", [{}, {"mirrors": (2,)}, {"symmetry": "axial"}])
@pytest.mark.parametrize("b", [500, 10_000])
def test_sticks_under_each_shape_of_b_tensor(b, told):
    x = b * SIGMA
    exact = {"linear": stick(x), "planar": dawsn(np.sqrt(x / 2)) / np.sqrt(x / 2)}
    for shape, expected in (exact | {"spherical": np.exp(-x / 3)}).items():
        sequence, powder = sd.BTensor(shape=shape, **TIMES), Powder(SIGMA, 1e-4, **told)
        assert mean(gaussian(0, 0, 1), sequence, b, powder) == pytest.approx(expected, abs=2e-5)


def test_a_stick_beyond_lebedevs_orders():
    found = mean(gaussian(0, 0, 1), PGSE, 5e5, Powder(SIGMA, 1e-4))
    assert found == pytest.approx(stick(1000), abs=2e-5)


@pytest.mark.parametrize(
    "sequence",
    [
        sd.PGSE(**TIMES),
        sd.DoublePGSE(second_direction=(1, 2, 1), **TIMES),
        sd.BTensor(shape="spherical", **TIMES),
    ],
)
def test_symmetries_change_no_mean(sequence):
    slanted = Rotation.from_euler("z", 0.4).apply(X)
    for signal, told in (
        (line(12, Z), {"symmetry": "axial"}),
        (product(line(12, Z), line(9, slanted), line(6, Y)), {"mirrors": (2,)}),
        (product(line(12, Z), line(9, X), line(4, Y)), {"mirrors": (0, 1, 2), "radius": 7.8}),
    ):
        expected = mean(signal, sequence, 2000, Powder(SIGMA, 1e-5))
        found = mean(signal, sequence, 2000, Powder(SIGMA, 1e-4, **told))
        assert found == pytest.approx(expected, abs=2e-5)


def test_bad_powders():
    with pytest.raises(sd.InputError, match='a count or "powder"'):
        sd.Protocol(sequences=PGSE, b=1000, directions="powdr")
    protocol = sd.Protocol(sequences=PGSE, b=1000, directions="Powder")
    ball = sd.Layers(shape="sphere", radii=1)
    with pytest.raises(sd.InputError, match=r"output\.fields: .* as vectors"):
        sd.Case(geometry=ball, tissue=WATER, protocol=protocol, output=sd.Output(fields=True))
    with pytest.raises(sd.InputError, match="too many orientations"):
        mean(gaussian(0, 0, 1), sd.BTensor(shape="planar", **TIMES), 1e6, Powder(SIGMA, 1e-3))


def test_shells_allow_for_jitter_but_lists_are_exact():
    b = np.array([0, 995, 5, 2010, 1000, 1005, 45, 1990, 300, 305, 1000, 0])
    sequence, directions = np.array([1] * 10 + [2] * 2), spread(12)
    found = [shell.tolist() for shell in find_shells(sequence, b, directions)]
    assert found == [[0, 2, 6], [8, 9], [1, 4, 5], [3, 7], [11], [10]]
    b = np.tile([0, 20, 1000, 1010], 3)
    assert len(find_shells(np.ones(12), b, spread(3).repeat(4, axis=0))) == 4
    b = np.arange(1000, 3000, 20)
    assert max(np.ptp(b[s]) / b[s].min() for s in find_shells(b > 0, b, spread(100))) <= 0.15
    tensors = np.array([np.diag([1, 0, 0]), np.diag([0, 0.5, 0.5])] * 3)
    found = find_shells(np.ones(6), np.full(6, 1000), spread(6), tensors)
    assert [shell.tolist() for shell in found] == [[0, 2, 4], [1, 3, 5]]


def test_weights_make_up_for_uneven_directions():
    crowd = Z + 0.2 * np.random.default_rng(0).normal(size=(20, 3))
    directions = np.vstack([spread(30), crowd / np.linalg.norm(crowd, axis=1, keepdims=True)])
    shells = Shells.of([np.arange(50)], np.full(50, 1500.0), directions, SIGMA)
    signals = np.exp(-3 * directions[:, 2] ** 2)
    assert abs(signals.mean() - stick(3)) > 0.1
    assert abs(shells.mean(signals).item() - stick(3)) <= shells.errors.item() < 0.005
