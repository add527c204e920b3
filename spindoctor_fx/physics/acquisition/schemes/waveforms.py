"""Build a scheme from the sampled gradient of each measurement."""

from pathlib import Path

import numpy as np

from spindoctor_fx.core.arrays import Floats
from spindoctor_fx.core.errors import InputError
from spindoctor_fx.physics.acquisition.schemes.rows import Row, Scheme
from spindoctor_fx.physics.acquisition.waveform import Waveform


def from_waveforms(path: Path, samples: list[tuple[Floats, Floats]]) -> Scheme:
    """Convert (times, vectors). Those that differ only in direction and size share a sequence."""
    shapes: list[tuple[Floats, Floats]] = []

    def index_of(times: Floats, values: Floats) -> int:
        for index, (known, shape) in enumerate(shapes):
            same = shape.shape == values.shape and np.allclose(known, times, 1e-9, 1e-6)
            if same and np.abs(shape - values).max() <= 1e-5 * np.abs(values).max():
                return index
        shapes.append((times, values))
        return len(shapes) - 1

    rows: dict[int, Row] = {}
    for number, (times, values) in enumerate(samples):
        if peak := float(np.linalg.norm(values, axis=1).max()):
            direction = values[np.argmax(np.linalg.norm(values, axis=1) > 0.9 * peak)]
            direction = direction / np.linalg.norm(direction)
            if np.abs(np.cross(values, direction)).max() > 1e-5 * peak:
                rows[number] = Row(index_of(times, values), None)
            else:
                rows[number] = Row(index_of(times, values @ direction / peak), direction, g=peak)
    if not rows:
        raise InputError(f"{path} has no gradient at all")
    for number, (times, _) in enumerate(samples):
        if number not in rows:
            alike = [i for i, (known, _) in enumerate(shapes) if np.isclose(known[-1], times[-1])]
            stretched = (shapes[0][0] * times[-1] / shapes[0][0][-1], shapes[0][1])
            rows[number] = Row(alike[0] if alike else index_of(*stretched), np.zeros(3), b=0)
    sequences = tuple(Waveform(times=times.tolist(), values=values) for times, values in shapes)
    return Scheme([rows[number] for number in range(len(samples))], sequences)
