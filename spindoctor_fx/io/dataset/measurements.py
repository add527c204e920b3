"""Build the variables that say what was measured."""

import numpy as np

from spindoctor_fx.case.spec import Case
from spindoctor_fx.core.units import GAMMA
from spindoctor_fx.io.dataset.variables import Variables, variable
from spindoctor_fx.physics.acquisition.protocol import acquisition_of


def coordinates(case: Case) -> Variables:
    """Return the number, sequence, b-value, amplitude and direction of each measurement."""
    rows = acquisition_of(case.protocol).measurements
    directions = np.array([row.direction for row in rows]).T
    return {
        "measurement": variable("measurement", np.arange(1, len(rows) + 1), "measurement number"),
        "sequence": variable("measurement", [row.sequence for row in rows], "sequence number"),
        "b": variable("measurement", [row.b for row in rows], "b-value", "s/mm^2"),
        "g": variable("measurement", [row.g for row in rows], "gradient amplitude", "T/m"),
    } | {
        f"u{axis}": variable("measurement", values, f"gradient direction, {axis}")
        for axis, values in zip("xyz", directions, strict=True)
    }


def waveforms(case: Case) -> Variables:
    """Return the gradient of each sequence's strongest measurement, finely enough to draw."""
    rows = sorted(acquisition_of(case.protocol).measurements, key=lambda row: (row.sequence, row.b))
    tables = []
    for row in {row.sequence: row for row in rows}.values():
        profile, axes = row.unit.profile, np.sqrt(row.b) * row.unit.axes / GAMMA
        axes = axes if row.filter is None else axes + row.filter / GAMMA
        curved = max(2, min(17, 4000 // len(profile.knots)))
        table = [np.zeros((1, 4))]
        for piece, start, end in profile.spans(0, profile.duration):
            times = np.linspace(start, end, 2 if profile.constant[piece] else curved)
            table.append(np.column_stack([times, profile(times, piece) @ axes.T]))
        tables.append(np.vstack([*table, [profile.duration, 0, 0, 0]]))
    samples = np.full((len(tables), max(map(len, tables)), 4), np.nan)
    for padded, values in zip(samples, tables, strict=True):
        padded[: len(values)] = values
    dims = "sequence_number sample"
    stored = [row.unit.profile.stored for row in {row.sequence: row for row in rows}.values()]
    storage = np.full((len(stored), max(map(len, stored)), 2), np.nan)
    for padded, intervals in zip(storage, stored, strict=True):
        padded[: len(intervals)] = np.reshape(intervals, (-1, 2))
    intervals_by_sequence = variable("sequence_number interval end", storage, "storage", "us")
    return ({"waveform_storage": intervals_by_sequence} if storage.size else {}) | {
        "waveform_time": variable(dims, samples[..., 0], "time", "us"),
        "waveform": variable(f"{dims} i", samples[..., 1:], "effective gradient", "T/m"),
    }
