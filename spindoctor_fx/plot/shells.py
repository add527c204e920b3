"""Group the measurements of a result into shells, as its charts and tables show them."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from spindoctor_fx.core.arrays import Floats, Ints


@dataclass(frozen=True, eq=False)
class Shell:
    """A shell is the measurements of one sequence at about one b-value.

    Attributes:
        sequence: The number of the sequence.
        b: The mean b-value, in s/mm².
        members: The indices of the measurements.
        directions: The number of different directions; 0 at b = 0.
    """

    sequence: int
    b: float
    members: Ints
    directions: int


def directions_of(data: xr.Dataset, prefix: str = "") -> Floats:
    """Return the directions of the measurements, or with the prefix "encoding_", as rows."""
    return np.column_stack([data[f"{prefix}u{axis}"].values for axis in "xyz"]).round(6) + 0.0


def direction_name(vector: Floats) -> str:
    """Return a direction as text. A powder average has none, nor may a measurement at b = 0."""
    return f"({', '.join(f'{x:g}' for x in vector.round(3) + 0.0)})" if vector.any() else "none"


def shells_in(data: xr.Dataset) -> list[Shell]:
    """Return the shells by sequence and then by b: the result's own, or else the distinct b."""
    sequence, b, vectors = data["sequence"].values, data["b"].values, directions_of(data)
    keys = np.column_stack([sequence, data.get("measurement_shell", b.round(3))])
    index = np.unique(keys, axis=0, return_inverse=True)[1].ravel()
    groups = np.split(np.argsort(index, kind="stable"), np.cumsum(np.bincount(index))[:-1])
    return [
        Shell(
            int(sequence[own[0]]),
            float(b[own].mean()),
            own,
            len(np.unique(vectors[own][b[own] > 0], axis=0)),
        )
        for own in groups
    ]


def by_sequence(data: xr.Dataset) -> dict[int, list[Shell]]:
    """Return the shells of each sequence."""
    found: dict[int, list[Shell]] = {}
    for shell in shells_in(data):
        found.setdefault(shell.sequence, []).append(shell)
    return found


def shell_means(shells: list[Shell], values: Floats) -> tuple[Floats, Floats]:
    """Return the b-values of shells, and each one's plain mean of values by measurement."""
    means = [values[shell.members].mean(axis=0) for shell in shells]
    return np.array([shell.b for shell in shells]), np.array(means)


def signal_prefix(data: xr.Dataset) -> str | None:
    """Return the prefix of the signals to show: Bloch-Torrey's, or else Kärger's, or None."""
    return next((start for start in ("", "karger_") if f"{start}attenuation" in data), None)
