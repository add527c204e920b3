"""Assign a tissue's properties to each compartment and each membrane of a geometry."""

from collections.abc import Callable
from typing import Any

import numpy as np

from spindoctor_fx.core.arrays import Array, Floats, Ints
from spindoctor_fx.core.errors import InputError, ignoring_warnings, suggest, warn
from spindoctor_fx.geometry.mesh.compartments import CompartmentGraph
from spindoctor_fx.physics.coefficients import Coefficients
from spindoctor_fx.physics.tissue import Tissue, given_values

_PAPER_LABELS = ("in", "out", "ecs")


def coefficients_of(tissue: Tissue, graph: CompartmentGraph) -> Coefficients:
    """Look up each compartment's and each membrane's values."""
    tensors = _by_compartment(tissue, "diffusivity", np.full((3, 3), np.nan), graph)
    for index in np.flatnonzero(np.isnan(tensors[:, 0, 0]))[:1]:
        raise InputError(
            f"has no value for compartment {graph.numbers[index]} ({graph.labels[index]}); add one",
            "tissue.diffusivity",
        )
    density = _by_compartment(tissue, "density", 1.0, graph)
    if not density.any():
        raise InputError("is 0 everywhere, so there is no signal", "tissue.density")
    return Coefficients(
        graph,
        tensors,
        density,
        _by_compartment(tissue, "t2", np.inf, graph),
        _by_interface(tissue.permeability, graph),
        _by_compartment(tissue, "relaxivity", 0.0, graph),
        _by_compartment(tissue, "t1", np.inf, graph),
        tissue.exchange == "equilibrium",
    )


def named(quantity: str, name: str, graph: CompartmentGraph) -> Array:
    """Mark the compartments or membranes that a key of a property's table means; "" means all."""
    key = f"tissue.{quantity}.{name}"
    if quantity == "permeability":
        return _between(name, graph, key)[0] if name else np.ones(len(graph.interfaces), bool)
    everyone = np.arange(len(graph.numbers))
    if (members := _members(name, graph) if name else everyone) is None:
        raise _unknown(name, graph, key)
    return np.isin(everyone, members)


def _between(name: str, graph: CompartmentGraph, key: str) -> tuple[Array, int]:
    """Mark the membranes that a key means, and count its sides that are numbers."""
    sides, (first, second) = _two_sides(name, graph, key), graph.interfaces.T
    a, b = (graph.names.get(side, np.array([], int)) for side in sides)
    match = np.isin(first, a) & np.isin(second, b) | np.isin(first, b) & np.isin(second, a)
    rank = sum(side.isdigit() for side in sides)
    if not match.any() and rank == 2 and a.size and b.size:
        raise InputError("these two compartments do not touch; name two that do", key)
    return match, rank


def _members(name: str, graph: CompartmentGraph) -> Ints | None:
    """Return the compartments of a number or label: none if left out, and None if unknown."""
    if name in graph.names or name in graph.left_out or name in _PAPER_LABELS:
        return graph.names.get(name, np.array([], int))
    return None


def _unknown(name: str, graph: CompartmentGraph, key: str) -> InputError:
    return InputError(
        f"the geometry has no compartment {name!r}; {suggest(name, graph.names)}", key
    )


def _by_compartment(tissue: Tissue, quantity: str, default: Any, graph: CompartmentGraph) -> Floats:
    def entry(value: Any) -> Any:
        return value * np.eye(3) if np.ndim(value) < np.ndim(default) else value

    given, shape = getattr(tissue, quantity), (len(graph.numbers), *np.shape(default))
    if not isinstance(given, dict):
        return np.full(shape, entry(given), float)
    values = np.full(shape, default)
    for name in sorted(given, key=str.isdigit):
        key = f"tissue.{quantity}.{name}"
        members = _members(name, graph)
        if members is None:
            raise _unknown(name, graph, key)
        if not members.size and name not in graph.left_out:
            warn(f"{key} has no effect: no compartment has the label {name!r}")
        values[members] = entry(given[name])
    return values


def _by_interface(given: Any, graph: CompartmentGraph) -> Floats:
    if not isinstance(given, dict):
        if given > 0 and not len(graph.interfaces):
            warn("tissue.permeability has no effect: no two compartments touch")
        return np.full(len(graph.interfaces), float(given))
    values = np.zeros(len(graph.interfaces))
    precedence = np.full(len(values), -1)
    for name, value in given.items():
        key = f"tissue.permeability.{name}"
        match, rank = _between(name, graph, key)
        if not match.any() and value > 0:
            warn(f"{key} has no effect: the geometry has no such membrane")
        if (match & (precedence == rank) & (values != value)).any():
            raise InputError("another key gives this membrane another value; remove one", key)
        match &= precedence <= rank
        values[match], precedence[match] = value, rank
    return values


def _two_sides(name: str, graph: CompartmentGraph, key: str) -> tuple[str, str]:
    """Split a membrane's name at each hyphen in turn, since labels may hold hyphens too."""
    splits = [(name[:i].strip(), name[i + 1 :].strip()) for i, c in enumerate(name) if c == "-"]
    if not splits:
        raise InputError('name the two sides of the membrane, as in "1-2" or "out-ecs"', key)
    for sides in splits:
        unknown = [side for side in sides if _members(side, graph) is None]
        if not unknown:
            return sides
    raise _unknown(unknown[0], graph, key)


def rough_coefficients(tissue: Tissue, survey: Callable[[], CompartmentGraph]) -> Coefficients:
    """Return coefficients for an estimate from part of a geometry, which may lack some numbers."""
    with ignoring_warnings():
        graph = survey()
        try:
            return coefficients_of(tissue, graph)
        except InputError:
            least = min(given_values(tissue, "diffusivity"), default=1e-3)
            return coefficients_of(Tissue(diffusivity=least), graph)
