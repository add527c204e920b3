"""Levenberg-Marquardt for many small problems at once, each within the box [-1, 1]ᵈ."""

from collections.abc import Callable

import numpy as np

from spindoctor_fx.core.arrays import Array, Floats, Ints

type Residuals = Callable[[Floats, Ints], tuple[Floats, Floats]]
"""Takes points and the numbers of their problems. Returns the residuals by (point, measurement),
and their derivatives by (point, coordinate, measurement)."""

_MOST_STEPS = 200

_LEAST_STEP = 1e-6
"""A shorter step ends a search. The coordinates are about logarithms, so this is relative."""

_LEAST_GAIN = 1e-8
"""A step that promises a smaller part of the sum of squares ends a search. With 10,000
measurements, such a step is a hundredth of a standard error."""


def _linearized(residuals: Residuals, points: Floats, problems: Ints) -> list[Floats]:
    """Return the sum of squares, and half its gradient and half its Gauss-Newton Hessian."""
    misfit, slopes = residuals(points, problems)
    return [np.vecdot(misfit, misfit), np.vecdot(slopes, misfit[:, None]), slopes @ slopes.mT]


def _step(points: Floats, gradient: Floats, hessian: Floats, damping: Floats) -> Floats:
    """Return damped steps. What would leave the box stops at its face, and the rest adapts."""
    identity = np.eye(points.shape[1])
    size = np.trace(hessian, axis1=1, axis2=2) + 1e-100
    damped = hessian / size[:, None, None] + damping[:, None, None] * identity
    held, step = (np.abs(points) >= 1) & (points * gradient < 0), np.zeros_like(points)
    for _ in identity:
        matrix = np.where(held[:, :, None], identity, damped)
        wanted = np.where(held, step, -gradient / size[:, None])
        step = np.where(held, step, np.linalg.solve(matrix, wanted[..., None])[..., 0])
        leaving = (np.abs(points + step) > 1) & ~held
        step, held = np.clip(points + step, -1, 1) - points, held | leaving
        if not leaving.any():
            break
    return step


def minimize(residuals: Residuals, starts: Floats) -> tuple[Floats, Floats, Array]:
    """Search from each start, with the damping rule of Nielsen (1999).

    Returns:
        The end points, their sums of squares, and whether each search converged.
    """
    points, active = starts.copy(), np.arange(len(starts))
    cost, gradient, hessian = _linearized(residuals, points, active)
    damping, growth = np.full(len(points), 1e-3), np.full(len(points), 2.0)
    for _ in range(_MOST_STEPS):
        step = _step(points[active], gradient[active], hessian[active], damping[active])
        promised = -np.vecdot(
            step, 2 * gradient[active] + np.vecdot(hessian[active], step[:, None])
        )
        going = np.abs(step).max(axis=1) > _LEAST_STEP
        going &= np.abs(promised) > _LEAST_GAIN * cost[active]
        active, step, promised = active[going], step[going], promised[going]
        if not len(active):
            break
        trial = points[active] + step
        trial = np.where(np.abs(trial) > 1 - 1e-12, np.sign(trial), trial)
        found = _linearized(residuals, trial, active)
        better = found[0] < cost[active]
        ratio = np.clip((cost[active] - found[0]) / np.abs(promised), 0, 1)
        factor = np.where(better, np.maximum(1 / 3, 1 - (2 * ratio - 1) ** 3), growth[active])
        damping[active] = np.maximum(damping[active] * factor, 1e-12)
        growth[active] = np.where(better, 2, 2 * growth[active])
        for kept, new in zip((points, cost, gradient, hessian), (trial, *found), strict=True):
            kept[active[better]] = new[better]
    return points, cost, ~np.isin(np.arange(len(points)), active)
