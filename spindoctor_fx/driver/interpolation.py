"""Interpolating the solutions of a large sweep from those at a few points."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from spindoctor_fx.core.arrays import Array, Floats
from spindoctor_fx.fitting.interpolation import interpolate
from spindoctor_fx.fitting.surface import SURFACE_SHARE, check_points
from spindoctor_fx.io.dataset import Solution
from spindoctor_fx.models.adc.estimates import Estimate
from spindoctor_fx.models.adc.low_b import ADC_TOLERANCE, KURTOSIS_TOLERANCE
from spindoctor_fx.solvers.base import Echo
from spindoctor_fx.solvers.parametric.reduced import SLOPE_TOLERANCE

_LEAST_SHARE = 0.02
"""The part of the volume from which a compartment's own ADC decides how many terms there are."""

_FILTER_TOLERANCE = 3e-4
"""The tolerance of a filter's effect on the ADC. The exchange rate magnifies it about tenfold."""


class _Layout:
    """Turns solutions into rows of numbers that vary smoothly, and back.

    Signals are taken over the whole signal at b = 0. That signal, and the ADCs, may vary by orders
    of magnitude, so about their logarithms are taken.
    """

    def __init__(self, first: Solution, accuracy: float, sizes: Sequence[float]) -> None:
        self._first, self._shares = first, first.summary.volumes / first.summary.volumes.sum()
        self._units = {n: 1e-4 * np.fmax(np.abs(e.adc), 1e-30) for n, e in first.estimates.items()}
        parts = self._parts(first)
        self._shapes = {key: part.shape for key, part in parts.items()}
        self._ends = np.cumsum([part.size for part in parts.values()])
        counts = np.append(self._shares >= _LEAST_SHARE, True) / (ADC_TOLERANCE / 3)
        tight = 1 / (SURFACE_SHARE * accuracy)
        weights: dict[str, Floats | float] = {"signals": tight, "rest": tight, "adc": counts}
        weights["filter"] = 1 / _FILTER_TOLERANCE
        weights["derivatives"] = tight / SLOPE_TOLERANCE * np.array(sizes)
        self._weights = np.concatenate(
            [
                np.broadcast_to(weights.get(k, 0), shape).ravel()
                for (k, _), shape in self._shapes.items()
            ]
        )
        self._uncertainties = {
            name: np.zeros((2, *e.adc.shape)) for name, e in first.estimates.items()
        }
        self._known = {name: np.isfinite(e.adc) for name, e in first.estimates.items()}
        self._unfiltered = {name: np.zeros(len(e.adc)) for name, e in first.estimates.items()}
        self.smooth = True

    def _parts(self, solution: Solution) -> dict[tuple[str, str], Array]:
        parts = {}
        for name, echoes in solution.signals.items():
            signals = np.array([echo.means for echo in echoes]) * self._shares
            signals = np.column_stack([signals, signals.sum(axis=1)])
            rest = np.maximum(np.split(signals[:, -1:].real, 2)[1], 1e-300)
            parts["signals", name] = (signals / np.tile(rest, (2, 1))).view(float)
            parts["rest", name] = np.log(rest)
        for name, estimate in solution.estimates.items():
            # The STA's ADC changes its sign, so it has no logarithm.
            adc, units = estimate.adc, self._units[name]
            parts["adc", name] = (
                adc / self._first.coefficients.fastest if name == "sta" else np.arcsinh(adc / units)
            )
            parts["kurtosis", name] = estimate.kurtosis
            parts["tensor", name] = estimate.tensor / self._tensor_sizes(name, adc)
            if estimate.unfiltered is not None:
                parts["filter", name] = adc[:, -1] / estimate.unfiltered[:, 0]
        if solution.derivatives is not None:
            parts["derivatives", ""] = solution.derivatives
        return parts

    def _tensor_sizes(self, name: str, adc: Floats) -> Floats:
        """Return a size by (sequence, compartment) that varies about as the tensors do."""
        numbers = np.array([head.sequence for head in self._first.encodings.heads])
        means = np.array([adc[numbers == n].mean(axis=0) for n in np.unique(numbers)])
        return np.where((means > 0) & (name != "sta"), means, 1)[..., None, None]

    def row(self, solution: Solution) -> Floats:
        """Return the numbers of a solution, and note its uncertainties."""
        for name, estimate in solution.estimates.items():
            relative = estimate.adc_uncertainty / np.fmax(np.abs(estimate.adc), 1e-100)
            own = (relative, estimate.kurtosis_uncertainty)
            self._uncertainties[name] = np.fmax(self._uncertainties[name], own)
            self.smooth &= np.array_equal(np.isfinite(estimate.adc), self._known[name])
            if (off := estimate.unfiltered) is not None:
                self._unfiltered[name] = np.fmax(self._unfiltered[name], off[:, 1] / abs(off[:, 0]))
        return np.concatenate([part.ravel() for part in self._parts(solution).values()])

    def errors(self, changes: Floats) -> Floats:
        """Return the size of each row of changes, in tolerances.

        A fitted ADC is not smooth within its uncertainty, so changes of that size do not count.
        """
        known = {("adc", name): own[0] for name, own in self._uncertainties.items()}
        for name, own in self._unfiltered.items():
            known["filter", name] = own + known["adc", name][:, -1]
        noise = [3 * known.get(key, np.zeros(shape)).ravel() for key, shape in self._shapes.items()]
        beyond = np.maximum(np.abs(changes) - np.concatenate(noise), 0)
        return np.asarray(np.nanmax(beyond * self._weights, axis=1))

    def _split(self, row: Floats) -> dict[tuple[str, str], Floats]:
        pairs = zip(self._shapes.items(), np.split(row, self._ends[:-1]), strict=True)
        return {key: part.reshape(shape) for (key, shape), part in pairs}

    def solution(self, row: Floats, missed: Floats) -> Solution:
        """Return the solution of a row, whose uncertainties include what the checks `missed`."""
        parts, errors, signals, estimates = self._split(row), self._split(missed), {}, {}
        for name in self._first.signals:
            rest = np.tile(np.exp(parts["rest", name]), (2, 1))
            means = parts["signals", name].view(complex)[:, :-1] * rest / self._shares
            signals[name] = [Echo(values) for values in means]
        for name, first in self._first.estimates.items():
            adc, (of_adc, of_kurtosis) = parts["adc", name], self._uncertainties[name]
            adc = (
                adc * self._first.coefficients.fastest
                if name == "sta"
                else self._units[name] * np.sinh(adc)
            )
            kurtosis, error = parts["kurtosis", name], errors["kurtosis", name]
            known = error <= KURTOSIS_TOLERANCE * np.maximum(1, np.abs(kurtosis))
            estimates[name] = Estimate(
                adc,
                np.where(known, kurtosis, np.nan),
                parts["tensor", name] * self._tensor_sizes(name, adc),
                (of_adc + errors["adc", name]) * np.abs(adc) + 0 * first.adc_uncertainty,
                np.where(known, of_kurtosis + error, np.nan),
            )
            if first.unfiltered is not None:
                off = adc[:, -1] / parts["filter", name]
                relative = self._unfiltered[name] + errors["filter", name] / parts["filter", name]
                both = np.column_stack([off, np.abs(relative * off)])
                estimates[name] = replace(estimates[name], unfiltered=both)
        derivatives = parts.get(("derivatives", ""))
        return replace(self._first, signals=signals, estimates=estimates, derivatives=derivatives)


def interpolated(
    solve: Callable[[Floats], list[Solution]],
    points: Floats,
    most: int,
    accuracy: float,
    sizes: Sequence[float],
) -> tuple[Iterator[Solution], int] | None:
    """Return solutions at coordinates, and the number of solves; or None, if `most` are too few.

    The solutions have the coefficients and the summary of the centre. `sizes` are those of the
    parameters whose derivatives they have.
    """
    layouts, solves = list[_Layout](), 0

    def sample(nodes: Floats) -> Floats:
        nonlocal solves
        solutions, solves = solve(nodes), solves + len(nodes)
        if not layouts:
            layouts.append(_Layout(solutions[0], accuracy, sizes))
        return np.array([layouts[0].row(solution) for solution in solutions])

    tests = check_points(points.shape[1])
    found = interpolate(sample, lambda rows: layouts[0].errors(rows), tests, most - len(tests))
    if found is None or not layouts[0].smooth:
        return None
    polynomial, missed = found[0], np.abs(found[1]).max(axis=0)
    return (layouts[0].solution(polynomial(x[None])[0], missed) for x in points), solves
