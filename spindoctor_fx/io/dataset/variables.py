"""Build the entries of a dataset."""

from typing import Any

import numpy as np

type Variables = dict[str, tuple[Any, ...]]

SIGNAL_PREFIXES = {"btpde": "", "karger": "karger_"}
"""The models that have a signal, and how the names of their variables start."""


def variable(dims: str, values: Any, meaning: str, units: str = "") -> tuple[Any, ...]:
    """Return a variable as xarray takes it; `dims` are separated by spaces."""
    attributes = {"long_name": meaning} | ({"units": units} if units else {})
    return tuple(dims.split()), np.asarray(values), attributes
