"""Build the variables for the b-tensor of each measurement."""

import numpy as np

from spindoctor_fx.case.spec import Case
from spindoctor_fx.core.arrays import Floats
from spindoctor_fx.io.dataset.variables import Variables, variable
from spindoctor_fx.physics.acquisition.protocol import acquisition_of


def variables(case: Case) -> Variables:
    """Return the b-tensors and their shapes. Like b, they leave out a filter."""
    rows = acquisition_of(case.protocol).measurements
    tensors = np.array([row.b * row.unit.b_tensor for row in rows])
    traces = np.trace(tensors, axis1=1, axis2=2)[:, None, None]
    tensors[np.abs(tensors) < 1e-13 * traces] = 0  # Rounding would show in the table.
    return {
        "b_tensor": variable("measurement i j", tensors, "b-tensor", "s/mm^2"),
        "b_delta": variable("measurement", _shapes(tensors), "shape of the b-tensor"),
    }


def _shapes(tensors: Floats) -> Floats:
    """Return b_Δ = (3 λ / b - 1) / 2, where λ is the eigenvalue furthest from b/3; NaN at b = 0."""
    values = np.linalg.eigvalsh(tensors)
    b = values.sum(axis=1, keepdims=True)
    low, _, high = ((3 * values / np.where(b > 0, b, np.nan) - 1) / 2).round(12).T
    return np.where(high >= -low, high, low)
