"""One basis for many points of the parameters, enriched by the residuals of the full equations.

Each round takes points and gradients that the basis was not made from. It adds the responses to
their residuals, and compares their signals before and after. The basis is good once that changes
nothing for a whole series of points.
"""

import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import cholesky, solve_triangular
from scipy.sparse import csr_array

from spindoctor_fx.core.arrays import Complexes, Floats
from spindoctor_fx.core.parallel import total
from spindoctor_fx.discretization.operators import Operators
from spindoctor_fx.physics.acquisition.encoding import Encoding
from spindoctor_fx.physics.coefficients import Coefficients
from spindoctor_fx.physics.parameters import Variation
from spindoctor_fx.solvers.linear import RealSolver
from spindoctor_fx.solvers.modal.multigrid import TwoLevelCycle, suits
from spindoctor_fx.solvers.modal.orthonormal import OrthonormalBasis
from spindoctor_fx.solvers.parametric.dynamics import Dynamics, Path, ReducedTerms
from spindoctor_fx.solvers.parametric.expansion import Expansion
from spindoctor_fx.solvers.parametric.reduced import difference
from spindoctor_fx.solvers.parametric.terms import entries_of

MOST_VECTORS = 900
"""Beyond this size a reduced solve is hardly quicker than a run's own methods."""

_MOST_NUMBERS = 2e8
"""The limit on vectors times a rank's unknowns."""

_RESIDUAL = 3.0
"""The energy that a residual may have, over the tolerance. It bounds the error about threefold."""

_NEAR = 3.0
"""A change of up to so many tolerances shows that the basis lacks only a little."""

_AT_ONCE = 3
"""The number of trials in a round, if they are at different points."""


@dataclass(frozen=True, eq=False)
class Trial:
    """Encodings of one profile at one point, with the parameters whose derivatives count."""

    point: Coefficients
    encodings: Sequence[Encoding]
    variations: Sequence[Variation]


class _Builder:
    """Its methods are collective over the operators' ranks."""

    def __init__(
        self, operators: Operators, expansion: Expansion, shift: float, tolerance: float
    ) -> None:
        self._operators, self._expansion, self._tolerance = operators, expansion, tolerance
        self._entries, terms = entries_of(expansion, operators), operators.terms
        forms = [operators.mass, *(form for part in self._entries for row in part for form in row)]
        first, count = 1 + len(self._entries[0]), self._entries[1][..., 0].size
        skew = range(first, first + count * expansion.comoving)
        self.space = OrthonormalBasis(operators.pattern, operators.mass, forms, skew)
        values = operators.stiffness + shift * operators.mass
        self.solver: RealSolver | TwoLevelCycle = (
            TwoLevelCycle(terms, values)
            if terms.periodic and suits(operators, values)
            else RealSolver(operators, operators.pattern, values)
        )
        where = (terms.compartment, np.arange(operators.pattern.rows))
        self._sums = csr_array((terms.weights, where), (len(terms.volumes), len(terms.weights)))
        self._integrals = np.empty((len(terms.volumes), 0))
        self._random = np.random.default_rng(0)

    def add(self, vectors: Floats) -> tuple[ReducedTerms, Floats]:
        """Extend the basis. Return the terms in it, and the matrix that makes it orthonormal."""
        operators, known = self._operators, self.space.size
        block = total(operators.comm, self._sums @ self.space.add(vectors, vectors.shape[1]))
        self._integrals = np.hstack([self._integrals[:, :known], block])
        gram, rest = self.space.projected[0], self.space.projected[1:]
        mixes = solve_triangular(cholesky(gram), np.eye(len(gram)))
        shapes = [part.shape[:2] for part in self._entries]
        parts = np.split(mixes.T @ rest @ mixes, np.cumsum(np.prod(shapes, axis=1))[:-1])
        terms = [part.reshape(*s, *gram.shape) for part, s in zip(parts, shapes, strict=True)]
        centres = operators.terms.centres * (not operators.terms.periodic)
        return ReducedTerms(self._expansion, terms, self._integrals @ mixes, centres), mixes

    def outcome(
        self, reduced: ReducedTerms, trial: Trial
    ) -> tuple[tuple[Complexes, Floats], Dynamics, list[Path]]:
        """Solve with the coarsest steps, whose error hardly differs between two bases."""
        dynamics, profile = Dynamics(reduced, trial.point), trial.encodings[0].profile
        ones = np.ones((len(trial.encodings), len(reduced.integrals)), complex)
        outputs = dynamics.outputs.T @ ones.T if trial.variations else None
        paths = dynamics.paths(trial.encodings, 0, self._tolerance, True, outputs)
        slopes = ones[:, :0].real
        if trial.variations:
            slopes = dynamics.slopes(paths, ones, trial.variations, profile)
        size = max(dynamics.at_rest(profile), 1e-300)
        return (dynamics.signals(paths[0], profile) / size, slopes / size), dynamics, paths

    def residuals(
        self, trial: Trial, dynamics: Dynamics, paths: Sequence[Path], mixes: Floats, count: int
    ) -> Floats:
        """Return random sums of the paths' residuals, whose mean energy is that of one path."""
        sizes = [np.linalg.norm(s) for s in (dynamics.initial, dynamics.outputs.sum(axis=0))]
        parts = np.zeros((2 + len(dynamics.moments), len(mixes), count))
        for path, size in zip(paths, sizes, strict=False):
            weights = np.sqrt(path.weights[:, None] / len(trial.encodings)) / size
            shape = (*path.factors.shape[1:], 2 * count)
            mixing = self._random.normal(size=shape).view(complex) * weights[..., None]
            for part, factors in zip(parts, [np.ones(1), *path.factors], strict=True):
                part += np.tensordot(path.states, mixing * factors[..., None], 2).real
        slope = -dynamics.rates[:, None] * parts[0] - np.sum(dynamics.moments @ parts[1:-1], axis=0)
        if parts[-1].any():
            slope -= dynamics.change @ parts[-1]
        forms = [self._operators.mass, *self._expansion.combined(self._entries, trial.point)]
        pairs = (pair for pair in zip(forms, (slope, *parts), strict=True) if pair[1].any())
        multiply, vectors = self._operators.pattern.multiply, self.space.vectors
        images = (multiply(form, vectors @ (mixes @ (dynamics.modes @ p))) for form, p in pairs)
        return sum(images, np.zeros((len(vectors), count)))


