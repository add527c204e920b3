"""A sweep against one run for each of its points, both within one process."""

import itertools
import time

import numpy as np

import spindoctor_fx as sd
from benchmarks.harness import PGSE, WATER, say

GEOMETRIES = {
    "30 myelinated axons": sd.Cells(
        shape="cylinder", count=30, rmin=1, rmax=3, height=20, inner_ratio=0.7, ecs="tight"
    ),
    "a cell with a nucleus": sd.Layers(shape="sphere", radii=[3, 5]),
}
VARY = {"diffusivity": [1e-3, 1.5e-3, 2e-3], "permeability": [1e-6, 1e-5, 1e-4]}


def main() -> None:
    protocol = sd.Protocol(sequences=PGSE, b=[0, 100, 300, 1000, 3000], directions=[1, 1, 0])
    for name, geometry in GEOMETRIES.items():
        case = sd.Case(
            geometry=geometry, tissue=WATER.replace(permeability=1e-5), protocol=protocol
        )
        sd.simulate(case)
        start = time.perf_counter()
        swept = sd.sweep(case, VARY).attenuation.values
        middle = time.perf_counter()
        tissues = (
            sd.Tissue(diffusivity=d, permeability=k) for d, k in itertools.product(*VARY.values())
        )
        runs = [sd.simulate(case, tissue) for tissue in tissues]
        single = [run.attenuation.values for run in runs]
        shared = sum(run.run["seconds"][phase] for run in runs for phase in ("mesh", "assemble"))
        together, apart = middle - start, time.perf_counter() - middle
        difference = np.abs(swept.ravel() - np.ravel(single)).max()
        say(
            f"{name}: sweep {together:.1f} s, single runs {apart:.1f} s, {shared:.1f} s of it meshing and assembling"
        )
        say(f"  ratio {apart / together:.1f}; difference {difference:.0e}")
