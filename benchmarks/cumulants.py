"""The errors of the ADC and the kurtosis at b = 0, on random layers with few, high b-values."""

import time

import numpy as np

import spindoctor_fx as sd
from benchmarks.accuracy import random_layers, report
from benchmarks.harness import say
from tests.reference import radial


def exact_cumulants(case: sd.Case, direction: np.ndarray, adc: float) -> tuple[float, float]:
    """Return the ADC and the kurtosis by the spectral solver, given about what the ADC is."""
    sequence, layers = case.protocol.sequences[0], case.geometry
    pieces = radial.pgse(sequence.small_delta, sequence.big_delta)
    tables = {key: getattr(case.tissue, key) for key in ("diffusivity", "density", "t2")}
    physics = {key: np.array(list(table.values())) for key, table in tables.items()}
    physics |= {"permeability": case.tissue.permeability, "height": layers.height}
    b = min(0.15 / adc, 0.5 / np.sqrt(adc * physics["diffusivity"].max())) * np.arange(6) / 5
    signals = radial.signal(layers.shape, layers.radii, pieces, b, direction, **physics).real.sum(1)
    terms = np.polynomial.polynomial.polyfit(b / b[-1], np.log(signals), 5) / b[-1] ** np.arange(6)
    return -terms[1], 6 * terms[2] / terms[1] ** 2


def main() -> None:
    adcs, kurtoses, seconds, missing = {}, {}, {}, 0
    for seed in (seed for seed in range(60) if seed % 4 < 3):  # The reference is slow for OGSE.
        case = random_layers(seed)[0]
        directions = case.protocol.directions
        if seed % 2 and not case.tissue.permeability:
            directions = [
                *directions,
                [1, 0, 0.05],
                *np.random.default_rng(seed).normal(size=(28, 3)),
            ]
        case = case.replace(
            protocol=case.protocol.replace(b=case.protocol.b[1], directions=directions)
        )
        start, result = time.perf_counter(), sd.simulate(case)
        seconds[seed] = time.perf_counter() - start
        errors = []
        for index in sorted({0, len(directions) // 30, len(directions) - 1}):
            found = [array.values[0, index] for array in (result.adc, result.kurtosis)]
            adc, kurtosis = exact_cumulants(case, np.array(directions[index]), found[0])
            errors.append([100 * abs(found[0] / adc - 1), np.nan_to_num(abs(found[1] - kurtosis))])
            missing += np.isnan(found[1])
        adcs[seed], kurtoses[seed] = np.max(errors, axis=0) * [1, 1 / 0.02]
    report("error of the ADC in %", adcs)
    report("error of the kurtosis over 0.02", kurtoses)
    report("seconds", seconds)
    say(f"{missing} kurtoses are left empty, for a signal that hardly decays")
