"""The true error over `solver.accuracy`, on random cases."""

import numpy as np

import spindoctor_fx as sd
from benchmarks.harness import say
from tests.reference import radial


def random_layers(seed: int) -> tuple[sd.Case, np.ndarray]:
    """Sub-micron to large, narrow pulses to oscillations, b up to 60000; and the exact signals."""
    random = np.random.default_rng(seed)

    def between(low: float, high: float, count: int | None = None):
        return np.exp(random.uniform(np.log(low), np.log(high), count))

    shape, layers = "sphere" if seed % 5 == 4 else "cylinder", int(random.integers(1, 4))
    radii = between(0.4, 4 if shape == "sphere" else 12) / np.cumprod(
        [1, *between(1.1, 3, layers - 1)]
    )
    small = between(5000 if seed % 20 == 19 else 200, 30_000)  # Fast waves in 3D take minutes.
    timing = {"small_delta": small, "big_delta": small + between(500, 40_000)}
    sequence, pieces, most = sd.PGSE(**timing), radial.pgse(*timing.values()), between(500, 60_000)
    if seed % 4 == 3:
        sequence = sd.CosOGSE(**timing, periods=2)
        pieces, most = radial.ogse(*timing.values(), 2, "cos"), between(200, 3000)
    q = min(3, (7 if shape == "sphere" or seed % 4 == 3 else 25) / radii[0])
    most = min(most, q**2 * timing["small_delta" if seed % 4 == 3 else "big_delta"])
    physics = {
        "diffusivity": between(3e-4, 3e-3, layers),
        "density": np.append(1, random.choice([0, 0.5, 1, 1], layers - 1)),
        "t2": between(2e4, 1e6, layers),
        "permeability": random.choice([0, 1e-5, 1e-4, 1e-3]) * (layers > 1),
    }
    tables = {k: dict(enumerate(v, 1)) if np.ndim(v) else v for k, v in physics.items()}
    b, direction = [most / 10, most / 3, most], (1, 2, 0 if physics["permeability"] else 1)
    height = {"height": between(1, 30)} if shape == "cylinder" else {}
    case = sd.Case(
        geometry=sd.Layers(shape=shape, radii=radii[::-1], **height),
        tissue=sd.Tissue(**tables),
        protocol=sd.Protocol(sequences=sequence, b=b, directions=direction),
    )
    return case, radial.signal(shape, radii[::-1], pieces, b, direction, **physics, **height)


def random_packing(seed: int) -> sd.Case:
    random = np.random.default_rng(seed)
    radius, gap = random.choice([0.5, 2, 4]), random.choice([0.01, 0.05, 0.2, 0.5])
    cylinders = seed % 6 != 5
    geometry = sd.Cells(
        **(
            {"shape": "cylinder", "height": 5, "count": 25}
            if cylinders
            else {"shape": "sphere", "count": 3}
        ),
        rmin=radius if cylinders else min(radius, 1.5),
        rmax=2 * radius if cylinders else 2,
        dmin=gap,
        dmax=1.5 * gap,
        seed=seed,
        ecs="tight",
        only="ecs" if seed % 2 else None,
    )
    sequence = sd.PGSE(small_delta=5000, big_delta=random.choice([6000, 30_000]))
    return sd.Case(
        geometry=geometry,
        tissue=sd.Tissue(diffusivity=2e-3, permeability=random.choice([0, 2e-5])),
        protocol=sd.Protocol(sequences=sequence, b=[500, 1500, 4000], directions=[1, 1, 0]),
    )


def relative(result: sd.Result) -> np.ndarray:
    return result.compartment_signal.values / float((result.volume * result.dataset.density).sum())


def distance(first: np.ndarray, second: np.ndarray) -> float:
    return max(abs(first - second).max(), abs((first - second).sum(axis=1)).max())


def report(title: str, ratios: dict[int, float]) -> None:
    values = list(ratios.values())
    worst = max(ratios, key=ratios.get)
    say(
        f"{title}: {len(values)} cases, median {np.median(values):.2f}, worst {ratios[worst]:.2f} (seed {worst})"
    )


def with_more_physics(seed: int) -> sd.Case:
    """Random cylinders with tensors about their axis, a relaxing wall and balanced exchange."""
    case, random = random_layers(5 * (seed // 4) + seed % 4)[0], np.random.default_rng(seed)
    tensors = {
        n: d * np.diag([1, 1, random.uniform(0.2, 4)]) for n, d in case.tissue.diffusivity.items()
    }
    walls = {"relaxivity": 10 ** random.uniform(-6, -3), "exchange": "equilibrium"}
    return case.replace(tissue=case.tissue.replace(diffusivity=tensors, **walls))


def main() -> None:
    ratios = {}
    for seed in range(32):
        case, exact = with_more_physics(seed), sd.Solver(method="analytical")
        ratios[seed] = (
            distance(*(relative(sd.simulate(case, solver=s)) for s in (None, exact))) / 1e-3
        )
    report("layers with more physics against the analytical method, accuracy 0.001, auto", ratios)
    cases = {seed: random_layers(seed) for seed in range(60)}
    for accuracy, methods in ((1e-3, ("auto", "modal", "ts")), (1e-5, ("auto",))):
        for method in methods:
            solver = sd.Solver(accuracy=accuracy, method=method)
            ratios = {
                seed: distance(relative(sd.simulate(case, solver=solver)), exact) / accuracy
                for seed, (case, exact) in cases.items()
                if case.geometry.height or (method != "ts" and (accuracy > 1e-4 or seed < 15))
            }
            report(f"layers, accuracy {accuracy:g}, {method}", ratios)
    ratios = {}
    for seed in range(18):
        case = random_packing(seed)
        finer = sd.simulate(case, solver=sd.Solver(accuracy=1e-5 if case.geometry.height else 2e-4))
        ratios[seed] = distance(relative(sd.simulate(case)), relative(finer)) / 1e-3
    report("packings against finer runs, accuracy 0.001, auto", ratios)
