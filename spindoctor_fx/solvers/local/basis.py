"""Building a local basis, checking it against the full equations, and growing it until it is good.

The magnetization is smooth, so a few dozen samples of it span it within any small block. The
samples are rough solutions for gradients in random directions, which all take their steps with one
real factorization. Their singular vectors in each block are the basis.
"""

import itertools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from mpi4py import MPI
from scipy.linalg import cholesky, eigh, solve_triangular

from spindoctor_fx.core.arrays import Complexes, Floats
from spindoctor_fx.discretization.operators import Operators
from spindoctor_fx.physics.acquisition.encoding import Encoding, spanned
from spindoctor_fx.physics.acquisition.length_scales import Wavenumbers, hardest, time_quadrature
from spindoctor_fx.solvers.base import Echo, Settings
from spindoctor_fx.solvers.linear import RealSolver
from spindoctor_fx.solvers.local.blocks import Blocks
from spindoctor_fx.solvers.local.terms import LocalTerms
from spindoctor_fx.solvers.selection import Selection

_SHARE = 0.6
"""The part of the tolerance in time that the basis may use, by an estimate that is too high."""

_FOR_FIELDS = 0.03
"""The factor on that if fields are kept, since their error is about the root of the signal's."""

_TRUNCATION = 0.3
"""The part of the basis's tolerance that the samples may lose, in the energy of their blocks."""

_PATHS, _STEPS = 12, 5
"""The number of rough solutions at the default accuracy, and of the steps that each takes."""

_PROBES, _MOST_ROUNDS = 2, 6


