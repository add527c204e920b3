"""Whole commands at default settings on real tissue, in clocks.

A clock is the time of the eigenmode baseline for 540 measurements on `03b_spindle4aACC`.
"""

import os
import statistics

import numpy as np

import spindoctor_fx as sd
from benchmarks import baselines
from benchmarks.ecs200 import default_solid
from benchmarks.harness import SHELLS, WATER, command, data_file, say
from benchmarks.periodic import thirty_spheres
from spindoctor_fx.geometry.files import read_mesh


def main() -> None:
    repeats = int(os.environ.get("SPINDOCTOR_FX_REPEATS", "3"))
    mesh, tree = data_file("neurons/03b_spindle4aACC.msh"), data_file("swc/1-2-1.CNG.swc")
    directions = np.random.default_rng(0).normal(size=(540, 3))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    vectors = baselines.gradients(np.repeat([1000, 2000, 3000], 180), directions)
    clock = baselines.eigenmodes(read_mesh(mesh), vectors)[0]
    say(f"one clock is {clock:.1f} s; times are medians of {repeats}")
    neuron = sd.Case(geometry=sd.SWC(file=tree), tissue=WATER, protocol=SHELLS)
    jobs = [
        (mesh.name, neuron.replace(geometry=sd.MeshFile(file=mesh)), 1),
        (tree.name, neuron, 1),
        (tree.name, neuron, 2),
        ("30 periodic spheres", thirty_spheres(), 1),
        ("ECS200axons as a solid", default_solid()[0], 2),
    ]
    for name, case, ranks in jobs:
        runs = [command(case, ranks, module="benchmarks.probe") for _ in range(repeats)]
        seconds, run = statistics.median(s for s, _ in runs), runs[0][1].run
        say(
            f"{name}, {ranks} rank(s): {seconds:.1f} s, {seconds / clock:.2f} clocks, "
            f"{run['gigabytes']:.1f} GB; {run['unknowns']:,} unknowns of degree {run['degree']}, "
            f"{run['method']}; {run['seconds']}"
        )
