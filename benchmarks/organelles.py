"""A cell with an eccentric nucleus and 60 permeable organelles."""

import numpy as np

import spindoctor_fx as sd
from benchmarks.harness import PGSE


def organelles(count: int = 60, seed: int = 0) -> sd.Case:
    """Return the case of demos/organelles.py, with 3 shells of 30 directions."""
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
    tissue = sd.Tissue(
        diffusivity={"cytoplasm": 2e-3, "nucleus": 1.5e-3, "organelle": 1e-3},
        permeability={"cytoplasm-nucleus": 1e-4, "cytoplasm-organelle": 1e-5},
    )
    protocol = sd.Protocol(sequences=PGSE, b=[1000, 2000, 3000], directions=30)
    return sd.Case(geometry=sd.Shapes(shape=shapes), tissue=tissue, protocol=protocol)