class _Builder:
    """Its methods are collective over the peers, which each hold the whole problem."""

    def __init__(self, operators: Operators, settings: Settings) -> None:
        self._operators, self._settings, self._peers = operators, settings, settings.peers
        coefficients, terms = operators.coefficients, operators.terms
        self._multiply = operators.pattern.multiply
        self._encodings = [encoding for encoding in settings.protocol if encoding.b]
        self._wavenumber = Wavenumbers.of(self._encodings, coefficients.slowest).fleeting
        self._duration = max(encoding.profile.duration for encoding in self._encodings)
        self._share = _SHARE * (_FOR_FIELDS if settings.keeps_fields else 1)
        self._tolerance = self._share * min(
            settings.tolerance(operators, e)
            for e in hardest(self._encodings, coefficients.slowest, 1)
        )
        # The fastest gradient winds the finest wave up in four steps.
        fast = 4 * max(encoding.strength for encoding in self._encodings) / self._wavenumber
        slow = 6 / self._duration
        self._shifts = [fast, slow] if fast > 5 * slow else [max(fast, slow)]
        self._stiffness = operators.unrelaxed
        self._solvers = [
            RealSolver(operators, terms.pattern, self._stiffness + shift * operators.mass)
            for shift in self._shifts
        ]
        self._blocks, self.solved = Blocks(terms), dict[str, Echo]()

    def _step(self, states: Complexes, which: int) -> Complexes:
        """Let states diffuse for one backward Euler step."""
        loads = self._shifts[which] * self._multiply(self._operators.mass, states.view(float))
        return np.ascontiguousarray(self._solvers[which].solve(loads)).view(complex)

    def _samples(self) -> list[Floats]:
        """Return rough solutions as columns, whose mean square is about that of a true one."""
        operators, axes = self._operators, spanned(self._encodings)
        more = (1.5e-4 / min(self._tolerance, 1e-4)) ** 0.15
        count = round(_PATHS * more * (axes.shape[1] + 1) / 4)
        random = np.random.default_rng(0)
        directions = random.normal(size=(2, axes.shape[1], count))
        kicks, waves = axes @ (directions / np.linalg.norm(directions, axis=1, keepdims=True))
        # Each winds up to its own wavenumber, from a wave that is there already.
        sizes = self._wavenumber * np.linspace(1, 0.6, count)
        kicks, waves = kicks * sizes / 4, (waves * random.random(count) / 4 - kicks * 0.25) * sizes
        mine = slice(self._peers.rank, None, self._peers.size)
        offsets, samples = operators.terms.offsets, []
        if (turns := np.exp(-1j * (offsets @ kicks[:, mine]))).size:
            states = operators.initial[:, None] * np.exp(-1j * (offsets @ waves[:, mine]))
            for step in range(_STEPS + 2 * (len(self._shifts) > 1)):
                states = self._step(states * turns if step < _STEPS else states, step >= _STEPS)
                samples.append(states.view(float).astype(np.float32))
        own = np.hstack(samples) if samples else np.empty((len(offsets), 0), np.float32)
        parts = self._peers.allgather(own)
        return [part * np.float32((2 / sum(p.shape[1] for p in parts)) ** 0.5) for part in parts]

    def _exact(self) -> Floats:
        """Return what every block must hold: x, and the boundary layers that an ADC depends on."""
        offsets = self._operators.terms.offsets
        layers = self._solvers[-1].solve(self._multiply(self._stiffness, offsets))
        return np.column_stack([offsets, layers])

    def _compressed(self, exact: Floats, samples: list[Floats], truncation: float) -> list[Floats]:
        """Return each block's basis, which loses so much of the samples' signal."""
        operators, blocks = self._operators, self._blocks
        energy = blocks.diagonal(self._stiffness + self._shifts[-1] * operators.mass)
        mass = blocks.diagonal(operators.mass)
        volumes = np.bincount(blocks.label, operators.terms.weights)
        size = np.average(
            (operators.coefficients.density / operators.coefficients.scale) ** 2,
            weights=operators.volumes,
        )
        allowed = truncation * size / self._duration * (np.abs(volumes) + volumes.mean()) / 2
        found = {}
        for number in range(self._peers.rank, len(blocks), self._peers.size):
            rows = blocks.members[number]
            given = np.column_stack([np.ones(len(rows)), exact[rows] - exact[rows].mean(axis=0)])
            own = np.hstack([part[rows] for part in samples], dtype=float)
            found[number] = _block_basis(
                given, own, energy[rows][:, rows], mass[rows][:, rows], allowed[number]
            )
        found = {
            number: basis for part in self._peers.allgather(found) for number, basis in part.items()
        }
        return [found[number] for number in range(len(blocks))]

    def _check(self, terms: LocalTerms, probes: Sequence[Encoding]) -> tuple[float, list[Floats]]:
        """Return the worst estimated error over the tolerance, and the probes' corrected states."""
        reduced = Operators(terms, self._operators.coefficients)
        settings = replace(
            self._settings.automatic(rtol=None, atol=None),
            field_times=lambda profile: time_quadrature(profile)[0],
            peers=self._operators.comm,
            groups=1,
        )
        mine = list(probes[self._peers.rank :: self._peers.size])
        results = []
        echoes = Selection(reduced, settings, mine).solve(range(len(mine)))
        for echo, probe in zip(echoes, mine, strict=True):
            results.append((probe.fingerprint, echo, *self._error(reduced, probe, echo.fields)))
        self.solved = dict(self._peers.allreduce([result[:2] for result in results]))
        error = self._peers.allreduce(max((result[2] for result in results), default=0), MPI.MAX)
        return error, self._peers.allreduce([result[3] for result in results]) if error > 1 else []

    def _error(
        self, reduced: Operators, probe: Encoding, fields: Complexes
    ) -> tuple[float, Floats]:
        """Weigh the residual of the full equations by that of the adjoint, its mirror image."""
        full, terms, coefficients = self._operators, reduced.terms, reduced.coefficients
        assert isinstance(terms, LocalTerms)
        times, weights = time_quadrature(probe.profile)
        shared = coefficients.common_relaxation(probe.profile, times)
        states, stored = (
            np.ascontiguousarray(fields.T * np.exp(shared)),
            probe.profile.is_stored(times),
        )
        gradients = 1j * probe.profile(times).T

        def generator(operators: Operators, values: Complexes) -> Floats:
            multiply = operators.pattern.multiply
            images = multiply(operators.stiffness, values.view(float))
            if stored.any():
                own = np.repeat(stored, 2)
                images[:, own] = multiply(operators.stored.stiffness, values.view(float)[:, own])
            for axis, factors in zip(probe.axes.T, gradients, strict=True):
                images += multiply(operators.moment(axis), (values * factors).view(float))
            return images

        lifted = terms.lift(states)
        slopes = terms.lift(terms.solve_mass(generator(reduced, states)))
        residuals = self._multiply(full.mass, slopes) - generator(full, lifted)
        errors = self._solvers[-1].solve(residuals)
        energies = np.abs(np.einsum("ij,ij->j", errors, residuals)).reshape(-1, 2).sum(axis=1)
        mirror = energies[::-1] if probe.profile.mirrored else energies
        error = weights @ np.sqrt(energies * mirror) / (full.initial**2 @ full.terms.weights)
        scales = np.repeat(np.sqrt(weights / times[-1] / _PROBES), 2)
        corrected = ((lifted.view(float) + errors) * scales).astype(np.float32)
        return float(error / self._share / self._settings.tolerance(full, probe)), corrected

    def build(self) -> LocalTerms | None:
        """Compress the samples, and add what the probes show to be missing, until none is."""
        exact, samples, truncation = self._exact(), self._samples(), _TRUNCATION * self._tolerance
        ranked = hardest(
            self._encodings, self._operators.coefficients.slowest, _PROBES * _MOST_ROUNDS
        )
        for probes in itertools.islice(
            itertools.cycle(itertools.batched(ranked, _PROBES)), _MOST_ROUNDS
        ):
            vectors = self._compressed(exact, samples, truncation)
            terms = LocalTerms(self._operators.terms, self._blocks, vectors)
            error, corrected = self._check(terms, probes)
            if error <= 1:
                return terms
            terms.destroy()
            samples += corrected
            truncation *= np.clip(0.5 / error, 0.1, 0.5)
        return None

    def destroy(self) -> None:
        """Free what PETSc holds."""
        for solver in self._solvers:
            solver.destroy()


