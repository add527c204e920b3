"""Gmsh runs here in a quiet session of its own, and returns a tagged mesh."""

import contextlib
import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from spindoctor_fx.core.arrays import Floats
from spindoctor_fx.core.errors import SimulationError
from spindoctor_fx.core.runtime.isolation import (
    CrashError,
    in_child_process,
    keeping_signal_handlers,
)
from spindoctor_fx.geometry.mesh.tagged import TaggedMesh
from spindoctor_fx.geometry.sizing import GROWTH

MESHER_VERSION = "0.1.0"
"""Part of the fingerprint of stored meshes. Change it only to have them all made again."""

# Gmsh's element type, and where it has each of our nodes, by dimension and order.
_ELEMENTS = {
    (2, 1): (2, [0, 1, 2]),
    (2, 2): (9, [0, 1, 2, 4, 5, 3]),
    (3, 1): (4, [0, 1, 2, 3]),
    (3, 2): (11, [0, 1, 2, 3, 8, 9, 5, 7, 6, 4]),
}
_OPTIONS = {
    "General.Terminal": 0,
    "General.NumThreads": 1,  # More threads give another mesh each time.
    "General.AbortOnError": 2,
    "Geometry.AutoCoherence": 0,
    "Mesh.SecondOrderLinear": 0,
    "Mesh.MeshSizeFromPoints": 0,
    "Mesh.MeshSizeFromCurvature": 0,
    "Mesh.MeshSizeExtendFromBoundary": 0,
}


def _library() -> Any:
    try:
        import gmsh
    except OSError as error:
        raise SimulationError(
            f"Gmsh cannot load a system library ({error}); `make install` names the packages"
        ) from None
    return gmsh


def isolated[**P, T](function: Callable[P, T]) -> Callable[P, T]:
    """Run a function that uses Gmsh in a child process, so that a crash is a `SimulationError`.

    Only its value and its warnings come back. Isolated calls within it share that process.
    """

    @functools.wraps(function)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> T:
        _library()  # It is then loaded once, and not by each child.
        try:
            return in_child_process(lambda: function(*args, **kwargs))
        except CrashError as crash:
            if crash.cause == "SIGKILL":
                raise SimulationError(
                    "Gmsh was killed, probably for lack of memory; use a coarser "
                    "solver.accuracy or mesh.size"
                ) from None
            raise SimulationError(
                f"Gmsh crashed with {crash.cause}; try another mesh.size, or change the "
                "geometry slightly"
            ) from None

    return wrapper


@contextlib.contextmanager
def session(options: Mapping[str, float] | None = None) -> Iterator[Any]:
    """Open Gmsh with a new model. A session that the caller had open is left as it was."""
    gmsh = _library()
    borrowed = gmsh.isInitialized()
    if not borrowed:
        with keeping_signal_handlers():  # The PETSc within Gmsh resets them.
            gmsh.initialize(readConfigFiles=False, interruptible=False)
    wanted = _OPTIONS | dict(options or {})
    before = {name: gmsh.option.getNumber(name) for name in wanted}
    for name, value in wanted.items():
        gmsh.option.setNumber(name, value)
    model = gmsh.model.getCurrent()
    gmsh.model.add("spindoctor-fx")
    try:
        yield gmsh
    except Exception as error:
        if type(error) is not Exception:  # Gmsh raises nothing more specific.
            raise
        raise SimulationError(f"Gmsh failed: {error}; try a smaller mesh.size") from None
    finally:
        if borrowed:
            gmsh.model.remove()
            gmsh.model.setCurrent(model)
            for name, value in before.items():
                gmsh.option.setNumber(name, value)
        else:
            gmsh.finalize()


def polygon(gmsh: Any, corners: Floats) -> tuple[int, list[int]]:
    """Add a closed loop whose sides are not divided further, and return it and its sides."""
    geo = gmsh.model.geo
    points = [
        geo.addPoint(*corner)
        for corner in np.pad(corners, ((0, 0), (0, 3 - len(corners.T)))).tolist()
    ]
    sides = [geo.addLine(a, b) for a, b in zip(points, [*points[1:], points[0]], strict=True)]
    for side in sides:
        geo.mesh.setTransfiniteCurve(side, 2)
    return geo.addCurveLoop(sides), sides


def nodes(gmsh: Any) -> Floats:
    """Return the coordinates by Gmsh's node number."""
    numbers, coordinates, _ = gmsh.model.mesh.getNodes(returnParametricCoord=False)
    points = np.zeros((int(numbers.max()) + 1, 3))
    points[numbers] = coordinates.reshape(-1, 3)
    return points


def growth_field(gmsh: Any, option: str, walls: Sequence[int], largest: float) -> int:
    """Add a size field in which elements grow from the size of those on the walls."""
    field = gmsh.model.mesh.field
    rule = field.add("Extend")
    field.setNumbers(rule, option, walls)
    field.setNumber(rule, "SizeMax", largest)
    field.setNumber(rule, "DistMax", 0.7 * largest / GROWTH)
    return int(rule)


def follow_least(gmsh: Any, rules: Sequence[int]) -> None:
    """Size elements by the least of these fields."""
    field = gmsh.model.mesh.field
    least = field.add("Min")
    field.setNumbers(least, "FieldsList", rules)
    field.setAsBackgroundMesh(least)


@isolated
def generate(
    gmsh: Any,
    dimension: int,
    order: int,
    regions: Mapping[int, int],
    labels: dict[int, str],
    placings: Mapping[int, Callable[[Floats], Floats]] | None = None,
) -> TaggedMesh:
    """Mesh the model. `regions` gives the compartment number of each surface or volume.

    `placings` moves the nodes of each of those surfaces; Gmsh then leaves all edges straight.
    The mesh is only returned: it does not stay in the model.
    """
    gmsh.model.mesh.generate(dimension)
    if order == 2:
        gmsh.option.setNumber("Mesh.SecondOrderLinear", placings is not None)
        gmsh.model.mesh.setOrder(2)
    points = nodes(gmsh)[:, :dimension]
    for surface, place in (placings or {}).items():
        numbers, coordinates, _ = gmsh.model.mesh.getNodes(2, surface, True, False)
        points[numbers] = place(coordinates.reshape(-1, 3))
    return tagged(gmsh, points, order, regions, labels)


def tagged(
    gmsh: Any, points: Floats, order: int, regions: Mapping[int, int], labels: dict[int, str]
) -> TaggedMesh:
    """Return the elements of a meshed model, with these coordinates by Gmsh's node number."""
    kind, places = _ELEMENTS[points.shape[1], order]
    blocks = [
        gmsh.model.mesh.getElementsByType(kind, region)[1].reshape(-1, len(places))[:, places]
        for region in regions
    ]
    for block, number in zip(blocks, regions.values(), strict=True):
        if not len(block):
            raise SimulationError(f"Gmsh left compartment {number} empty; try a smaller mesh.size")
    tags = np.repeat(list(regions.values()), [len(block) for block in blocks])
    return TaggedMesh.compact(points, np.vstack(blocks).astype(np.int64), tags, labels)
