"""A dictionary of 1,000 points, a model over the same ranges, and the cost of derivatives."""

import time

import numpy as np

import spindoctor_fx as sd
from benchmarks.defaults import SPINDLE, clock
from benchmarks.harness import PGSE, WATER, data_file, say

RANGES = {
    "diffusivity.out": (5e-4, 2.5e-3),
    "diffusivity.ecs": (1e-3, 3e-3),
    "permeability": (1e-6, 1e-3),
}
SHELLS = sd.Protocol(sequences=PGSE, b=[1000, 2000, 3000], directions=10)
AXONS = sd.Case(
    geometry=sd.Cells(
        shape="cylinder",
        height=1,
        count=30,
        rmin=0.5,
        rmax=2.5,
        ecs="periodic",
        volume_fraction=0.6,
    ),
    tissue=sd.Tissue(diffusivity={"out": 1.5e-3, "ecs": 2e-3}, permeability=1e-5),
    protocol=SHELLS,
)


def timed(work, *arguments, **keywords):
    start = time.perf_counter()
    return work(*arguments, **keywords), time.perf_counter() - start


def dictionary() -> None:
    vary = {key: np.geomspace(*ends, 10) for key, ends in RANGES.items()}
    data, seconds = timed(sd.sweep, AXONS, vary)
    say(f"1,000 points of 30 periodic axons: {seconds:.0f} s, {seconds / clock():.2f} clocks")
    model, seconds = timed(sd.build_model, AXONS, RANGES)
    grid = dict(zip(vary, np.meshgrid(*vary.values(), indexing="ij"), strict=True))
    found, evaluating = timed(model.attenuation, grid)
    say(
        f"a model over those ranges: {seconds:.0f} s; 1,000 points from it: {1e3 * evaluating:.0f} ms"
    )
    for index in ((0, 9, 0), (9, 0, 9), (3, 6, 6)):
        run, seconds = timed(
            sd.sweep, AXONS, {key: [values[index]] for key, values in grid.items()}
        )
        errors = [
            abs(a[index] - run.attenuation.values).max() for a in (data.attenuation.values, found)
        ]
        adc = abs(data.compartment_adc.values[index] / run.compartment_adc.values - 1).max()
        say(
            f"  a run at {index} takes {seconds:.1f} s; sweep and model differ by {errors[0]:.0e} and {errors[1]:.0e}, a compartment's ADC by {adc:.1%}"
        )


def derivatives() -> None:
    cell = sd.Case(
        geometry=sd.Layers(shape="sphere", radii=[3, 5]),
        tissue=sd.Tissue(
            diffusivity=2e-3, permeability=1e-5, t2={"in": 50_000}, density={"in": 0.8}
        ),
        protocol=SHELLS,
    )
    neuron = sd.Case(
        geometry=sd.MeshFile(file=data_file(SPINDLE)),
        tissue=WATER,
        protocol=SHELLS.replace(directions=30),
    )
    jobs = {
        "30 periodic axons": (AXONS, [*RANGES, "t2.out", "density.ecs", "scale"]),
        "a cell with a nucleus": (
            cell,
            ["diffusivity.in", "diffusivity.out", "permeability", "t2.in", "density.in", "scale"],
        ),
        "a neuron": (neuron, ["diffusivity", "relaxivity", "scale"]),
    }
    sd.simulate(cell)  # The forms are then compiled.
    for name, (case, keys) in jobs.items():
        without = timed(sd.simulate, case)[1]
        both = timed(sd.simulate, case, output=sd.Output(derivatives=keys))[1]
        say(
            f"{name}: {without:.1f} s, and with {len(keys)} derivatives {both:.1f} s: {both / without:.2f} times"
        )


def main() -> None:
    dictionary()
    derivatives()
