"""Which two diffusion times best give a cell's size and permeability? The Cramér-Rao bound says."""

import itertools

import numpy as np
from showing import say

import spindoctor_fx as sd

TIMES = [6, 12, 25, 50, 100, 200]  # Δ, in ms.
B = [0, 500, 1000, 2000, 3000]
RANGES = {"scale": (0.8, 1.25), "permeability": (5e-6, 5e-5), "diffusivity": (1.5e-3, 2.5e-3)}
POINT = {"scale": 1, "permeability": 1e-5, "diffusivity": 2e-3}
SNR, T2 = 200, 80  # The ratio for an echo at once, and the ms in which it falls by e.


def case(times: list[int]) -> sd.Case:
    sequences = [sd.PGSE(small_delta="4 ms", big_delta=f"{ms} ms") for ms in times]
    return sd.Case(
        geometry=sd.Layers(shape="cylinder", radii=[4, 7], height=1),
        tissue=sd.Tissue(diffusivity=2e-3, permeability=1e-5),
        protocol=sd.Protocol(sequences=sequences, b=B, directions=[1, 0, 0]),
    )


def bounds(
    model: sd.ReducedModel, point: dict, snr: float | np.ndarray, rows: object
) -> np.ndarray:
    """The least standard deviation of each parameter from some rows, under Gaussian noise.

    Each sequence's signal at b = 0 is unknown too, as it is in a fit.
    """
    attenuation = model.attenuation(point)[rows]
    sequences = np.repeat(np.eye(len(attenuation) // len(B)), len(B), axis=0)
    values = np.array([point[name] for name in model.ranges])
    slopes = np.hstack([model.jacobian(point)[rows] * values, sequences * attenuation[:, None]])
    slopes *= np.reshape(snr, (-1, 1))
    return values * np.sqrt(np.diag(np.linalg.inv(slopes.T @ slopes)))[: len(values)]


if __name__ == "__main__":
    model, big_delta = sd.build_model(case(TIMES), RANGES), np.repeat(TIMES, len(B))
    table = {}
    for pair in itertools.combinations(TIMES, 2):
        rows = np.isin(big_delta, pair)
        snr = SNR * np.exp(-(big_delta[rows] + 4) / T2)
        table[pair] = bounds(model, POINT, snr, rows) / list(POINT.values())
    say(f"{'Δ (ms)':>10}", *(f"{name:>13}" for name in POINT))
    for pair, errors in table.items():
        say(f"{pair!s:>10}", *(f"{error:13.1%}" for error in errors))
    for index, name in enumerate(POINT):
        say(f"best for {name}: Δ =", min(table, key=lambda pair: table[pair][index]), "ms")
