"""The errors of the rules for powder averages, against far finer rules, over the accuracy.

The tissues have signals that need no mesh: Gaussian ones, and products of diffusion along lines
under narrow pulses, which diffract the most.
"""

import itertools
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.spatial.transform import Rotation

import spindoctor_fx as sd
from benchmarks.harness import say
from spindoctor_fx.physics.acquisition.encoding import Encoding
from spindoctor_fx.physics.acquisition.powder import Powder
from spindoctor_fx.physics.acquisition.protocol import acquisition_of

SIGMA = 2e-3
TIMES = {"small_delta": 10, "big_delta": 20_000}
SEQUENCES = {
    "linear": (sd.PGSE(**TIMES), (300, 1000, 3000, 10_000, 30_000, 100_000)),
    "double": (sd.DoublePGSE(second_direction=(1, 2, 0), **TIMES), (1000, 4000, 10_000)),
    "planar": (sd.BTensor(shape="planar", **TIMES), (1000, 4000, 10_000)),
    "spherical": (sd.BTensor(shape="spherical", **TIMES), (1000, 4000, 10_000)),
}

type Signal = Callable[[Encoding, np.ndarray], np.ndarray]
"""Takes an encoding and its axes in some orientations, and returns the signal in each."""


def gaussian(*diffusivities: float) -> Signal:
    def signal(encoding: Encoding, axes: np.ndarray) -> np.ndarray:
        b = np.vecdot(axes @ encoding.profile.integral.gram, axes)
        return np.exp(-SIGMA * b @ diffusivities)

    return signal


def line(length: float, axis: object, cells: int = 1, points: int = 24) -> Signal:
    """Return the signal along a line of cells with permeable membranes, from the middle one."""
    step, count = length / points, cells * points
    links = np.full(count - 1, SIGMA / step**2)
    links[points - 1 :: points] = 1 / (step**2 / SIGMA + step / 3e-4)
    jumps = np.diff(np.eye(count), axis=0)
    rates, modes = np.linalg.eigh(jumps.T * links @ jumps)
    x = step * (np.arange(count) - (count - 1) / 2)

    def signal(encoding: Encoding, axes: np.ndarray) -> np.ndarray:
        state = np.tile((np.abs(x) < length / 2) / points + 0j, (len(axes), 1))
        for duration, terms in encoding.profile.pieces():
            if terms.any():
                state *= np.exp(-1j * duration * np.outer(axis @ axes @ terms[0], x))
            else:
                state = state @ ((modes * np.exp(-rates * duration)) @ modes.T)
        return state.sum(axis=1)

    return signal


def product(*signals: Signal) -> Signal:
    return lambda *given: np.prod([signal(*given) for signal in signals], axis=0)


def tissues() -> dict[str, tuple[Signal, dict]]:
    """Return each tissue's signal, and the symmetry and size that its rule is told of."""
    x, y, z = np.eye(3)
    axes = Rotation.random(3, 1).as_matrix()[:, 0]
    branches = list(map(line, (10, 25, 40), axes))
    axial, mirrored = {"symmetry": "axial", "mirrors": (0, 1, 2)}, {"mirrors": (0, 1, 2)}
    return {
        "stick": (gaussian(0, 0, 1), {}),
        "stick, axial rule": (gaussian(0, 0, 1), axial),
        "stick, rule of prisms": (gaussian(0, 0, 1), {"mirrors": (2,)}),
        "plane": (gaussian(1, 1, 0), {}),
        "plane, axial rule": (gaussian(1, 1, 0), axial),
        "rod of 4 µm": (line(4, z), {"radius": 2}),
        "rod of 15 µm, axial rule": (line(15, z), axial | {"radius": 7.5}),
        "box": (product(line(2, x), line(6, y), line(12, z)), {"radius": 6.8}),
        "branches": (lambda *given: np.mean([b(*given) for b in branches], axis=0), {}),
        "array": (product(line(5, x, 13, 5), line(9, y, 7, 9), gaussian(0, 0, 1)), mirrored),
    }


def main() -> None:
    turns = np.array([np.eye(3), *Rotation.random(3, 0).as_matrix()])
    for (name, (signal, told)), (kind, (sequence, b)) in itertools.product(
        tissues().items(), SEQUENCES.items()
    ):
        protocol = sd.Protocol(sequences=sequence, b=b, directions="powder")
        errors, counts = [], []
        for row in acquisition_of(protocol).measurements:
            encoding, symmetric = row.encoding, "mirrors" in told
            fine = Powder(SIGMA, 1e-6, mirrors=told.get("mirrors", ()))
            rotations, weights = fine.rule(encoding, row.reference)
            exact = weights @ signal(encoding, rotations @ encoding.axes).real
            for accuracy in (1e-2, 1e-4, 1e-3):
                rotations, weights = replace(fine, accuracy=accuracy, **told).rule(
                    encoding, row.reference
                )
                for turn in turns[: 1 if symmetric else None]:
                    found = weights @ signal(encoding, turn @ rotations @ encoding.axes).real
                    errors.append(abs(found - exact) / accuracy)
            counts.append(len(weights))
        say(f"{name:26}{kind:10} worst error {max(errors):.3f}; orientations at 1e-3 {counts}")
