"""Reducing a finite-element model over ranges of its parameters, or about one point."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import orth

from spindoctor_fx.core.arrays import Floats
from spindoctor_fx.models.enlarged import Enlarged
from spindoctor_fx.models.response import Response
from spindoctor_fx.physics.acquisition.encoding import ACROSS, Encoding, by_profile, spanned
from spindoctor_fx.physics.coefficients import Coefficients
from spindoctor_fx.physics.parameters import Setter, Variation
from spindoctor_fx.physics.ranges import corners
from spindoctor_fx.solvers.modal.eigenmodes import EigenmodeBasis
from spindoctor_fx.solvers.modal.periodic import PeriodicBasis
from spindoctor_fx.solvers.parametric.basis import Trial, build_basis
from spindoctor_fx.solvers.parametric.expansion import Expansion
from spindoctor_fx.solvers.parametric.reduced import ReducedSolver

BASIS_SHARE = 0.25
"""The part of the accuracy by which the last enrichment of a basis may change a signal."""

_COLUMNS = {False: 24, True: 6}
"""The encodings of a trial at a single point, and of one among many points."""

_LONGEST_SERIES = 24

_MOST_APART = 64
"""The number of compartments up to which each may have vectors of its own."""


@dataclass(frozen=True, eq=False)
class Scope:
    """What a reduced basis must be good for.

    Attributes:
        at: The function from coordinates between -1 and 1 to the coefficients.
        dimension: The number of those coordinates; 0 for a single point.
        encodings: The measurements, in three dimensions.
        derivatives: The parameters whose derivatives count.
        others: Whether other timings count too, if they are no harder.
        compartments: Whether the ADC of each compartment counts, however small that is.
        turned: Whether all directions of the mesh count, and not just the measurements' span.
    """

    at: Callable[[Floats], Coefficients]
    dimension: int
    encodings: Sequence[Encoding]
    derivatives: Sequence[Setter] = ()
    others: bool = False
    compartments: bool = False
    turned: bool = False


def _others(
    encodings: Sequence[Encoding], axes: Floats, retimed: bool, random: np.random.Generator
) -> list[Encoding]:
    """Turn encodings of one profile within the axes' span, and perhaps slow or hasten them."""
    profile, factor = encodings[0].profile, 1.0
    if retimed:
        stretch = float(np.exp(random.uniform(-0.7, 1.6)))
        profile = profile.stretched(stretch)
        factor = min(1, stretch**-1.5)  # Neither the gradient nor the b-value grows.
    turns = np.linalg.qr(random.normal(size=(len(encodings), *axes.shape[1:] * 2)))[0]
    pairs = zip(axes @ turns @ axes.T, encodings, strict=True)
    return [Encoding(profile, factor * turn @ encoding.axes) for turn, encoding in pairs]


def _trials(scope: Scope, groups: Sequence[list[Encoding]], axes: Floats) -> Iterator[Trial]:
    """Alternate between corners and random points. Each trial has a strongest measurement."""
    random, ranged = np.random.default_rng(0), scope.dimension > 0
    ends = itertools.cycle(random.permutation(corners(scope.dimension)))
    for number in itertools.count():
        inner = random.uniform(-1, 1, scope.dimension)
        point = scope.at(inner if number % 3 == 2 else next(ends))
        group = groups[(number + number // (3 * len(groups)) * ranged) % len(groups)]
        chosen = [group[0], *(group[1:][i] for i in random.permutation(len(group) - 1))]
        chosen = chosen[: _COLUMNS[ranged]]
        if ranged:  # Weaker gradients serve the ADC, and other protocols.
            chosen += [e.scaled(random.uniform(0.1, 1)) for e in (chosen * 3)[-3:]]
        if scope.others and number % 2:
            chosen = _others(chosen, axes, number % 4 == 1, random)
        yield Trial(point, chosen, [Variation(setter, point) for setter in scope.derivatives])


def reduce(
    model: Enlarged, scope: Scope, accuracy: float, report: Callable[[str], None] = lambda _: None
) -> tuple[Response, int] | None:
    """Return the reduced model, and how many of its vectors are enough; or None, if too many.

    This is collective over the model's ranks.
    """
    centre, random = scope.at(np.zeros(scope.dimension)), np.random.default_rng(1)
    operators = model.solid.operators(centre.on_mesh)
    encodings = [e.along(ACROSS) if model.length else e for e in scope.encodings]
    encodings = sorted([e for e in encodings if e.b] or encodings, key=lambda e: -e.q_max)
    axes = np.eye(len(encodings[0].axes)) if scope.turned else spanned(encodings)
    # The rates are of a few kinds for each parameter, so this many points show them all.
    inner = random.uniform(-1, 1, (1 + 8 * scope.dimension, scope.dimension))
    points = [centre, *map(scope.at, inner)]
    variations = [Variation(setter, centre) for setter in scope.derivatives]
    expansion = Expansion.spanning(points, variations, axes, operators.terms.periodic)
    starts = [values for point in points for values in (point.density / point.scale, point.scale)]
    starts += [v.size * v(lambda c: c.density / c.scale) for v in variations]
    vectors = orth(np.transpose(starts), 1e-7)[operators.compartment]
    if scope.compartments and 1 < len(centre.density) <= _MOST_APART:
        # The adjoint of a small cell's own signal is about linear within it, and 0 elsewhere.
        within = operators.compartment[:, None] == np.arange(len(centre.density))
        terms = operators.terms
        means = np.column_stack([terms.by_compartment(terms.weights * x) for x in terms.offsets.T])
        places = terms.offsets - (means / terms.volumes[:, None])[operators.compartment]
        vectors = np.hstack([within, *(within * x[:, None] for x in places.T if terms.periodic)])
    kind = PeriodicBasis if operators.terms.periodic else EigenmodeBasis
    groups = list(by_profile(encodings).values())
    series = max(len(groups), scope.dimension and 3 + 3 * 2**scope.dimension // 2)
    found = build_basis(
        operators,
        expansion,
        vectors.astype(float),
        _trials(scope, groups, axes),
        min(series * (1 + scope.others), _LONGEST_SERIES),
        kind.rate(encodings, centre),
        BASIS_SHARE * accuracy,
        report,
    )
    if found is None:
        return None
    extremes = list(map(scope.at, corners(scope.dimension)))
    return Response(ReducedSolver(found[0], extremes), model.length, extremes), found[1]
