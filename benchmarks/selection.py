"""Whether `auto` picks a method that is nearly the best."""

import numpy as np

import spindoctor_fx as sd
from benchmarks.harness import PAPER_B, PGSE, WATER, say

CYLINDERS = {"shape": "cylinder", "height": 10, "rmin": 2, "rmax": 4, "ecs": "tight"}
GEOMETRIES = {
    "three layers": (sd.Layers(shape="cylinder", radii=[2.5, 5, 10], height=1), 1e-5),
    "sphere": (sd.Layers(shape="sphere", radii=[3, 5]), 1e-5),
    "8 myelinated axons": (sd.Cells(count=8, inner_ratio=0.6, **CYLINDERS), 0),
    "60 permeable axons": (sd.Cells(count=60, **CYLINDERS), 1e-5),
    "bent axon": (sd.Layers(shape="cylinder", radii=[1.5], height=40, bend=0.02), 0),
}
OGSE = sd.CosOGSE(small_delta=14_000, big_delta=14_000, periods=2)
PROTOCOLS = {
    "PGSE, 1": sd.Protocol(sequences=PGSE, b=1000, directions=[1, 1, 1]),
    "PGSE, 7": sd.Protocol(sequences=PGSE, b=PAPER_B, directions=[1, 1, 0]),
    "PGSE, 60": sd.Protocol(sequences=PGSE, b=[1000, 3000], directions=30),
    "OGSE, 1": sd.Protocol(sequences=OGSE, b=1000, directions=[1, 0, 0]),
    "OGSE, 6": sd.Protocol(sequences=OGSE, b=500, directions=6),
}


def _seconds(case: sd.Case, method: str) -> tuple[float, str]:
    try:
        run = sd.simulate(case, solver=sd.Solver(method=method)).run
    except (sd.InputError, sd.SimulationError):
        return np.inf, method
    return run["seconds"]["solve"], run["method"]


def main() -> None:
    worst = 0.0
    for name, (geometry, kappa) in GEOMETRIES.items():
        for kind, protocol in PROTOCOLS.items():
            case = sd.Case(
                geometry=geometry, tissue=WATER.replace(permeability=kappa), protocol=protocol
            )
            _seconds(
                case.replace(protocol=protocol.replace(directions=1)), "auto"
            )  # Compile forms.
            # Time stepping is many times slower than the Krylov method on a whole protocol.
            methods = ["krylov", "modal"] + ["ts"] * (kind not in ("PGSE, 7", "PGSE, 60"))
            times = {method: _seconds(case, method)[0] for method in methods}
            seconds, chosen = _seconds(case, "auto")
            worst = max(worst, ratio := seconds / min(times.values()))
            listed = ", ".join(f"{method} {time:.2f}" for method, time in times.items())
            say(
                f"{name}; {kind}: {listed}; auto {seconds:.2f} s ({chosen}), {ratio:.1f} times the best"
            )
    say(f"worst: {worst:.1f} times the best")
