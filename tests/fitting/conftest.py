"""One small model, which the tests of fits share."""

import warnings

import pytest

import spindoctor_fx as sd


@pytest.fixture(scope="session")
def axon():
    sequences = [sd.PGSE(small_delta="4 ms", big_delta=f"{ms} ms") for ms in (6, 50)]
    return sd.Case(
        geometry=sd.Layers(shape="cylinder", radii=[3, 6], height=1),
        tissue=sd.Tissue(diffusivity=1.5e-3, permeability=2e-5),
        protocol=sd.Protocol(
            sequences=sequences, b=[0, 200, 500, 900, 1400, 2000, 2600, 3200], directions=[1, 0, 0]
        ),
    )


@pytest.fixture(scope="session")
def axon_model(axon):
    ranges = {"scale": (0.75, 1.45), "permeability": (5e-6, 1e-4), "diffusivity": (1e-3, 2.5e-3)}
    with warnings.catch_warnings(action="ignore"):
        return sd.build_model(axon, ranges)
