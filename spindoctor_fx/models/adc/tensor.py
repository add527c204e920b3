"""Diffusion tensors from ADCs in several directions, and their scalar measures."""

import numpy as np

from spindoctor_fx.core.arrays import Floats


def fit_tensor(shapes: Floats, adc: Floats, b: Floats) -> Floats:
    """Fit tensors by (signal, 3, 3) to ADCs by (direction, signal), by least squares.

    `shapes` are the b-tensors at b = 1. Unless they span all six components, the result is NaN.
    Directions that are far weaker in `b` than the others, as imaging gradients are, count for less.
    """
    weights = np.minimum(1, 10 * b / b.max())[:, None] ** 2 if b.any() else np.ones((len(b), 1))
    design = weights * shapes.reshape(-1, 9)
    if np.linalg.matrix_rank(design, rtol=1e-3) < 6:
        return np.full((adc.shape[1], 3, 3), np.nan)
    return (np.linalg.pinv(design, rtol=1e-6) @ (weights * adc)).T.reshape(-1, 3, 3)


def mean_diffusivity(tensors: Floats) -> Floats:
    """Return a third of the trace of each tensor."""
    return np.asarray(np.trace(tensors, axis1=-2, axis2=-1) / 3)


def fractional_anisotropy(tensors: Floats) -> Floats:
    """Return the fractional anisotropy of each tensor: 0 if isotropic, and 1 for a stick."""
    deviation = tensors - mean_diffusivity(tensors)[..., None, None] * np.eye(3)
    size = np.sum(tensors**2, axis=(-2, -1))
    spread = np.sum(deviation**2, axis=(-2, -1))
    return np.asarray(np.sqrt(1.5 * spread / np.where(size, size, np.nan)))
