"""The signal of concentric layers, as a series of eigenfunctions that is summed to convergence."""

import itertools
import time
from collections.abc import Iterator, Sequence

import numpy as np

from spindoctor_fx.core.arrays import Complexes, Floats
from spindoctor_fx.core.errors import InputError
from spindoctor_fx.core.storage import digest
from spindoctor_fx.geometry.layers import LayeredShape
from spindoctor_fx.geometry.mesh.summary import OUTSIDE, MeshSummary
from spindoctor_fx.geometry.shape import Shape
from spindoctor_fx.models.analytical.modes import layered_model
from spindoctor_fx.models.base import Assign, BlochTorrey
from spindoctor_fx.physics.acquisition.encoding import Encoding, by_profile
from spindoctor_fx.physics.acquisition.length_scales import Wavenumbers
from spindoctor_fx.physics.coefficients import Coefficients
from spindoctor_fx.solvers.base import Echo, Settings
from spindoctor_fx.solvers.modal.steps import worst_error

_LOOSEST = 1e-6
"""The accuracy, unless a better one is asked for."""


def _exact_summary(layers: LayeredShape) -> MeshSummary:
    """Return the volumes and areas of the true shape."""
    radii, dimension = np.array(layers.radii), 2 if layers.height else 3
    inside = np.arange(len(radii))
    beyond = np.append(inside[1:], OUTSIDE)
    sides = np.column_stack([[*inside, *beyond[:-1]], [*beyond, *inside[:-1]]])
    ball = np.pi * (1 if layers.height else 4 / 3)
    walls = (
        ball * np.append(radii, radii[:-1])[:, None, None] ** (dimension - 1) * np.eye(dimension)
    )
    volumes = np.diff(ball * radii**dimension, prepend=0)
    summary = MeshSummary(0, 0, dimension, 0, volumes, inside % 2, sides, walls)
    return summary.extruded(layers.height) if layers.height else summary


def _means(
    dimension: int,
    radii: Floats,
    coefficients: Coefficients,
    encodings: Sequence[Encoding],
    accuracy: float,
) -> Complexes:
    """Return the mean magnetization by (encoding, layer), for encodings of one profile."""
    # Only the strengths along its own principal axes matter to a round shape.
    own = [np.linalg.svd(encoding.axes, full_matrices=False)[1:] for encoding in encodings]
    axes = max(1, *(int(np.sum(sizes > 1e-12 * sizes[0])) for sizes, _ in own))
    turned = np.array([(sizes[:, None] * mixes)[:axes] for sizes, mixes in own])
    turned *= np.where(turned.sum(axis=2, keepdims=True) < 0, -1, 1)
    scale = np.abs(turned).max() or 1
    _, firsts, copies = np.unique(np.round(turned / scale, 11), True, True, axis=0)
    profile = encodings[0].profile
    unique = [Encoding(profile, turned[first]) for first in firsts]
    wavenumber = Wavenumbers.of(unique, coefficients.slowest).wall
    parts = np.diff((radii / radii[-1]) ** dimension, prepend=0)
    weights = coefficients.density * parts
    accuracy *= max(
        np.average(np.exp(-coefficients.relaxation(profile, profile.duration)), weights=weights),
        1e-100,
    )
    tolerances, before = np.full(len(unique), accuracy / 30), None
    allowed = accuracy * (coefficients.density @ parts)
    stores = bool(profile.stored) and coefficients.stored is not coefficients
    for level in itertools.count():
        model = layered_model(dimension, radii, coefficients, axes, wavenumber, level, stores)
        signals = model.solve(unique, np.array([profile.duration]), False, tolerances)[0]
        if before is not None and worst_error(signals - before).max() <= allowed:
            break
        before = signals
    return np.asarray(signals[copies.ravel()] / parts)


class Analytical(BlochTorrey):
    """Concentric layers without a mesh, and so without fields or an HADC."""

    def __init__(self, layers: Shape, source: str) -> None:
        assert isinstance(layers, LayeredShape)
        self._layers, self.summary = layers, _exact_summary(layers)
        self.key = digest(source, 0, 0, 0, None)
        self.facts = {"nodes": 0, "elements": 0, "unknowns": 0, "degree": 0, "reduced": False}

    def check_symmetry(self, coefficients: Coefficients, encodings: Sequence[Encoding]) -> None:
        """Refuse coefficients for which the radius does not separate from the rest."""
        round_axes = slice(2 if self._layers.height else 3)
        axial = any(encoding.axes[2].any() for encoding in encodings)
        if not coefficients.along(round_axes).isotropic or (
            self._layers.height and not coefficients.separable(False)
        ):
            problem = "diffusion tensors with the symmetry of the layers"
        elif self._layers.height and not coefficients.separable(axial):
            problem = "gradients across the axis, where water crosses into another diffusivity"
        else:
            return
        raise InputError(f'"analytical" needs {problem}; use "auto"', "solver.method")

    def solve(
        self,
        encodings: Sequence[Encoding],
        coefficients: Coefficients,
        settings: Settings,
        assign: Assign,
    ) -> Iterator[Echo]:
        self.check_symmetry(coefficients, encodings)
        layers, encodings = self._layers, [encodings[i] for i in assign(np.ones(len(encodings)))]
        radii, accuracy = np.array(layers.radii), min(settings.solver.accuracy, _LOOSEST)
        echoes = dict[Encoding, Echo]()
        for profile, mine in by_profile(encodings).items():
            start = time.perf_counter()
            if layers.height is None:
                means = _means(3, radii, coefficients, mine, accuracy)
            else:
                across, along = (
                    [Encoding(profile, e.axes[rows]) for e in mine] for rows in (slice(2), [2])
                )
                means = _means(2, radii, coefficients.along(slice(2)), across, accuracy)
                sigmas, slab_of = np.unique(coefficients.tensors[:, 2, 2], return_inverse=True)
                half = np.array([layers.height / 2])
                slabs = [
                    _means(1, half, Coefficients.slabs(s), along, accuracy) for s in sigmas[:, None]
                ]
                means *= np.hstack(slabs)[:, slab_of]
            seconds = (time.perf_counter() - start) / len(mine)
            echoes |= {
                e: Echo(m, seconds=seconds, method="analytical")
                for e, m in zip(mine, means, strict=True)
            }
        yield from (echoes[encoding] for encoding in encodings)
