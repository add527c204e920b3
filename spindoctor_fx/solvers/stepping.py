"""Error-controlled implicit steps with PETSc TS, which never cross a knot of the waveform."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from petsc4py import PETSc

from spindoctor_fx.core.arrays import Array, Complexes, Floats
from spindoctor_fx.core.errors import SimulationError
from spindoctor_fx.solvers.petsc import PREFIX, configure
from spindoctor_fx.solvers.stages import Stages, System

_MOST_STEPS = 100_000

# An L-stable method of order 4 whose stages all have the same matrix. With this safety factor and
# this clip a rejected step is exactly halved, so step sizes and their factorizations recur.
_SAFETY = 0.5
_DEFAULTS = {
    "ts_type": "arkimex",
    "ts_arkimex_type": "4",
    "ts_arkimex_fully_implicit": True,
    "ts_adapt_type": "basic",
    "ts_adapt_safety": _SAFETY,
    "ts_adapt_clip": "0.5,2.5",
    "ts_max_step_rejections": 40,
}


@dataclass(frozen=True, eq=False)
class Control:
    """The control of the step size.

    Attributes:
        rtol: The relative tolerance of each step.
        atol: The absolute tolerance of each step, for each unknown.
        linear_rtol: The relative tolerance of iterative solves.
        first_step: A guess of the first step on each piece, in µs.
        curved_step: The longest step on a piece that is not constant, in µs. The error estimate
            is too low on a step within which the waveform turns.
    """

    rtol: float
    atol: Floats
    linear_rtol: float
    first_step: Callable[[int], float]
    curved_step: float


@dataclass(frozen=True)
class _Limits:
    """The limits on the step size, of which `shortest` holds until the time `settled`.

    Just after a jump the error estimate sees transients of any speed. Following them would be
    wasted: they die out, in the scheme as in truth.
    """

    shortest: float
    settled: float
    longest: float


def volume_weighted(stages: Stages) -> Floats:
    """Return the factors on atol that turn TS's mean over unknowns into a mean over the volume."""
    operators = stages.operators
    diagonal = operators.terms.mass_matrix.petsc.getDiagonal()
    sizes, mean = diagonal.array_r.real.copy(), diagonal.sum().real / operators.pattern.size
    diagonal.destroy()
    return np.asarray(np.sqrt(mean / sizes))


def integrate(
    stages: Stages,
    system: System,
    initial: Array,
    stops: Floats,
    control: Control,
    after_step: Callable[[Any], None] | None = None,
) -> Iterator[Complexes]:
    """Yield the state at each stop. `after_step` is called with the TS."""
    ts = PETSc.TS().create(stages.operators.comm)
    state, atol = stages.operators.terms.mass_matrix.petsc.createVecs()
    state.array[:], atol.array[:] = initial, control.atol
    if (terms := stages.operators.terms).local:
        # TS takes a mean over unknowns, but the squares of a block's coefficients add up.
        atol.scale(terms.ones.mean() ** 0.5)
    ts.setOptionsPrefix(PREFIX)
    ts.setEquationType(PETSc.TS.EquationType.IMPLICIT)
    ts.setExactFinalTime(PETSc.TS.ExactFinalTime.STEPOVER)
    ts.setMaxTime(4 * system.profile.duration)
    ts.setErrorIfStepFails(False)
    ts.setTolerances(rtol=control.rtol, atol=atol)
    ts.setSolution(state)
    stages.attach(ts, system, control.linear_rtol)
    configure(ts, _DEFAULTS)
    profile = system.profile
    now, step, settled, last_piece = 0.0, math.inf, 0.0, -1
    for stop in stops.tolist():
        for piece, start, end in profile.spans(now, stop):
            jump = piece != last_piece and profile.jumps[piece] and not system.continuous
            switch = piece != last_piece and profile.knots[piece] in np.ravel(profile.stored)
            if jump or switch or last_piece < 0:
                ts.restartStep()
            # With an integrating factor, a jump of the gradient hardly changes the rate.
            if (jump and system.turns is None) or last_piece < 0:
                step = control.first_step(piece)
                settled = start + step / 2
            stages.piece = last_piece = piece
            longest = math.inf if profile.constant[piece] else control.curved_step
            limits = _Limits(control.first_step(piece) / 4, settled, longest)
            step = _cross(ts, start, end, step, limits, stages.factorized, after_step)
        now = stop
        yield state.array_r * (1 if system.turns is None else system.turns(stop))
    ts.viewFromOptions("-ts_view")
    for thing in (ts, state, atol):
        thing.destroy()


def _cross(
    ts: Any,
    start: float,
    end: float,
    wanted: float,
    limits: _Limits,
    hold: bool,
    after_step: Callable[[Any], None] | None,
) -> float:
    """Step from start to end, and return the step that the error would allow next.

    With `hold`, steps are the span over a power of two: a new size costs a factorization."""
    span, done, wanted = end - start, 0.0, min(wanted, limits.longest)
    step = span / 2 ** max(0, math.ceil(math.log2(span / min(wanted, span)) - 0.2))
    while (left := span - done) > 1e-9 * span:
        if not hold:
            step = left / max(1, math.ceil(left / wanted - 0.1))
        elif wanted >= 2 * step and abs(math.remainder(done, 2 * step)) < 1e-6 * step:
            step *= 2
        ts.setStepLimits(limits.shortest if start + done < limits.settled else 1e-12 * end, 1e20)
        ts.setTime(start + done)
        ts.setTimeStep(min(step, left))
        ts.step()
        if ts.getConvergedReason() < 0 or ts.getStepNumber() > _MOST_STEPS:
            raise SimulationError(
                f"the time steps do not converge at t = {start + done:g} µs; "
                "check the units of the input, or loosen solver.rtol and solver.atol"
            )
        taken = ts.getTime() - start - done
        step = step if math.isclose(taken, step, rel_tol=1e-7) else taken
        done += step
        # Undo the safety factor, unless the scheme has no error estimate and keeps its step.
        offered = ts.getTimeStep()
        wanted = step if math.isclose(offered, step, rel_tol=1e-9) else 0.88 * offered / _SAFETY
        wanted = min(wanted, limits.longest)
        ts.monitor(ts.getStepNumber(), ts.getTime(), ts.getSolution())
        if after_step is not None:
            after_step(ts)
    return wanted
