"""The true error over `solver.accuracy` on imported meshes that are coarse, thin or stretched."""

import itertools
import tempfile
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

import spindoctor_fx as sd
from benchmarks.accuracy import report
from benchmarks.harness import say
from spindoctor_fx.geometry.files import write_mesh
from spindoctor_fx.geometry.mesh.tagged import TaggedMesh
from tests.reference import radial


def voxel_mesh(tags: np.ndarray, planes: list[np.ndarray]) -> TaggedMesh:
    """Cut each brick between the planes into six tetrahedra, unless its tag is 0."""
    points = np.stack(np.meshgrid(*planes, indexing="ij"), axis=-1).reshape(-1, 3)
    steps = np.array([len(planes[1]) * len(planes[2]), len(planes[2]), 1])
    walks = np.array([np.cumsum([0, *order]) for order in itertools.permutations(steps)])
    cells = ((np.argwhere(tags) @ steps)[:, None, None] + walks).reshape(-1, 4)
    labels = {int(tag): "region" for tag in np.unique(tags)}
    return TaggedMesh.compact(points.astype(float), cells, np.repeat(tags[tags > 0], 6), labels)


def saved(mesh: TaggedMesh, folder: Path) -> sd.MeshFile:
    write_mesh(mesh, folder / "mesh.vtu")
    return sd.MeshFile(file=folder / "mesh.vtu")


def _between(random: np.random.Generator, low: float, high: float, count: int | None = None):
    return np.exp(random.uniform(np.log(low), np.log(high), count))


def random_box(seed: int, folder: Path) -> tuple[sd.Case, np.ndarray, float]:
    """Return a turned box of few elements, its exact attenuations, and its exact ADC."""
    random = np.random.default_rng(seed)
    sides, counts = _between(random, 0.5, 40, 3), random.choice([1, 1, 1, 2, 3, 8], 3)
    planes = [np.linspace(0, side, count + 1) for side, count in zip(sides, counts, strict=True)]
    mesh, turn = voxel_mesh(np.ones(counts, int), planes), Rotation.random(rng=random).as_matrix()
    small = _between(random, 500, 30_000)
    timing = {"small_delta": small, "big_delta": small + _between(random, 1000, 60_000)}
    sequence, pieces = sd.PGSE(**timing), radial.pgse(*timing.values())
    if seed % 8 == 7:
        sequence, pieces = sd.CosOGSE(**timing, periods=1), radial.ogse(*timing.values(), 1, "cos")
    most = _between(random, 500, 2000 if seed % 8 == 7 else 6000)
    b, sigma = [most / 3, most], _between(random, 7e-4, 3e-3)
    direction = random.normal(size=3) if seed % 2 else np.eye(3)[sides.argsort()[seed // 2 % 3]]
    case = sd.Case(
        geometry=saved(replace(mesh, points=mesh.points @ turn.T), folder),
        tissue=sd.Tissue(diffusivity=sigma, t2=random.choice([np.inf, timing["big_delta"] / 4])),
        protocol=sd.Protocol(sequences=sequence, b=b, directions=turn @ direction),
        solver=sd.Solver(models=["btpde", "hadc"] if seed % 3 == 0 else ["btpde"]),
    )
    exact = radial.box_signal(sides, pieces, b, direction, sigma).real
    weak = b[0] * min(1, -1e-3 / np.log(exact[0]))
    return (
        case,
        exact,
        -np.log(radial.box_signal(sides, pieces, [weak], direction, sigma).real[0]) / weak,
    )


def _shape(name: str) -> tuple[np.ndarray, list[list[float]]]:
    if name == "L":
        return np.array([[[1], [1]], [[1], [0]]]), [[0, 5, 10], [0, 5, 10], [0, 3]]
    if name == "corner":
        return np.arange(8).reshape(2, 2, 2).clip(0, 1), [[0, 4, 8]] * 3
    if name == "neck":
        tags = np.ones((3, 3, 3), int)
        tags[1], tags[1, 1, 1] = 0, 1
        return tags, [[0, 4, 5, 9], [0, 2, 3, 5], [0, 2, 3, 5]]
    if name == "slit":
        return np.array([[[1], [1]], [[1], [0]], [[1], [1]]]), [[0, 5, 5.2, 10], [0, 1, 7], [0, 1]]
    return np.array([[[1], [1]], [[1], [2]]]), [[0, 4, 9], [0, 3, 8], [0, 2]]


SHAPES = ("L", "corner", "neck", "slit", "membrane")


def random_shape(seed: int, folder: Path) -> sd.Case:
    """Return one of `SHAPES`, with as few elements as it can have, and a random sequence."""
    random, name = np.random.default_rng(seed), SHAPES[seed % len(SHAPES)]
    (tags, planes), scale = _shape(name), _between(random, 0.6, 1.6)
    tissue = sd.Tissue(diffusivity=2e-3, relaxivity=random.choice([0, 0, 1e-4]))
    if name == "membrane":
        tissue = tissue.replace(
            diffusivity={1: 2e-3, 2: 8e-4},
            permeability=_between(random, 1e-5, 1e-3),
            density={2: random.choice([0.2, 1])},
            exchange=random.choice(["paper", "equilibrium"]),
        )
    small = _between(random, 2000, 20_000)
    sequence = sd.PGSE(small_delta=small, big_delta=small + _between(random, 3000, 40_000))
    return sd.Case(
        geometry=saved(voxel_mesh(tags, [scale * np.array(p) for p in planes]), folder),
        tissue=tissue,
        protocol=sd.Protocol(sequences=sequence, b=[1000, 3000], directions=random.normal(size=3)),
    )


def distance(result: sd.Result, reference: sd.Result) -> float:
    """Return the largest error of any compartment or of their sum, over the signal at b = 0."""
    change = (
        result.compartment_signal - reference.compartment_signal
    ) / reference.dataset.signal_b0
    return float(max(abs(change).max(), abs(change.sum("compartment")).max()))


def main() -> None:
    signals, adcs, bounds, seconds = {}, {}, {}, {}

    def run(seed: int, case: sd.Case) -> sd.Result:
        start, result = time.perf_counter(), sd.simulate(case)
        seconds[seed] = time.perf_counter() - start
        return result

    def conclude(title: str) -> None:
        report(f"{title}, error of the signals over the accuracy", signals)
        report(f"{title}, error of the ADC in %", adcs)
        report(f"{title}, error of the signals over the estimate plus the time tolerance", bounds)
        report(f"{title}, seconds", seconds)
        for figures in (signals, adcs, bounds, seconds):
            figures.clear()

    def judge(seed: int, result: sd.Result, error: float, adc: float) -> None:
        signals[seed], adcs[seed] = error / 1e-3, 100 * abs(result.adc / adc - 1).max().item()
        bounds[seed] = error / (result.run["mesh_error_estimates"]["signal"] + 2.5e-4)

    with tempfile.TemporaryDirectory() as folder:
        for seed in range(96):
            case, exact, adc = random_box(seed, Path(folder))
            result = run(seed, case)
            judge(seed, result, abs(result.attenuation.values - exact).max(), adc)
        conclude("boxes against the slab series")
        for seed in range(10):
            case = random_shape(seed, Path(folder))
            result, finer = run(seed, case), sd.simulate(case, solver=sd.Solver(accuracy=1e-4))
            judge(seed, result, distance(result, finer), finer.adc.item())
        conclude("necks, re-entrant edges and membranes against runs at 1e-4")
        say(f"shapes: {', '.join(SHAPES)}")
