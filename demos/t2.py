"""Without exchange, T2 relaxation cancels compartment by compartment."""

import numpy as np
from myelin import axons
from showing import say, show

import spindoctor_fx as sd


def simulate(count: int = 5) -> tuple[sd.Result, float]:
    """The result with relaxation, and how far it is from the one without, once that is undone."""
    sequence = sd.PGSE(small_delta="10 ms", big_delta="13 ms")
    protocol = sd.Protocol(sequences=sequence, b=[0, 100, 1000, 3000, 10000], directions=[1, 1, 1])
    tissue = sd.Tissue(diffusivity=2e-3)
    plain = sd.simulate(axons(count), tissue, protocol)
    tissue = tissue.replace(t2={"in": "50 ms", "out": "20 ms", "ecs": "100 ms"})
    relaxed = sd.simulate(axons(count), tissue, protocol)
    cancelled = (relaxed.compartment_signal * np.exp(23_000 / relaxed.dataset.t2)).sum(
        "compartment"
    )
    return relaxed, float(abs(cancelled - plain.signal).max() / plain.volume.sum())


def main() -> None:
    result, difference = simulate()
    show(result, "t2")
    say(f"with T2 cancelled, the signals differ by {difference:.1e} of the initial magnetization")


if __name__ == "__main__":
    main()
