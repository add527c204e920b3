"""Choosing and solving the low b-values that the ADC and the kurtosis at b = 0 take.

The ADC is a quadratic form in the gradient, and the next term of log S is a quartic one. So at
most 15 directions of a linear encoding are solved, and the others follow. A direction in which
that is not precise enough, as across a thin fibre, gets b-values of its own.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from spindoctor_fx.core.arrays import Array, Floats
from spindoctor_fx.models.adc.fit import Cumulants, fit_cumulants
from spindoctor_fx.physics.acquisition.measurements import Measurement

type Sampler = Callable[[Sequence[Measurement], bool], Floats | None]
"""Solves measurements, precisely or to the case's accuracy, and returns their attenuations by
(measurement, compartment and then all); or None, if that would cost too much."""

PRECISE = 4e-7
"""The accuracy of precise solves. The kurtosis is a second difference, which magnifies errors."""

ADC_TOLERANCE, KURTOSIS_TOLERANCE = 0.01, 0.02

_NOISE = PRECISE / 20
"""The error that precise solves really have; `benchmarks/cumulants.py` checks it."""

_LOWEST = 0.04
"""The first b-value times the greatest diffusivity. The others are this times powers of 2."""

_LEVELS = 4
"""The number of b-values in a run, which is enough to estimate the error of the kurtosis."""

_MOST_ROUNDS = 4
_MOST_DIRECTIONS = 70

_LEAST_SHARE = 0.02
"""The part of the signal from which a compartment's own kurtosis is worth further solves."""


class FormInterpolation:
    """Interpolates a homogeneous polynomial of the gradient from a few of the measurements.

    Attributes:
        nodes: Their indices, chosen from `among` or from all by a pivoted Cholesky factorization.
    """

    def __init__(
        self, heads: Sequence[Measurement], degree: int, among: Sequence[int] = ()
    ) -> None:
        groups: dict[object, list[int]] = {}
        for index, head in enumerate(heads):
            # A filter turns with the direction, so its ADC is no quadratic form.
            groups.setdefault(head.unit.profile if head.filter is None else index, []).append(index)
        self.nodes: list[int] = []
        self._groups = []
        for members in map(np.array, groups.values()):
            sizes, mixes = np.linalg.eigh(heads[members[0]].unit.profile.integral.gram)
            root = mixes * np.sqrt(np.maximum(sizes, 0))
            vectors = np.array([(heads[index].unit.axes @ root).ravel() for index in members])
            nodes, weights, rest = _interpolation(
                vectors, degree, np.isin(members, among or members)
            )
            self.nodes += members[nodes].tolist()
            self._groups.append((members, members[nodes], weights, rest))

    def __call__(self, values: Floats, errors: Floats) -> tuple[Floats, Floats]:
        """Return values and errors by (measurement, signal), from those at the nodes."""
        found, bounds = np.empty_like(values), np.empty_like(errors)
        for members, nodes, weights, rest in self._groups:
            known = np.isfinite(errors[nodes]).all(axis=0)
            given, given_errors = (np.where(known, a[nodes], 0) for a in (values, errors))
            found[members] = np.where(known, weights @ given, np.nan)
            carried = np.sqrt(weights**2 @ given_errors**2) + rest[:, None] * abs(given).max(axis=0)
            bounds[members] = np.where(known, carried, np.inf)
        return found, bounds


def _interpolation(
    vectors: Floats, degree: int, allowed: Array
) -> tuple[list[int], Floats, Floats]:
    """Return the nodes, the weights by (vector, node), and what these leave of each vector."""
    left, nodes = np.sum(vectors**2, axis=1) ** degree, list[int]()
    factor = np.zeros((len(vectors), 0))
    while left[allowed].max() > 1e-9 and len(nodes) < _MOST_DIRECTIONS:
        nodes.append(node := int(np.round(np.log(np.maximum(left * allowed, 1e-30)), 5).argmax()))
        column = ((vectors @ vectors[node]) ** degree - factor @ factor[node]) / np.sqrt(left[node])
        factor, left = np.column_stack([factor, column]), left - column**2
    rest = np.sqrt(np.where(left > 1e-12, left, 0))
    return nodes, np.linalg.solve(factor[nodes].T, factor.T).T, rest


