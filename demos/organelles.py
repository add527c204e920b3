"""A cell with an eccentric nucleus and 60 permeable organelles."""

import numpy as np
from showing import show

import spindoctor_fx as sd


def cell(count: int = 60, seed: int = 0) -> sd.Shapes:
    """Scatter organelles in the cytoplasm, at least 0.2 µm from every other membrane."""
    random = np.random.default_rng(seed)
    balls = [(np.array([3.0, 1.5, 0.0]), 3.5)]
    while len(balls) <= count:
        centre, radius = random.uniform(-10, 10, 3).round(2), round(random.uniform(0.5, 1), 2)
        gaps = [np.linalg.norm(centre - other) - size for other, size in balls]
        if min(10 - np.linalg.norm(centre), *gaps) > radius + 0.2:
            balls.append((centre, radius))
    shapes = [{"kind": "sphere", "radius": 10, "label": "cytoplasm"}]
    for index, (centre, radius) in enumerate(balls):
        label = "organelle" if index else "nucleus"
        shapes.append({"kind": "sphere", "centre": centre, "radius": radius, "label": label})
    return sd.Shapes(shape=shapes)


def simulate(count: int = 60, directions: int = 30, accuracy: float = 1e-3) -> sd.Result:
    tissue = sd.Tissue(
        diffusivity={"cytoplasm": 2e-3, "nucleus": 1.5e-3, "organelle": 1e-3},
        permeability={"cytoplasm-nucleus": 1e-4, "cytoplasm-organelle": 1e-5},
    )
    sequence = sd.PGSE(small_delta="10 ms", big_delta="13 ms")
    protocol = sd.Protocol(sequences=sequence, b=[1000, 2000, 3000], directions=directions)
    return sd.simulate(cell(count), tissue, protocol, solver=sd.Solver(accuracy=accuracy))


def main() -> None:
    show(simulate(), "organelles")


if __name__ == "__main__":
    main()
