"""A fit of 10,000 voxels with three parameters and 100 measurements, once the model is built."""

import time

import numpy as np

import spindoctor_fx as sd
from benchmarks.defaults import clock
from benchmarks.harness import WATER, say

RANGES = {"scale": (0.5, 2), "permeability": (1e-6, 1e-4), "diffusivity": (1e-3, 3e-3)}
VOXELS, SNR = 10_000, 50


def model() -> sd.ReducedModel:
    sequences = [sd.PGSE(small_delta="5 ms", big_delta=f"{ms} ms") for ms in (8, 20, 40, 80)]
    protocol = sd.Protocol(sequences=sequences, b=np.linspace(0, 6000, 25), directions=[1, 0, 0])
    geometry = sd.Layers(shape="cylinder", radii=[3, 6], height=1)
    return sd.build_model(sd.Case(geometry=geometry, tissue=WATER, protocol=protocol), RANGES)


def main() -> None:
    built, random, unit = model(), np.random.default_rng(0), clock()
    truth = {name: np.exp(random.uniform(*np.log(ends), VOXELS)) for name, ends in RANGES.items()}
    clean = built.attenuation(truth).T
    real, imaginary = random.normal(size=(2, *clean.shape)) / SNR
    for name, data, sigma in (
        ("Gaussian", clean + real, None),
        ("Rician", np.hypot(clean + real, imaginary), 1 / SNR),
    ):
        start = time.process_time()
        found = sd.fit(built, data, rician_sigma=sigma)
        seconds = time.process_time() - start
        scores = abs(found.value - np.transpose([*truth.values()])) / found.standard_error
        sound = ~(found.undetermined | found.at_bound).values
        say(
            f"{name} noise: {seconds:.1f} s, {seconds / unit:.2f} clocks; {found.converged.mean():.2%} converged; "
            f"{sound.mean():.0%} of the values have no flag, and {np.mean(scores.values[sound] < 1.96):.1%} of those are within 1.96 standard errors"
        )
