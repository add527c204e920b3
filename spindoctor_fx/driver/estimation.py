"""Goal-oriented error indicators: how much each cell adds to the error of a signal or an ADC.

The error of a signal is the residual of the magnetization u, weighted by the error of the adjoint
solution z. That is at most the integral over time of ‖e(u)‖ ‖e(z)‖, with the errors in the energy
norm of each cell. The adjoint solves the Bloch-Torrey equation for the gradient played backwards,
so for a mirrored sequence it is u itself.

The ADC is a mean over frequencies of the energy of the response to a gradient. Its relative error
is taken as that of this energy, at the slowest and the fastest rate that the sequences have.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.linalg import eigh

from spindoctor_fx.core.arrays import Complexes, Floats, Ints
from spindoctor_fx.core.parallel import on_root
from spindoctor_fx.discretization.adaptivity.defect import DefectProblem, Drift
from spindoctor_fx.discretization.adaptivity.request import Request
from spindoctor_fx.discretization.fem.lattice import Lattice
from spindoctor_fx.driver.setup import Problem
from spindoctor_fx.models.enlarged import on_mesh
from spindoctor_fx.physics.acquisition.encoding import Encoding
from spindoctor_fx.physics.acquisition.length_scales import time_quadrature
from spindoctor_fx.physics.coefficients import Coefficients
from spindoctor_fx.solvers.base import Echo

_SMALL_COMPARTMENT = 0.01
"""The part of the volume below which a compartment's ADC counts in proportion to its size."""


@dataclass(frozen=True, eq=False)
class Indicator:
    """The estimated error of one quantity.

    Attributes:
        kind: "signal" for an error over the signal at b = 0, or "adc" for a relative error.
        cells: The part of it that each cell causes.
        edges: How much the error varies along each edge, by (cell, edge), in any unit.
        groups: For each cell, the sum that it adds to. The ADC has one for each compartment.
    """

    kind: str
    cells: Floats
    edges: Floats
    groups: Ints

    @property
    def error(self) -> float:
        """The largest of the sums."""
        return float(np.bincount(self.groups, self.cells).max())


