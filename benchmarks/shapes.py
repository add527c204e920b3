"""Surfaces and morphologies: the time to mesh them, their volumes, and their errors."""

import os
import resource
import tempfile
import time
from pathlib import Path

import numpy as np

import spindoctor_fx as sd
from benchmarks.harness import PGSE, WATER, say
from spindoctor_fx.geometry.base import shape_of
from spindoctor_fx.geometry.mesh.simplex import cell_volumes
from spindoctor_fx.geometry.sizing import Fineness
from tests.reference.shapes import morphology_volume, random_tree

PROTOCOL = sd.Protocol(sequences=PGSE, b=[1000, 3000], directions=[1, 1, 0])


def real_shapes(data: Path) -> None:
    for file in [*sorted(data.glob("neurons/*.stl")), *sorted(data.glob("swc/*.swc"))]:
        tree = file.suffix == ".swc"
        result = sd.simulate((sd.SWC if tree else sd.MeshFile)(file=file), WATER, PROTOCOL)
        run, volume = result.run, result.volume.item()
        off = f" ({volume / morphology_volume(np.loadtxt(file), 2000) - 1:+.2%})" if tree else ""
        say(f"{file.name}: {volume:.1f} um^3{off}; {run['nodes']:,} nodes, degree {run['degree']}")
        say(f"  {run['unknowns']:,} unknowns; {run['seconds']}; {result.attenuation.values}")
    most = max(
        resource.getrusage(who).ru_maxrss
        for who in (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN)
    )
    say(f"most memory: {most * 1024 / 1e9:.1f} GB")


def random_trees(count: int) -> None:
    errors, seconds, failures = [], [], 0
    with tempfile.TemporaryDirectory() as folder:
        for seed in range(count):
            np.savetxt(file := Path(folder, "tree.swc"), rows := random_tree(seed), "%.10g")
            start = time.perf_counter()
            try:
                mesh = shape_of(sd.SWC(file=file)).read(Fineness(1e-3, 0.3 + seed % 2))
            except sd.SimulationError as error:
                failures += 1
                say(f"seed {seed}: {error}")
                continue
            seconds.append(time.perf_counter() - start)
            exact = [morphology_volume(rows, joints=joints) for joints in (True, False)]
            errors.append(cell_volumes(mesh).sum() / np.array(exact) - 1)
    say(f"{count} random trees, {failures} failures")
    for name, off in zip(("with", "without"), np.transpose(errors), strict=True):
        spread = f"{off.min():+.2%} to {off.max():+.2%}, {np.sum(abs(off) > 0.02)} beyond 2%"
        say(f"against cones {name} balls at the joints: median {np.median(off):+.2%}, {spread}")
    say(f"seconds: median {np.median(seconds):.1f}, worst {max(seconds):.1f}")


def main() -> None:
    if data := os.environ.get("SPINDOCTOR_FX_DATA"):
        real_shapes(Path(data))
    random_trees(100)
