"""Solving all models of a case for one set of coefficients."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from spindoctor_fx.case.options import MODELS, needs_hadc
from spindoctor_fx.core.arrays import Floats
from spindoctor_fx.core.errors import ignoring_warnings
from spindoctor_fx.driver.cache import HADC, Cache
from spindoctor_fx.driver.plan import Plan
from spindoctor_fx.driver.setup import Problem
from spindoctor_fx.geometry.generated import GeneratedShape
from spindoctor_fx.io.dataset import Solution
from spindoctor_fx.models.adc.estimates import Encodings, Estimate, attenuations
from spindoctor_fx.models.adc.low_b import PRECISE
from spindoctor_fx.models.base import BlochTorrey, Model, QuadraticModel
from spindoctor_fx.models.karger import Karger
from spindoctor_fx.models.parametric import Derivatives
from spindoctor_fx.models.response import attenuations_and_slopes
from spindoctor_fx.models.sta import sta_forms
from spindoctor_fx.physics.acquisition.encoding import Encoding
from spindoctor_fx.physics.acquisition.measurements import Answers, Measurement, tasks_of
from spindoctor_fx.physics.acquisition.sequences import time_course
from spindoctor_fx.physics.coefficients import Coefficients
from spindoctor_fx.solvers.base import Echo, Settings, no_fields

_ALLOWANCE = 20.0
"""The estimated seconds that the low b-values may take in any run: a judgement of patience."""

_BORROWING = 2.0
"""The estimated seconds from which the low b-values use the measurements' modal basis, if any."""

_BASIS_ACCURACY = 2e-5
"""The accuracy of a basis for low b-values, with which `benchmarks/cumulants.py` meets its
bounds."""


def _measured(echoes: list[Echo], answers: Answers) -> list[Echo]:
    """Return the echo of each measurement and then of each reference, from those of the tasks."""
    if answers.weights is None:
        pairs = zip(answers.tasks, answers.conjugated, strict=True)
        return [echoes[index].conjugate() if flag else echoes[index] for index, flag in pairs]
    means = answers(np.array([echo.means for echo in echoes]))
    seconds = (sum(echoes[index].seconds for index in set(run)) for run in answers.runs)
    return [Echo(own, seconds=time) for own, time in zip(means, seconds, strict=True)]


