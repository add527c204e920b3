"""Whole commands at default settings on real tissue, in clocks.

A clock is the time of the eigenmode baseline for 540 measurements on `03b_spindle4aACC`.
"""

import functools
import os
import statistics

import numpy as np

import spindoctor_fx as sd
from benchmarks import baselines
from benchmarks.ecs200 import default_solid
from benchmarks.harness import SHELLS, WATER, command, data_file, say
from benchmarks.periodic import thirty_spheres
from spindoctor_fx.geometry.files import read_mesh

REPEATS = int(os.environ.get("SPINDOCTOR_FX_REPEATS", "3"))
SPINDLE = "neurons/03b_spindle4aACC.msh"


@functools.cache
def clock() -> float:
    """Measure the seconds of one clock."""
    directions = np.random.default_rng(0).normal(size=(540, 3))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    vectors = baselines.gradients(np.repeat([1000, 2000, 3000], 180), directions)
    seconds = baselines.eigenmodes(read_mesh(data_file(SPINDLE)), vectors)[0]
    say(f"one clock is {seconds:.1f} s; times are medians of {REPEATS}")
    return seconds


def report(name: str, case: sd.Case, ranks: int) -> None:
    """Time the whole command, with meshing."""
    unit = clock()
    runs = [command(case, ranks, module="benchmarks.probe") for _ in range(REPEATS)]
    seconds, run = statistics.median(s for s, _ in runs), runs[0][1].run
    say(
        f"{name}, {ranks} rank(s): {seconds:.1f} s, {seconds / unit:.2f} clocks, "
        f"{run['gigabytes']:.1f} GB; {run['unknowns']:,} unknowns of degree {run['degree']}, "
        f"{run['method']}; {run['seconds']}"
    )


def main() -> None:
    mesh, tree = data_file(SPINDLE), data_file("swc/1-2-1.CNG.swc")
    neuron = sd.Case(geometry=sd.SWC(file=tree), tissue=WATER, protocol=SHELLS)
    report(mesh.name, neuron.replace(geometry=sd.MeshFile(file=mesh)), 1)
    report(tree.name, neuron, 1)
    report(tree.name, neuron, 2)
    report("30 periodic spheres", thirty_spheres(), 1)
    report("ECS200axons as a solid", default_solid()[0], 2)
