"""Adaptive sparse polynomial interpolation on [-1, 1]ᵈ.

Each term is a product of Newton polynomials on Leja points, and costs one sample. Terms are added
next to those whose coefficients are large, as in Chkifa, Cohen and Schwab (2014), "High-dimensional
adaptive sparse polynomial interpolation and applications to parametric PDEs".
"""

import functools
import itertools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from spindoctor_fx.core.arrays import Floats, Ints

type Index = tuple[int, ...]

_HIGHEST = 48
"""The highest degree in one coordinate."""

_THRESHOLD = 0.5
"""The first size, in tolerances, from which a term's neighbours are added."""

_CHUNK = 4096


@functools.cache
def leja_points() -> Floats:
    """Return points of which each is as far from the earlier ones as can be, by their product."""
    candidates, points = np.cos(np.linspace(0, np.pi, 4001)), [0.0]
    distances = np.abs(candidates)
    for _ in range(_HIGHEST):
        points.append(float(candidates[np.argmax(distances > (1 - 1e-9) * distances.max())]))
        distances = distances * np.abs(candidates - points[-1])
    return np.array(points)


@dataclass(frozen=True, eq=False)
class Interpolant:
    """A polynomial with many outputs.

    Attributes:
        nodes: The points on which the Newton polynomials are built.
        degrees: The degree of each term in each coordinate, by (term, coordinate).
        coefficients: The coefficients by (term, output).
    """

    nodes: Floats
    degrees: Ints
    coefficients: Floats

    def terms(self, points: Floats) -> Floats:
        """Return the value of each term by (point, term). A term is 1 at its own node."""
        nodes = self.nodes[: self.degrees.max() + 1]
        sizes = np.prod(np.where(np.tri(len(nodes), k=-1), nodes[:, None] - nodes, 1), axis=1)
        found = np.ones((len(self.degrees), len(points)))
        for x, degrees in zip(points.T, self.degrees.T, strict=True):
            newton = np.cumprod([np.ones(len(x)), *(x - nodes[:-1, None])], axis=0)
            found *= (newton / sizes[:, None])[degrees]
        return found.T

    def __call__(self, points: Floats, outputs: slice = slice(None)) -> Floats:
        """Return some outputs by (point, output), for points by (point, coordinate)."""
        chosen = self.coefficients[:, outputs]
        found = np.empty((len(points), chosen.shape[1]))
        for start in range(0, len(points), _CHUNK):
            found[start : start + _CHUNK] = self.terms(points[start : start + _CHUNK]) @ chosen
        return found


def _neighbours(index: Index, step: int) -> list[Index]:
    moved = ((*index[:k], degree + step, *index[k + 1 :]) for k, degree in enumerate(index))
    return [other for other in moved if 0 <= min(other) <= max(other) <= _HIGHEST]


def _wanted(sizes: dict[Index, float], threshold: float, thorough: bool) -> list[Index]:
    """Return the new terms that follow a large one; unless `thorough`, also no negligible one."""
    # By symmetry every other term may vanish, so a small term after a large one is not trusted.
    trusted = {
        index: max([size, *(sizes[other] / 30 for other in _neighbours(index, -1))])
        for index, size in sizes.items()
    }
    large = (index for index, size in trusted.items() if size > threshold)
    new = {index for old in large for index in _neighbours(old, 1)} - sizes.keys()
    if not thorough:
        least = threshold / 10
        new = {i for i in new if all(trusted.get(old, 0) > least for old in _neighbours(i, -1))}
    while lacking := {old for index in new for old in _neighbours(index, -1)} - new - sizes.keys():
        new |= lacking
    return sorted(new, key=lambda index: (sum(index), index))


def interpolate(
    sample: Callable[[Floats], Floats],
    errors: Callable[[Floats], Floats],
    tests: Floats,
    most: int,
) -> tuple[Interpolant, Floats] | None:
    """Add terms until the polynomial is good at points that it was not made from.

    Args:
        sample: The function, from (point, coordinate) to (point, output).
        errors: The size of each row of changes to the outputs, in tolerances.
        tests: The points at which the error must be below 1.
        most: The number of terms at which to give up.

    Returns:
        The polynomial and its errors at the tests; or None.
    """
    nodes, dimension = leja_points(), tests.shape[1]
    wanted = sorted(
        (i for i in itertools.product(range(3), repeat=dimension) if sum(i) < 3), key=sum
    )
    sizes, threshold, truth = dict[Index, float](), _THRESHOLD, None
    coefficients: Floats = np.empty((0, 0))
    while len(sizes) + len(wanted) <= most and threshold > 1e-3:
        if wanted:
            degrees, known = np.array([*sizes, *wanted]), len(sizes)
            values = sample(nodes[degrees[known:]])
            terms = Interpolant(nodes, degrees, values).terms(nodes[degrees[known:]])
            values = values - (terms[:, :known] @ coefficients if known else 0)
            for row in range(len(values)):
                values[row] -= terms[row, known : known + row] @ values[:row]
            coefficients = np.vstack([coefficients, values]) if known else values
            sizes |= zip(wanted, errors(values).tolist(), strict=True)
        else:
            found = Interpolant(nodes, np.array(list(sizes)), coefficients)
            truth = sample(tests) if truth is None else truth
            if errors(missed := found(tests) - truth).max() <= 1:
                return found, missed
            threshold /= 2
        wanted = _wanted(sizes, threshold, thorough=truth is not None)
    return None