class Point:
    """One point of a sweep. Solving it is collective over the scheduler's world.

    Its signals come from the problem's model, unless a `reduced` one is given.

    Attributes:
        echoes: The Bloch-Torrey echo of each of the plan's tasks, once they are solved.
        forms: The forms of "hadc" and "sta" for each sequence, once they are solved.
    """

    def __init__(
        self,
        plan: Plan,
        problem: Problem,
        coefficients: Coefficients,
        cache: Cache,
        reduced: BlochTorrey | None = None,
    ) -> None:
        self._model = reduced or problem.model
        self._summary = problem.model.summary.scaled(coefficients.enlargement)
        self._plan, self._problem = plan, problem
        self._coefficients, self._cache = coefficients, cache
        self._solve, self._spent = problem.scheduler.solve, 0.0
        self.echoes: list[Echo] = []
        self.forms: dict[str, list[Floats]] = {}
        self._hadc: list[Floats] = []

    def solve(self, normals: Floats | None) -> Solution:
        """Solve the models that the case asks for. The STA needs the walls' `normals`."""
        plan, problem, coefficients = self._plan, self._problem, self._coefficients
        model, settings = self._model, problem.settings
        models, summary = plan.case.solver.models, self._summary
        signals: dict[str, list[Echo]] = {}
        if "btpde" in models:
            self.echoes = self._solve(model, plan.tasks, coefficients, settings, self._cache)
            signals["btpde"] = self.echoes
        if needs_hadc(plan.case.solver):
            self.forms["hadc"] = self.homogenized()
        if normals is not None:
            sta = QuadraticModel(partial(sta_forms, summary.volumes, normals))
            self.forms["sta"] = self._forms(sta)
        if "karger" in models:
            forms = dict(zip(plan.acquisition.profiles, self.forms["hadc"], strict=True))
            self._karger = Karger(summary, forms)
            signals["karger"] = self._solve(self._karger, plan.tasks, coefficients, settings)
        signals = {name: _measured(echoes, plan.answers) for name, echoes in signals.items()}
        fields = plan.case.output.fields and self.echoes and problem.scheduler.group == 0
        field_mesh = problem.model.field_mesh() if fields else None
        field_mesh = field_mesh and field_mesh.scaled(coefficients.enlargement)
        encodings = Encodings(plan.acquisition.measurements)
        estimates = {name: self._adc(name, encodings, signals) for name in MODELS if name in models}
        if any(time_course(own).filter_b is not None for own in plan.acquisition.sequences):
            estimates |= {
                name: self._unfiltered(name, encodings, estimates[name]) for name in signals
            }
        if "sta" in estimates:
            encodings.check_short_time(estimates["sta"], coefficients.tensors)
        slopes = self._derivatives() if plan.derivatives else None
        return Solution(coefficients, summary, signals, encodings, estimates, field_mesh, slopes)

    def _derivatives(self) -> Floats:
        """Return the derivatives of the attenuations, by (measurement, parameter)."""
        plan, problem = self._plan, self._problem
        reduced = any(echo.method in ("modal", "reduced") for echo in self.echoes)
        model = Derivatives(problem.model, plan.derivatives, reduced)
        settings = replace(problem.settings, field_times=no_fields, bases=None)
        cache = self._apart(" the derivatives")
        echoes = self._solve(model, plan.tasks, self._coefficients, settings, cache)
        rows = plan.answers(np.array([echo.means.real for echo in echoes]))
        return attenuations_and_slopes(rows)[0][:, 1:]

    def _apart(self, purpose: str) -> Cache:
        return replace(self._cache, purpose=purpose, offered={})

    def homogenized(self) -> list[Floats]:
        """Solve the HADC's form for each sequence."""
        return self._forms(QuadraticModel(self._problem.model.homogenized), self._apart(HADC))

    def _forms(self, model: Model, cache: Cache | None = None) -> list[Floats]:
        tasks = [Encoding(p, np.zeros((3, p.channels))) for p in self._plan.acquisition.profiles]
        echoes = self._solve(model, tasks, self._coefficients, self._problem.settings, cache)
        return [echo.means.real for echo in echoes]

    def _adc(self, name: str, encodings: Encodings, signals: dict[str, list[Echo]]) -> Estimate:
        plan, coefficients = self._plan, self._coefficients
        volumes = self._summary.volumes
        if name not in signals:
            return encodings.evaluated(self.forms[name], coefficients, volumes)
        # Spins at rest in periodic tissue carry the whole wave, which a mesh holds only so far.
        highest = (3 if plan.comoving else 1000) / coefficients.fastest
        found = np.array([echo.means for echo in signals[name]]) * volumes
        sample, accuracy = partial(self._low_b, name), plan.case.solver.accuracy
        fitted = encodings.fitted(found, sample, coefficients.fastest, accuracy, highest)
        closed = coefficients.closed
        if not (name == "btpde" and plan.comoving and closed.any()) or isinstance(
            plan.shape, GeneratedShape
        ):
            return fitted
        # In the co-moving frame a tiny cell's decay is a difference of large numbers, which the
        # basis of the whole tissue does not hold. But a closed cell's ADC is its HADC.
        self._hadc = self._hadc or self.forms.get("hadc") or self.homogenized()
        forms = dict(zip(plan.acquisition.profiles, self._hadc, strict=True))
        own = {head.sequence: forms[head.unit.profile] for head in encodings.heads}
        exact = encodings.evaluated([own[n] for n in sorted(own)], coefficients, volumes)
        rests = found.real[[len(found) // 2 + members[0] for members in encodings.members]]
        return encodings.with_exact(fitted, exact, closed, rests)

    def _unfiltered(self, name: str, encodings: Encodings, estimate: Estimate) -> Estimate:
        """Add the ADCs with the filter off. T1 makes them differ between the mixing times."""
        found = np.column_stack([estimate.adc[:, -1], estimate.adc_uncertainty[:, -1]])
        heads = {i: head for i, head in enumerate(encodings.heads) if head.filter is not None}
        if heads:
            numbers = np.unique([head.sequence for head in heads.values()], return_inverse=True)[1]
            rows = [
                replace(head, sequence=number + 1, b=0.0, filter=None)
                for head, number in zip(heads.values(), numbers.tolist(), strict=True)
            ]
            tasks, answers = tasks_of(rows)
            model = self._karger if name == "karger" else self._model
            settings = replace(self._problem.settings, field_times=no_fields, bases=None)
            self._spent = 0.0  # Without these ADCs the filtered ones tell nothing.
            with ignoring_warnings():
                echoes = self._solve(model, tasks, self._coefficients, settings)
                off = self._adc(name, Encodings(rows), {name: _measured(echoes, answers)})
            found[list(heads)] = np.column_stack([off.adc[:, -1], off.adc_uncertainty[:, -1]])
        return replace(estimate, unfiltered=found)

    def _low_b(self, name: str, rows: Sequence[Measurement], precise: bool) -> Floats | None:
        """Solve further b-values for the ADC, unless they would dominate a large run."""
        # A gradient may correlate with the filter before it, which adds a term in √b. That term
        # changes its sign with the gradient, so the mean over both signs is without it.
        filtered = [index for index, row in enumerate(rows) if row.filter is not None]
        opposite = [replace(rows[index], unit=rows[index].unit.scaled(-1)) for index in filtered]
        tasks, answers = tasks_of([*rows, *opposite], self._plan.powder, low_b=True)
        model, world = self._model, self._problem.scheduler.world
        if name == "karger":
            echoes = self._solve(self._karger, tasks, self._coefficients, self._problem.settings)
        elif (settings := self._low_b_settings(tasks, precise)) is None:
            return None
        else:
            cache = self._apart(" low b-values" + " precisely" * precise)
            with ignoring_warnings():
                if settings.borrow and len(cache.find(world, tasks)) < len(tasks):
                    self._restore_basis()
                echoes = self._solve(model, tasks, self._coefficients, settings, cache)
        means = answers(np.array([echo.means for echo in echoes]))
        found = attenuations(means * model.summary.volumes)
        found[filtered] = (found[filtered] + found[len(rows) :]) / 2
        return found[: len(rows)]

    def _low_b_settings(self, tasks: Sequence[Encoding], precise: bool) -> Settings | None:
        own = self._problem.settings
        settings = replace(own, field_times=no_fields, bases=None)
        if precise:
            accuracy = own.solver.accuracy
            settings = settings.automatic(accuracy=min(PRECISE, accuracy), rtol=None, atol=None)
            settings = replace(settings, basis_accuracy=min(_BASIS_ACCURACY, accuracy))
        one_by_one, in_basis = self._seconds(tasks, settings)
        # The estimate for a basis is a lower bound, which thin shapes exceed several times.
        seconds = min(one_by_one, 4 * in_basis)
        if seconds > _BORROWING and any(echo.method.endswith("modal") for echo in self.echoes):
            return replace(settings, bases=own.bases, borrow=True)
        return settings if self._affordable(seconds) else None

    def _seconds(self, tasks: Sequence[Encoding], settings: Settings) -> tuple[float, float]:
        found = self._model.seconds(tasks, self._coefficients, settings)
        return tuple(self._problem.scheduler.world.bcast(found))

    def _affordable(self, seconds: float) -> bool:
        """Tell whether these solves and the earlier ones take less than the measurements did."""
        wanted = self._spent + seconds
        short = wanted <= _ALLOWANCE / len(self._plan.points)
        affordable = short or wanted <= self._seconds(self._plan.tasks, self._problem.settings)[0]
        if affordable:
            self._spent = wanted
        return affordable

    def _restore_basis(self) -> None:
        """Build the measurements' basis again, if they were all taken from an earlier run."""
        problem = self._problem
        if problem.settings.bases and problem.settings.bases.last is None:
            settings = replace(problem.settings, groups=problem.scheduler.groups)
            list(problem.model.solve(self._plan.tasks, self._coefficients, settings, lambda _: []))
