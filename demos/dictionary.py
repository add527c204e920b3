"""A dictionary of signals at Sobol samples, against which noisy signals are matched."""

import numpy as np
import xarray as xr
from showing import say

import spindoctor_fx as sd

CASE = sd.Case(
    geometry=sd.Cells(
        shape="cylinder", count=5, rmin=2, rmax=4, height=2, ecs="periodic", volume_fraction=0.6
    ),
    tissue=sd.Tissue(diffusivity="2 um^2/ms"),
    protocol=sd.Protocol(
        sequences=[sd.PGSE(small_delta="3 ms", big_delta=f"{ms} ms") for ms in (5, 20, 60)],
        b=[300, 1000, 2000, 4000],
        directions=[1, 0, 0],
    ),
)
RANGES = {"scale": (0.5, 2, "log"), "permeability": (1e-6, 1e-4, "log")}
TRUTH = {"scale": 1.3, "permeability": 2e-5}


def build(case: sd.Case, ranges: dict, samples: int) -> xr.Dataset:
    """The dictionary. Its entries share one mesh, and are interpolated from far fewer solves."""
    return sd.sweep(case, ranges, samples=samples, folder="out/dictionary", force=True)


def measure(case: sd.Case, truth: dict, snr: float, copies: int) -> np.ndarray:
    """Attenuations by (copy, measurement) with Rician noise, from a run of their own."""
    geometry = case.geometry.replace(scale=truth["scale"])
    tissue = case.tissue.replace(permeability=truth.get("permeability", 0))
    clean = sd.simulate(case.replace(geometry=geometry, tissue=tissue)).attenuation.values
    real, imaginary = np.random.default_rng(0).normal(0, 1 / snr, (2, copies, len(clean)))
    return np.hypot(clean + real, imaginary)


def match(dictionary: xr.Dataset, signals: np.ndarray) -> xr.Dataset:
    """The entry that is nearest to each signal, by least squares."""
    entries = dictionary.attenuation.values
    misfits = (entries**2).sum(axis=1) - 2 * signals @ entries.T
    return dictionary.isel(point=misfits.argmin(axis=1))


if __name__ == "__main__":
    dictionary = build(CASE, RANGES, 4096)
    found = match(dictionary, measure(CASE, TRUTH, snr=100, copies=200))
    for name, value in TRUTH.items():
        low, middle, high = np.percentile(found[name], [16, 50, 84])
        say(f"{name} is {value:g}; matches give {middle:.3g}, and 68% are {low:.3g} to {high:.3g}")
    say(f"see {sd.plot.report(dictionary, 'out/dictionary')}")
