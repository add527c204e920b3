"""Random periodic packings: whether they mesh, and their error over `solver.accuracy`."""

import time

import numpy as np

import spindoctor_fx as sd
from benchmarks.accuracy import distance, relative, report
from benchmarks.harness import say
from spindoctor_fx.geometry.base import shape_of
from spindoctor_fx.geometry.mesh.summary import summarise
from spindoctor_fx.geometry.sizing import Sizing


def thirty_spheres() -> sd.Case:
    """Return permeable spheres that fill half of a period, and three shells of 20 directions."""
    return sd.Case(
        geometry=sd.Cells(
            shape="sphere", ecs="periodic", count=30, rmin=3, rmax=6, volume_fraction=0.5
        ),
        tissue=sd.Tissue(diffusivity=2e-3, permeability=2e-5),
        protocol=sd.Protocol(
            sequences=sd.PGSE(small_delta=10_000, big_delta=30_000),
            b=[1000, 2000, 3000],
            directions=20,
        ),
    )


def random_cells(seed: int, spheres: bool, most: int) -> sd.Cells:
    """Sparse to nearly jammed, with radii that are equal, in a range, or gamma-distributed."""
    random = np.random.default_rng(seed)
    radius, dmin = random.choice([0.4, 1.5, 4]), random.choice([0.01, 0.05, 0.2])
    sizes = {"rmin": radius, "rmax": radius * random.choice([1, 1.5, 3])}
    if seed % 3 == 0:
        sizes = {"gamma_shape": (k := random.uniform(3, 20)), "gamma_scale": radius / k}
    densest = (0.56 if spheres else 0.76) / (1 + dmin / 2) ** (2 + spheres)
    return sd.Cells(
        **{"shape": "sphere"} if spheres else {"shape": "cylinder", "height": 3},
        **sizes,
        ecs="periodic",
        count=random.integers(1 + most // 10, most + 1),
        volume_fraction=densest * random.choice([0.2, 0.7, 1]),
        dmin=dmin,
        inner_ratio=random.choice([0, 0, 0.7]),
        seed=seed,
    )


def mesh_many(spheres: bool, count: int, most: int) -> None:
    errors, seconds, refused, failures = [], [], 0, 0
    for seed in range(count):
        cells, start = random_cells(seed, spheres, most), time.perf_counter()
        try:
            size = 4 * shape_of(cells).typical_radius()
            mesh = (shape_of(cells).solid if spheres else shape_of(cells).section)(
                Sizing(size, size, 0.5)
            )
        except sd.InputError:
            refused += 1
            continue
        except sd.SimulationError as error:
            failures += 1
            say(f"{error} for {cells}")
            continue
        seconds.append((time.perf_counter() - start) / cells.count)
        errors.append(abs(summarise(mesh).volumes.sum() / shape_of(cells).period().prod() - 1))
    say(f"{count} packings of {cells.shape}s: {refused} do not fit, {failures} fail")
    say(f"  volume error {max(errors):.0e}; {np.median(seconds):.3f} s for each cell")


def errors(spheres: bool, count: int, most: int, finer: float) -> None:
    ratios = {}
    for seed in range(count):
        random, cells = np.random.default_rng(seed + 1000), random_cells(seed, spheres, most)
        sequence = sd.PGSE(
            small_delta=random.choice([2000, 10_000]), big_delta=random.choice([12_000, 60_000])
        )
        b = [1500] if spheres else [200, 2000, 10_000]
        case = sd.Case(
            geometry=cells.replace(inner_ratio=0) if spheres else cells,
            tissue=sd.Tissue(diffusivity=2e-3, permeability=random.choice([0, 2e-5])),
            protocol=sd.Protocol(sequences=sequence, b=b, directions=[4, 2, 1]),
        )
        try:
            fine = sd.simulate(case, solver=sd.Solver(accuracy=finer))
        except sd.InputError:
            continue
        ratios[seed] = distance(relative(sd.simulate(case)), relative(fine)) / 1e-3
    report(f"periodic {cells.shape}s against an accuracy of {finer:g}", ratios)


def main() -> None:
    mesh_many(False, 100, 80)
    mesh_many(True, 40, 16)
    errors(False, 24, 6, 1e-4)
    errors(True, 12, 4, 2e-4)
