"""The laboratory and the co-moving frame, against each other and against plane waves."""

import numpy as np
import pytest
from helpers import WATER, protocol
from problems import box_operators, encodings_of, settings

import spindoctor_fx as sd
from spindoctor_fx.solvers.frame import Comoving, choose_frame, numerical_dissipation
from spindoctor_fx.solvers.ts import TimeStepping

TENSOR = WATER.replace(diffusivity=[[2e-3, 3e-4, 0], [3e-4, 1e-3, 0], [0, 0, 5e-4]])
[ENCODING] = encodings_of(protocol([3000], (2, 1, 0)))


def energy(operators, q, sign):
    """Return the co-moving form of exp(± i q·x) with itself, over the volume."""
    frame = Comoving(operators, np.eye(3))
    entries = operators.stiffness + frame.factors(q[:, None])[:, 0] @ np.array(frame.matrices())
    wave = frame.phase(-sign * q)
    return np.vdot(wave, operators.pattern.multiply(entries, wave)) / operators.volumes.sum()


@pytest.mark.parametrize("tissue", [WATER, TENSOR])
def test_the_comoving_form_annihilates_spins_at_rest(tissue):
    q, operators = ENCODING.q(11_000), box_operators(tissue)
    free = q @ operators.coefficients.tensors[0] @ q
    assert energy(operators, q, -1) == pytest.approx(4 * free, rel=1e-3)
    assert abs(rate := energy(operators, q, 1)) < 1e-3 * free
    # For a PGSE, ∫(q / q_max)⁴ dt = Δ - 3δ/5.
    assert numerical_dissipation(operators, ENCODING) == pytest.approx(7000 * rate.real, rel=1e-3)
    finer = box_operators(tissue, counts=(8, 4, 4))
    assert rate / energy(finer, q, 1) == pytest.approx(2**4, rel=0.05)


def test_both_frames_give_the_same_signal():
    operators = box_operators(TENSOR.replace(permeability=3e-5), (8, 3, 1), (12, 4, 1), membrane=2)
    means = []
    for frame in ("laboratory", "comoving"):
        integrator = TimeStepping(operators, settings(frame=frame))
        assert integrator.frame(ENCODING).comoving == (frame == "comoving")
        means += [echo.means for echo in integrator.solve([ENCODING])]
        integrator.destroy()
    assert 0.1 < means[0].real.min() < 0.8
    assert means[1] == pytest.approx(means[0], abs=1e-3)


def test_the_comoving_frame_is_for_long_domains_on_fine_meshes():
    [along] = encodings_of(protocol([3000], (1, 0, 0)))
    short, long, coarse = (
        box_operators(WATER, (length, 1, 1), (count, 1, 1))
        for length, count in ((10, 20), (400, 800), (400, 60))
    )
    chosen = [choose_frame(box, along, settings()).comoving for box in (short, long, coarse)]
    assert chosen == [False, True, False]
    with pytest.warns(sd.SimulationWarning, match="may lose more signal"):
        choose_frame(coarse, along, settings(frame="comoving"))
