"""Names for the array types in annotations."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

type Floats = NDArray[np.floating[Any]]
type Ints = NDArray[np.integer[Any]]
type Complexes = NDArray[np.complexfloating[Any, Any]]
type Array = NDArray[Any]
