"""A leaky axon in its sheath, with tensors and a relaxing wall, by three ways of solving it."""

import numpy as np
from showing import say, show

import spindoctor_fx as sd

AXON = sd.Layers(shape="cylinder", radii=[3, 6], height=10)
TISSUE = sd.Tissue(
    diffusivity={"in": np.diag([1e-3, 1e-3, 2e-3]), "out": np.diag([1.5e-3, 1.5e-3, 2e-3])},
    density={"out": 0.5},
    permeability="20 um/s",
    exchange="equilibrium",
    relaxivity="10 um/s",
)
PROTOCOL = sd.Protocol(
    sequences=sd.PGSE(small_delta="5 ms", big_delta="30 ms"),
    b=[0, 100, 300, 1000, 3000, 6000],
    directions=[1, 0, 1],
)


def simulate() -> tuple[sd.Result, sd.Result]:
    """Finite elements with the Kärger model; and the analytical series."""
    both, series = sd.Solver(models=["btpde", "karger"]), sd.Solver(method="analytical")
    return tuple(sd.simulate(AXON, TISSUE, PROTOCOL, solver=solver) for solver in (both, series))


if __name__ == "__main__":
    result, exact = simulate()
    show(result, "exchange")
    for name, model in (("finite elements", result), ("the Kärger model", result.karger)):
        say(f"error of {name}: {abs(model.attenuation - exact.attenuation).max().item():.1e}")