class Estimator:
    """Estimates the errors of a solid whose mesh rank 0 holds. It is collective over the world.

    Attributes:
        echoes: As a by-product, the echoes of the test set by their fingerprints.
    """

    def __init__(self, problem: Problem, request: Request) -> None:
        assert problem.discretization is not None
        self._problem, self._model, self._request = problem, problem.model.solid, request
        self._peers = problem.settings.peers
        self._world, self._summary = problem.scheduler.world, problem.discretization.summary
        self._given = self._settings = replace(
            problem.settings.automatic(rtol=None, atol=None),
            field_times=lambda profile: time_quadrature(profile)[0],
            rough_fields=True,
        )
        self.echoes: dict[str, Echo] = {}

    def indicators(self, signals: bool) -> list[Indicator]:
        """Return on rank 0 an indicator for each ADC, and for each signal if that is wanted."""
        found, lattice = list[Indicator](), self._model.lattice
        for point in self._request.points:
            coefficients, self._settings = point.on_mesh, on_mesh(self._given, point)
            self._shared(partial(self._assemble, coefficients, lattice))
            found += self._of_signals(coefficients, point.enlargement) if signals else []
            found += self._of_adcs(coefficients)
        vars(self).pop("_defect", None)
        return found

    def _shared(self, work: Callable[[], None]) -> None:
        """Do work on all ranks if each holds the whole problem, and otherwise on rank 0."""
        if self._peers.size > 1:
            work()
        else:
            on_root(self._world, work)

    def _assemble(self, coefficients: Coefficients, lattice: Lattice | None) -> None:
        mesh = self._problem.discretization
        assert mesh and lattice  # noqa: PT018
        rate = 1 / max(profile.duration for profile in self._request.profiles)
        source, unknowns = self._peers.bcast(mesh.source), lattice.points_of_cells
        self._comoving: tuple[Ints, Floats] | None = None
        if source.period is not None or self._model.axial:
            points = np.unique(lattice.unknowns, return_index=True)[1]
            self._comoving = points, lattice.mesh.points[points]
            unknowns = lattice.unknowns[unknowns]
        self._defect = DefectProblem(source, coefficients, mesh.degree, unknowns, rate)

    def _solve(self, coefficients: Coefficients, encodings: Sequence[Encoding]) -> list[Echo]:
        return self._problem.scheduler.solve(self._model, encodings, coefficients, self._settings)

    def _of_signals(self, coefficients: Coefficients, enlargement: float) -> list[Indicator]:
        probes = [
            e.scaled(enlargement) for e in self._request.test_set(self._model.facts["unknowns"])
        ]
        if not probes:
            return []
        rests = [e.without_gradient() for e in probes]
        if not coefficients.at_rest:
            probes, rests = [*probes, rests[0]], [*rests, rests[0]]
        first, second = coefficients.density[coefficients.open_interfaces].T
        self_adjoint = np.array_equal(first, second)
        mirrors = [
            e if e.profile.mirrored else Encoding(e.profile.backwards(), e.axes) for e in probes
        ]
        wanted = list(dict.fromkeys([*probes, *(mirrors if self_adjoint else [])]))
        distinct_rests = list({rest.profile.timing: rest for rest in rests}.values())
        solved = self._solve(coefficients, wanted + distinct_rests)
        echoes = dict(zip(wanted, solved, strict=False))
        if enlargement == 1:
            self.echoes = {e.fingerprint: x.without_fields() for e, x in echoes.items() if e.b}
        volumes = self._summary.volumes
        at_rest = {
            rest.profile.timing: max(float(echo.means.real @ volumes), 1e-300)
            for rest, echo in zip(distinct_rests, solved[len(wanted) :], strict=True)
        }
        # Each pair is a probe's index, its adjoint, the adjoint's coefficients, and its scale.
        pairs: list[tuple[int, Echo, Coefficients, Floats]] = []
        ones = np.ones_like(coefficients.density)
        if self_adjoint:
            scale = 1 / np.where(coefficients.density > 0, coefficients.density, np.inf)
            pairs += [(i, echoes[mirror], coefficients, scale) for i, mirror in enumerate(mirrors)]
        adjoints = [] if self_adjoint else [(ones, list(range(len(probes))))]
        if coefficients.exchanging:
            # The signal of one compartment has an adjoint that jumps across its membranes.
            colours = self._summary.colours
            adjoints.append((colours / colours.max(), sorted({0, len(probes) - 1})))
        for density, chosen in adjoints:
            dual = replace(coefficients, density=density, balanced=False)
            found = self._solve(dual, [mirrors[index] for index in chosen])
            pairs += [(i, echo, dual, ones) for i, echo in zip(chosen, found, strict=True)]
        indicators: list[Indicator] = []

        def weigh() -> None:
            for index, probe in enumerate(probes):
                echo, weights = echoes[probe], time_quadrature(probe.profile)[1]
                errors, norms = self._errors(probe, echo.fields, coefficients)
                for _, adjoint, dual, scale in (pair for pair in pairs if pair[0] == index):
                    dual_norms = norms
                    if adjoint is not echo:
                        dual_norms = self._errors(mirrors[index], adjoint.fields, dual)[1]
                    cells = (norms * dual_norms[:, ::-1]) @ weights
                    cells *= scale[self._defect.compartment]
                    # An edge counts for as much as the error along it is weighted by the adjoint.
                    sizes = [np.linalg.norm(n, axis=0) for n in (norms, dual_norms[:, ::-1])]
                    shares = np.repeat(weights * sizes[1] / np.maximum(sizes[0], 1e-100), 2)
                    edges = self._defect.amplitudes(errors, shares)
                    cells /= at_rest[probe.profile.timing]
                    indicators.append(Indicator("signal", cells, edges, np.zeros(len(cells), int)))

        self._shared(weigh)
        return indicators

    def _errors(
        self, encoding: Encoding, fields: Complexes, coefficients: Coefficients
    ) -> tuple[Floats, Floats]:
        """Return the errors' real and imaginary parts, and their norms by (cell, time)."""
        peers, found = self._peers, []
        times = time_quadrature(encoding.profile)[0]
        own = peers.scatter(np.array_split(fields, peers.size) if peers.rank == 0 else None).T
        times = np.array_split(times, peers.size)[peers.rank]
        stored = encoding.profile.is_stored(times)
        for part in np.split(np.arange(len(times)), np.flatnonzero(np.diff(stored)) + 1):
            if len(part):
                values, drift = np.ascontiguousarray(own[:, part]), None
                if self._comoving is not None:  # What the elements approximate is M exp(i q·x).
                    q, (points, x) = (
                        encoding.axes @ encoding.profile.integral(times[part]).T,
                        self._comoving,
                    )
                    values = np.ascontiguousarray(values[points] * np.exp(1j * x @ q[: x.shape[1]]))
                    drift = Drift(np.repeat(q, 2, axis=1), (1j * values).view(float))
                now = coefficients.stored if stored[part[0]] else coefficients
                errors = self._defect.errors(values.view(float), now, drift)
                found.append((errors, self._defect.energies(errors)))
        errors, energies = map(np.hstack, zip(*peers.allreduce(found), strict=True))
        return errors, np.sqrt(energies[:, ::2] + energies[:, 1::2])

    def _of_adcs(self, coefficients: Coefficients) -> list[Indicator]:
        request, indicators = self._request, list[Indicator]()
        slowest = 2 / max(profile.duration for profile in request.profiles)
        fastest = 1 / min(profile.time_scale for profile in request.profiles)
        rates = [fastest, slowest] if fastest > 3 * slowest else [np.sqrt(fastest * slowest)]
        for variant in self._without_relaxation(coefficients):
            for rate in rates:
                responses, products = self._model.responses(
                    variant, self._settings, rate, request.directions
                )

                def weigh(
                    variant: Coefficients = variant, w: Floats = responses, p: Floats = products
                ) -> None:
                    indicators.append(self._of_responses(variant, w, p))

                self._shared(weigh)
        return indicators

    def _without_relaxation(self, coefficients: Coefficients) -> Iterator[Coefficients]:
        t2, relaxivity = np.inf * coefficients.t2, 0 * coefficients.relaxivity
        still = replace(coefficients, t1=t2, t2=t2, relaxivity=relaxivity, balanced=False)
        if coefficients.exchanging and self._request.encodings:
            yield still
        if self._request.closed or not coefficients.exchanging:
            yield replace(still, permeability=0 * coefficients.permeability)

    def _of_responses(
        self, coefficients: Coefficients, responses: Floats, products: Floats
    ) -> Indicator:
        """In each compartment, take the direction with the largest relative error."""
        defect = self._defect
        values, drift = responses.T, None
        if self._comoving is not None:
            values = values[self._comoving[0]]
            drift = Drift(self._request.directions, np.ones_like(values))
        errors = defect.errors(values, coefficients, drift)
        energies = defect.products(errors)
        mixes = np.array(
            [
                eigh(e, p + 1e-12 * np.trace(p) * np.eye(len(p)))[1][:, -1]
                for e, p in zip(energies, products, strict=True)
            ]
        )
        worst = np.sum(errors * mixes[defect.compartment_of_bubbles()], axis=1, keepdims=True)
        volumes = self._summary.volumes
        weights = np.minimum(1, volumes / volumes.sum() / _SMALL_COMPARTMENT)
        weights *= coefficients.density > 0
        cells = defect.energies(worst)[:, 0] * weights[defect.compartment]
        return Indicator("adc", cells, defect.amplitudes(worst, np.ones(1)), defect.compartment)
