"""Name the array types for annotations, and spread points over the sphere."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

type Floats = NDArray[np.floating[Any]]
type Ints = NDArray[np.integer[Any]]
type Complexes = NDArray[np.complexfloating[Any, Any]]
type Array = NDArray[Any]


def spiral(count: int) -> Floats:
    """Return unit vectors along a Fibonacci spiral, from pole to pole."""
    index = np.arange(count) + 0.5
    height = 1 - 2 * index / count
    angle = np.pi * (3 - np.sqrt(5)) * index
    radius = np.sqrt(1 - height**2)
    return np.column_stack([radius * np.cos(angle), radius * np.sin(angle), height])
