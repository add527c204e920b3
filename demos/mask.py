"""Myelinated axons from a mask: 0 outside, 127 or 128 for myelin and 255 for axons.

Name a mask that has its pixel size beside it, or none to have one drawn.
"""

import sys

import numpy as np
from showing import show

import spindoctor_fx as sd

LABELS = {255: "in", 127: "out", 0: "ecs"}


def draw(side: int = 200, seed: int = 0) -> np.ndarray:
    """Scatter oval fibres, which may touch and which the frame may cut."""
    random = np.random.default_rng(seed)
    y, x = np.indices((side, side))
    mask = np.zeros((side, side), np.uint8)
    for radius in np.sort(random.uniform(7, 24, 10 * side))[::-1]:
        z = x + 1j * y - side * (random.random(2) @ [1, 1j])
        z *= np.exp(1j * np.pi * random.random())
        away = np.hypot(z.real, z.imag * random.uniform(1, 1.4)) / radius
        if not mask[away < 1].any():
            mask[away < 1], mask[away < 0.7] = 127, 255
    return mask


def simulate(file: str | np.ndarray, pixel_size: float | None = None) -> sd.Result:
    """Leave out the myelin, whose water has decayed by the echo."""
    image = sd.Image(
        file=file, pixel_size=pixel_size, labels=LABELS, only=["in", "ecs"], boundary="mirror"
    )
    sequence = sd.PGSE(small_delta="5 ms", big_delta="20 ms")
    protocol = sd.Protocol(sequences=sequence, b=[1000, 3000], directions=np.eye(3))
    return sd.simulate(image, sd.Tissue(diffusivity=2e-3), protocol)


if __name__ == "__main__":
    show(simulate(sys.argv[1]) if sys.argv[1:] else simulate(draw(), 0.1), "mask")
