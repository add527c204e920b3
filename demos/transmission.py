"""Spins leak from a sphere, and random walkers with the paper's P_EX leak as fast."""

import numpy as np
from showing import say, show

import spindoctor_fx as sd

RADIUS, SIGMA, KAPPA, ECHO = 5, 2e-3, 1e-5, 23_000


def simulate(b: tuple[float, ...] = (0, 100, 500, 1000, 2000, 3000, 6000, 10000)) -> sd.Result:
    spheres = sd.Layers(shape="sphere", radii=[RADIUS, 15])
    tissue = sd.Tissue(diffusivity=SIGMA, density={"in": 1, "out": 0}, permeability=KAPPA)
    sequence = sd.PGSE(small_delta="10 ms", big_delta="13 ms")
    return sd.simulate(spheres, tissue, sd.Protocol(sequences=sequence, b=b, directions=[1, 1, 0]))


def walk(spins: int = 20_000, steps: int = 1600) -> tuple[float, float]:
    """The probability of crossing at each hit, and the part of the spins inside at the echo."""
    length = np.sqrt(6 * SIGMA * ECHO / steps)
    probability = 2 / 3 * KAPPA / SIGMA * length
    random = np.random.default_rng(0)

    def directions() -> np.ndarray:
        vectors = random.normal(size=(spins, 3))
        return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)

    x = directions() * RADIUS * random.random((spins, 1)) ** (1 / 3)
    for _ in range(steps):
        moved = x + length * directions()
        hit = (np.linalg.norm(moved, axis=1) < RADIUS) != (np.linalg.norm(x, axis=1) < RADIUS)
        x = np.where((hit & (random.random(spins) > probability))[:, None], x, moved)
    return probability, float(np.mean(np.linalg.norm(x, axis=1) < RADIUS))


def inside(result: sd.Result) -> float:
    return (result.compartment_signal[0, 0] / result.signal[0]).item().real


def main() -> None:
    result = simulate()
    show(result, "transmission")
    probability, part = walk()
    say(f"left inside: {inside(result):.3f}; of walkers with P_EX {probability:.1e}: {part:.3f}")


if __name__ == "__main__":
    main()
