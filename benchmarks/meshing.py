"""Mesh many random packings, and report every one that fails or has a wrong volume."""

import time

import numpy as np

import spindoctor_fx as sd
from spindoctor_fx.geometry.base import shape_of
from spindoctor_fx.geometry.mesh.simplex import distortion
from spindoctor_fx.geometry.mesh.summary import summarise
from spindoctor_fx.geometry.sizing import Sizing


def random_cells(seed: int) -> sd.Cells:
    """Any shape, wrap and scale, with touching cells and thin layers among them."""
    random = np.random.default_rng(seed)
    cylinders, rmin = random.random() < 0.6, 10 ** random.uniform(-0.7, 1)
    dmin = random.choice([0, 0.02, 0.1, 0.3, 1.5])
    ecs = str(random.choice(["none", "box", "convex_hull", "tight", "tight"]))
    bent = random.random() < 0.3
    return sd.Cells(
        shape="cylinder" if cylinders else "sphere",
        height=rmin * random.uniform(1, 6) if cylinders else None,
        count=random.integers(1, 30 if cylinders and not bent else 7),
        rmin=rmin,
        rmax=rmin * random.choice([1, 1.3, 2.5, 5]),
        dmin=dmin,
        dmax=dmin + random.choice([0, 0.1, 1]),
        seed=seed,
        inner_ratio=random.choice([0, 0, 0.2, 0.6, 0.9]),
        ecs=ecs,
        ecs_gap=random.choice([0 if ecs == "box" else 0.05, 0.1, 0.3, 1]),
        only="ecs" if ecs != "none" and random.random() < 0.2 else None,
        bend=bent * random.uniform(0, 0.05) / rmin,
        twist=bent * random.uniform(0, 0.1) / rmin,
    )


def exact_volumes(cells: sd.Cells) -> dict[int, float]:
    """Of the compartments that have a formula."""
    layout = shape_of(cells).layout
    radii, power = layout.packing.radii, layout.packing.dimension
    whole = np.pi * radii**power * (cells.height or 4 / 3)
    volumes = dict(zip(layout.inner, whole * layout.ratio**power, strict=True))
    volumes |= dict(zip(layout.outer, whole * (1 - layout.ratio**power), strict=True))
    if cells.ecs == "box":
        volumes[layout.ecs] = np.ptp(layout.box, axis=0).prod() * (cells.height or 1) - whole.sum()
    return {number: volume for number, volume in volumes.items() if number}


def volume_error(cells: sd.Cells) -> float:
    """The worst relative error of a volume, on a mesh as coarse as the default accuracy allows."""
    size = 4 * shape_of(cells).typical_radius()
    mesh = shape_of(cells).solid(Sizing(size, size, 0.5))
    assert distortion(mesh, signed=True).min() > 0
    found = dict(zip(sorted(mesh.labels), summarise(mesh).volumes, strict=True))
    return max(
        (abs(found[n] / volume - 1) for n, volume in exact_volumes(cells).items()), default=0
    )


def main(count: int = 200) -> None:
    errors, seconds, failures = [], [], 0
    for seed in range(count):
        cells, start = random_cells(seed), time.perf_counter()
        try:
            errors.append(volume_error(cells))
            assert errors[-1] < 2e-3, f"a volume is off by {errors[-1]:.1e}"
        except Exception as error:
            failures += 1
            print(f"{error!r} for {cells}", flush=True)
        seconds.append(time.perf_counter() - start)
    print(f"{count} packings, {failures} failures")
    print(f"volume error: median {np.median(errors):.1e}, worst {max(errors):.1e}")
    print(f"seconds: median {np.median(seconds):.2f}, worst {max(seconds):.1f}")