def build_basis(
    operators: Operators,
    expansion: Expansion,
    starts: Floats,
    trials: Iterator[Trial],
    series: int,
    shift: float,
    tolerance: float,
    report: Callable[[str], None],
) -> tuple[ReducedTerms, int] | None:
    """Return the reduced terms, and how many of their vectors are enough; or None, if too many.

    Args:
        operators: The operators at a central point, with all membranes open that ever are.
        expansion: The terms of the equations.
        starts: The first vectors, as columns. They span all initial states and outputs.
        trials: An endless series of tests.
        series: How many trials in a row must pass.
        shift: About the rate at which the states change, in 1/µs.
        tolerance: The change of a signal that passes, as a part of the signal at b = 0.
        report: A function that is told how far the basis is.
    """
    builder, comm = _Builder(operators, expansion, shift, tolerance), operators.comm
    most = min(MOST_VECTORS, _MOST_NUMBERS * comm.size / operators.pattern.size)
    reduced, mixes = builder.add(starts)
    passed, found = 0, None
    for batch in itertools.batched(trials, min(series, _AT_ONCE)):
        report(f"the basis has {reduced.size} vectors so far")
        count = max(18, reduced.size // 5) // len(batch)
        before = [builder.outcome(reduced, trial) for trial in batch]
        pairs = list(zip(batch, before, strict=True))
        residuals = np.hstack([builder.residuals(t, *old[1:], mixes, count) for t, old in pairs])
        responses = builder.solver.solve(residuals)
        energies = total(comm, np.sum(residuals * responses, axis=0)).reshape(len(batch), -1)
        richer = builder.add(responses)
        change = np.inf
        if energies.mean(axis=1).max() < _RESIDUAL * tolerance:
            change = max(
                difference(old[0], builder.outcome(richer[0], t)[0], [v.size for v in t.variations])
                for t, old in pairs
            )
        change = comm.bcast(change)
        passed = passed + len(batch) if change <= tolerance or richer[0].size == reduced.size else 0
        # Near the end only the strongest new vectors stay, since a solve costs the size squared.
        new = richer[0].size - reduced.size
        kept = new if change > _NEAR * tolerance else -(-new // 3)
        if passed >= series:
            found = richer[0].first(reduced.size + kept), reduced.size
            break
        size = reduced.size + kept * (not passed)
        if size > most:
            break
        builder.space.keep(size)
        reduced, mixes = richer[0].first(size), richer[1][:size, :size]
    builder.solver.destroy()
    return found