def _block_basis(
    given: Floats, samples: Floats, energy: Floats, mass: Floats, allowed: float
) -> Floats:
    """Return the span of the given columns and of the samples, but for so much of their energy."""
    columns = np.hstack([given, samples])
    gram, count = columns.T @ (energy @ columns), given.shape[1]
    norms = np.sqrt(gram.diagonal()[:count])
    chosen = np.eye(len(gram), 1) / norms[0]

    def outside(candidates: Floats) -> tuple[Floats, Floats]:
        """Return the singular energies and vectors of what the chosen columns miss of some."""
        rest = candidates - chosen @ (chosen.T @ gram @ candidates)
        sizes, mixes = eigh(rest.T @ gram @ rest, driver="evd", check_finite=False)
        return sizes, rest @ mixes / np.sqrt(np.maximum(sizes, 1e-300))

    identity = np.eye(len(gram))
    sizes, found = outside(identity[:, 1:count] / np.maximum(norms[1:], 1e-6 * norms[0]))
    chosen = np.hstack([chosen, found[:, sizes > 1e-9]])
    sizes, found = outside(identity[:, count:])
    kept = (np.cumsum(np.maximum(sizes, 0)) > allowed) & (
        sizes > 1e-12 * np.trace(gram[count:, count:])
    )
    basis = columns @ np.hstack([chosen, found[:, kept][:, ::-1]])[:, : len(columns)]
    factor = cholesky(basis.T @ (mass @ basis), lower=True, check_finite=False)
    basis = solve_triangular(factor, basis.T, lower=True, check_finite=False).T
    return np.asarray(basis / basis[0, 0])


def local_terms(
    operators: Operators, settings: Settings
) -> tuple[LocalTerms | None, dict[str, Echo]]:
    """Build a local basis that is good for `settings.protocol`, with the peers, if there is one.

    Also return, by their fingerprints, the probes' echoes with fields at the quadrature's times.
    """
    builder = _Builder(operators, settings)
    terms = builder.build()
    builder.destroy()
    return terms, builder.solved
