"""The steps of the co-moving frame, against quadrature and a general integrator."""

from itertools import pairwise
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.integrate import quad, solve_ivp
from scipy.interpolate import BarycentricInterpolator

import spindoctor_fx as sd
from spindoctor_fx.physics.acquisition.protocol import acquisition_of
from spindoctor_fx.solvers.frame import Comoving
from spindoctor_fx.solvers.modal.collocation import exponential_weights, gauss
from spindoctor_fx.solvers.modal.comoving import ComovingSystem

SIGMA = 2e-3


@pytest.mark.parametrize("count", [3, 10])
def test_the_weights_integrate_a_polynomial_at_any_rate(count):
    rates, step = np.array([0, 1e-9, 0.3, 8, 24.9, 25.1, 400, 1e12]), 2.0
    times, values = step * gauss(count)[0], np.random.default_rng(0).normal(size=count)
    polynomial = BarycentricInterpolator(times, values)
    found = exponential_weights(rates, step, count)[1] @ values
    for rate, row in zip(rates, found, strict=True):
        for time, value in zip([*times, step], row, strict=True):
            reach = min(time, 40 / max(rate, 1e-9))
            exact = quad(lambda u, r=rate, t=time: np.exp(-r * u) * polynomial(t - u), 0, reach)[0]
            assert value == pytest.approx(exact, abs=1e-11 * reach)


def slab(width, modes=24):
    """Return the co-moving equations between two walls, in cosines."""
    points, weights = gauss(80)
    k = np.pi * np.arange(modes)[:, None]
    norms = np.sqrt(2 - (k == 0))
    values, slopes = norms * np.cos(k * points), -norms * k / width * np.sin(k * points)
    drift = SIGMA * (values * weights) @ slopes.T
    coefficients = SimpleNamespace(fastest=SIGMA, isotropic=True)
    axes, start = np.eye(3)[:, :1], np.eye(modes)[0]
    return ComovingSystem(
        SIGMA * (k[:, 0] / width) ** 2,
        axes,
        np.array([drift - drift.T, SIGMA * np.eye(modes)]),
        start,
        start[None],
        frame=Comoving(SimpleNamespace(coefficients=coefficients), axes),
    )


@pytest.mark.parametrize(
    ("width", "sequence", "b"),
    [
        (10, sd.PGSE(small_delta=10_000, big_delta=30_000), 10_000),
        (0.8, sd.PGSE(small_delta=2000, big_delta=200_000), 1000),
        (0.8, sd.PGSE(small_delta=2000, big_delta=200_000, ramp=300), 1000),
        (4, sd.CosOGSE(small_delta=10_000, big_delta=14_000, periods=2), 500),
    ],
    ids=["strong", "brief transients", "ramps", "oscillating"],
)
def test_the_steps_meet_their_tolerance(width, sequence, b):
    protocol = sd.Protocol(sequences=sequence, b=[b], directions=[1, 0, 0])
    encoding, system = acquisition_of(protocol).measurements[0].encoding, slab(width)
    (drift, mass), knots, size = system.moments, encoding.profile.knots, len(system.rates)

    def matrix(time, _=None):
        q = encoding.q(time)[0]
        own = np.diag(system.rates) + q**2 * mass
        return -np.block([[own, -q * drift], [q * drift, own]])

    state = np.eye(2 * size)[0]
    for span in pairwise(knots):
        slope = lambda time, state: matrix(time) @ state  # noqa: E731
        state = solve_ivp(slope, span, state, "LSODA", jac=matrix, rtol=1e-11, atol=1e-13).y[:, -1]
    for tolerance in (1e-4, 1e-6, 1e-8):
        found = system.solve([encoding], knots[-1:], False, np.array([tolerance]))[0].item()
        assert abs(found - state[0] - 1j * state[size]) < tolerance
