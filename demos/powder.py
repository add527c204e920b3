"""Powder averages of thin axons: the 1/√b law, and what 12 or 60 directions make of it."""

import warnings

import numpy as np
from scipy.special import erf
from showing import say, show

import spindoctor_fx as sd

B = np.array([0, 500, 1000, 2000, 3000, 6000, 10_000])
DIFFUSIVITY = 2e-3


def simulate(directions: str | int = "powder") -> sd.Result:
    axon = sd.Layers(shape="cylinder", radii=0.5, height=1000)
    sequence = sd.PGSE(small_delta="20 ms", big_delta="30 ms")
    protocol = sd.Protocol(sequences=sequence, b=B, directions=directions)
    return sd.simulate(axon, sd.Tissue(diffusivity=DIFFUSIVITY), protocol)


def stick(b: np.ndarray) -> np.ndarray:
    """Return the powder average of an endless stick."""
    root = np.sqrt(np.maximum(b * DIFFUSIVITY, 1e-12))
    return np.sqrt(np.pi) / 2 * erf(root) / root


def main() -> None:
    show(powder := simulate(), "powder")
    say("b (s/mm²)    ", *(f"{b:7d}" for b in B))
    say("orientations ", *(f"{count:7d}" for count in powder.run["powder_orientations"]))
    say("powder       ", *(f"{value:7.4f}" for value in powder.attenuation.values))
    say("stick        ", *(f"{value:7.4f}" for value in stick(B)))
    for count in (12, 60):
        with warnings.catch_warnings(action="ignore", category=sd.SimulationWarning):
            shells = simulate(count).by_shell
        pairs = zip(shells.attenuation.values, shells.is_powder.values, strict=True)
        say(f"{count} directions ", *(f"{value:6.4f}{' ' if ok else '*'}" for value, ok in pairs))
    say("* too few directions for a powder average")
    say("The axon has ends, which keep its signal a little above that of the stick.")


if __name__ == "__main__":
    main()