class LowB:
    """Finds the cumulants of some encodings.

    Args:
        heads: A measurement of each encoding.
        sample: The function that solves further b-values.
        fastest: The greatest diffusivity, in mm²/s.

    Attributes:
        complete: Whether all solves that were needed could be afforded.
    """

    def __init__(self, heads: Sequence[Measurement], sample: Sampler, fastest: float) -> None:
        self._heads, self._sample, self._fastest = heads, sample, fastest
        quartic = FormInterpolation(heads, 4)
        self._forms = [FormInterpolation(heads, 2, quartic.nodes), quartic]
        self._data: list[dict[float, tuple[Floats, float]]] = [{} for _ in heads]
        self.complete = True

    def cumulants(
        self,
        given: Sequence[tuple[Floats, Floats]],
        shares: Floats,
        accuracy: float,
        highest: float,
    ) -> Cumulants:
        """Return the cumulants by (term, encoding, compartment and then all).

        Args:
            given: The b-values and the attenuations that each encoding has already. They are
                used only if precise solves cost too much.
            shares: Each compartment's part of the signal at b = 0, by (encoding, compartment).
            accuracy: The accuracy of the given attenuations.
            highest: The greatest b-value that the mesh can be trusted with, however slow the decay.
        """
        self._signals = shares.shape[1] + 1
        nodes = self._forms[1].nodes
        if not self._add([(node, level) for node in nodes for level in range(_LEVELS)]):
            return self._roughly(given, accuracy)
        counts = np.column_stack([shares >= _LEAST_SHARE, np.ones(len(shares), bool)])
        found = self._fit()
        for _ in range(_MOST_ROUNDS):
            # The whole signal comes first, since the compartments' may not be affordable.
            wanted = self._wanted(found, np.arange(self._signals) == self._signals - 1, highest)
            if wanted and not self._add(wanted):
                break
            limit = min(highest, 10 / self._fastest)
            if not (wanted or self._add(self._wanted(found, counts, limit), needed=False)):
                break
            found = self._fit()
        return found

    def _b(self, level: int) -> float:
        return float(f"{_LOWEST / self._fastest:.3g}") * 2.0**level

    def _add(
        self, wanted: Sequence[tuple[int, int]], noise: float = 0, needed: bool = True
    ) -> bool:
        """Solve pairs of an encoding and a level; precisely, unless their `noise` is given."""
        rows = [replace(self._heads[index], b=self._b(level)) for index, level in wanted]
        if not rows or (found := self._sample(rows, not noise)) is None:
            self.complete &= not needed
            return False
        for (index, _), row, attenuation in zip(wanted, rows, found, strict=True):
            self._data[index][row.b] = (attenuation, noise or _NOISE)
        return True

    def _roughly(self, given: Sequence[tuple[Floats, Floats]], accuracy: float) -> Cumulants:
        def noise(b: float) -> float:
            return float(accuracy / 8 * min(1, b * self._fastest) ** 0.5)

        for data, (b, attenuations) in zip(self._data, given, strict=True):
            data |= {
                x: (row, noise(x)) for x, row in zip(b.tolist(), attenuations, strict=True) if x
            }
        found = self._fit()
        if not (found.adc_error[:, -1] <= ADC_TOLERANCE).all():
            wanted = [(node, -1) for node in self._forms[0].nodes]
            return self._fit() if self._add(wanted, noise(self._b(-1))) else found
        return found

    def _own_fit(self, data: dict[float, tuple[Floats, float]]) -> Cumulants:
        rows = np.array([row for row, _ in data.values()]).reshape(-1, self._signals)
        noise = np.array([noise for _, noise in data.values()])
        return fit_cumulants(np.array(list(data)), rows, noise, self._fastest)

    def _fit(self) -> Cumulants:
        own = Cumulants.stacked([self._own_fit(data) for data in self._data])
        terms = [
            form(*pair) for form, *pair in zip(self._forms, own.values, own.errors, strict=True)
        ]
        return own.or_better(Cumulants(*map(np.array, zip(*terms, strict=True))))

    def _wanted(self, found: Cumulants, counts: Array, highest: float) -> list[tuple[int, int]]:
        """Return the b-values that would help the signals that count, where they are too rough."""
        rough = (found.adc_error > ADC_TOLERANCE / 3) | (
            found.kurtosis_error > KURTOSIS_TOLERANCE / 2
        )
        wanted: dict[tuple[int, int], None] = {}
        for index, signal in np.argwhere(rough & counts & np.isfinite(found.adc)).tolist():
            slowness = self._fastest / max(abs(found.adc[index, signal]), 1e-100)
            first = int(np.floor(np.log2(slowness)))
            if self._b(first + _LEVELS - 2) > highest:
                continue
            missing = [
                k for k in range(first, first + _LEVELS) if self._b(k) not in self._data[index]
            ]
            # If the signal has decayed enough and is still too rough, its series converges slowly.
            lower = next(k for k in range(first, -99, -1) if self._b(k) not in self._data[index])
            wanted |= dict.fromkeys((index, level) for level in missing or [lower, lower - 1])
        return [(index, k) for index, k in wanted if self._b(k) not in self._data[index]]
