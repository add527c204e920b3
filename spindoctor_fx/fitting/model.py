"""`ReducedModel` gives signals and their derivatives anywhere within ranges of parameters."""

import os
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from spindoctor_fx.case import wording
from spindoctor_fx.core.arrays import Floats
from spindoctor_fx.core.errors import InputError, suggest
from spindoctor_fx.core.markup import notebook_summary
from spindoctor_fx.core.spec import checked
from spindoctor_fx.fitting.interpolation import Interpolant
from spindoctor_fx.fitting.store import Contents, read_model, write_model
from spindoctor_fx.fitting.surface import Surface, Table, sampler
from spindoctor_fx.physics.acquisition.measurements import tasks_of
from spindoctor_fx.physics.acquisition.protocol import POWDER, Protocol, acquisition_of
from spindoctor_fx.physics.parameters import Parameter

_ROUNDING = 1e-9
"""A value may lie so far beyond an end of its range, in the range's coordinate."""


class ReducedModel:
    """A model meets the accuracy over ranges of parameters. `build_model` and `load_model` make it.

    A point maps each parameter to a value, or to an array of values; arrays are broadcast together.
    Nothing here needs DOLFINx, PETSc, MPI or Gmsh.

    Args:
        contents: What the model's file holds.
        writes: Whether this is the rank that writes files.

    Examples:
        >>> model = sd.build_model(case, {"scale": (0.5, 1.5)})
        >>> model.attenuation({"scale": [0.5, 1]}).round(2).tolist()
        [[1.0, 0.99], [1.0, 0.87]]
        >>> model.jacobian({"scale": 1}).round(1).tolist()
        [[0.0], [-0.4]]
    """

    def __init__(self, contents: Contents, writes: bool = True) -> None:
        self._contents, self._writes = contents, writes
        self._surfaces = {contents.surface.table.fingerprint: contents.surface}
        self._admitted: set[str] = set()

    @property
    def ranges(self) -> dict[str, tuple[float, float]]:
        """The ends of each parameter's range in bare units, in the order of the derivatives."""
        ranges = self._contents.ranges
        rows = zip(ranges.parameters, ranges.low.tolist(), ranges.high.tolist(), strict=True)
        return {parameter.name: (low, high) for parameter, low, high in rows}

    def _values(self, point: Mapping[str, Any]) -> Floats:
        """Return the values by (..., parameter), if they lie within the ranges."""
        ranges = self._contents.ranges
        if not isinstance(point, Mapping):
            raise InputError(f"give a point as a dictionary with the keys {', '.join(self.ranges)}")
        given = {Parameter.of(key): value for key, value in point.items()}
        for other in given.keys() - set(ranges.parameters):
            raise InputError(
                f"is no parameter of the model; {suggest(other.name, self.ranges)}", other.name
            )
        columns = []
        for parameter, (low, high) in zip(ranges.parameters, self.ranges.values(), strict=True):
            if parameter not in given:
                raise InputError(f"is required; give {low:g} to {high:g}", parameter.name)
            columns.append(values := _numbers(given[parameter], parameter))
            inside = (values >= low * (1 - _ROUNDING)) & (values <= high * (1 + _ROUNDING))
            for value in values[~inside][:1]:
                raise InputError(
                    f"{value:g} is outside the model's range, {low:g} to {high:g}; build a model "
                    "with a wider one",
                    parameter.name,
                )
        try:
            return np.stack(np.broadcast_arrays(*columns), axis=-1)
        except ValueError:
            shapes = " and ".join(str(column.shape) for column in columns)
            raise InputError(f"arrays of the shapes {shapes} do not fit together") from None

    def _surface(self, protocol: Protocol | None, points: float) -> Surface:
        """Return the surface of a protocol. For few points, it solves and does not interpolate."""
        contents = self._contents
        if protocol is None:
            return contents.surface
        if not isinstance(protocol, Protocol):
            raise InputError("give a Protocol, or nothing for the model's own", "protocol")
        rows, equations = acquisition_of(protocol).measurements, contents.equations
        table = Table.of(rows)
        if table.fingerprint not in self._surfaces:
            if equations is None:
                raise InputError(
                    "this geometry has no reduced basis, so its model knows only its own protocol; "
                    "build a model with this one" + ', and directions = "powder"' * rows[0].powder,
                    "protocol",
                )
            if rows[0].powder and contents.powder is None:
                raise InputError("the model knows no powder averages; build it again", "protocol")
            if table.fingerprint not in self._admitted:
                wanted = [row.encoding for row in rows]
                wanted = tasks_of(rows, contents.powder)[0] if rows[0].powder else wanted
                equations.admit(wanted, contents.accuracy)
                self._admitted.add(table.fingerprint)
            assert isinstance(contents.surface.outputs, Interpolant)
            if points <= len(contents.surface.outputs.degrees):
                return Surface(
                    table, sampler(rows, equations.solve, contents.ranges, contents.powder)
                )
            found = Surface.of(
                rows, equations.solve, contents.ranges, contents.accuracy, contents.powder
            )
            self._surfaces[table.fingerprint] = found
        return self._surfaces[table.fingerprint]

    def attenuation(self, point: Mapping[str, Any], protocol: Protocol | None = None) -> Floats:
        """Return the attenuation of the whole geometry.

        Args:
            point: A value or an array for each parameter, in bare units or as text with a unit.
            protocol: Other measurements than the model's own. They must be no harder.

        Returns:
            The attenuations by (..., measurement).

        Raises:
            InputError: A value is outside its range, or the protocol is too hard.
        """
        values = self._values(point)
        points = self._contents.ranges.coordinates(values.reshape(-1, values.shape[-1]))
        with threadpool_limits(1):
            surface = self._surface(protocol, len(points))
            return surface.attenuation(points).reshape(*values.shape[:-1], len(surface.table.b))

    def jacobian(self, point: Mapping[str, Any], protocol: Protocol | None = None) -> Floats:
        """Return the derivatives of the attenuation by the parameters, in their bare units.

        Args:
            point: A value or an array for each parameter, in bare units or as text with a unit.
            protocol: Other measurements than the model's own. They must be no harder.

        Returns:
            The derivatives by (..., measurement, parameter), in the order of `ranges`.
        """
        values, ranges = self._values(point), self._contents.ranges
        points = ranges.coordinates(values.reshape(-1, len(ranges)))
        with threadpool_limits(1):
            slopes = self._surface(protocol, len(points))(points)[0][:, 1:].mT
        slopes = slopes.reshape(*values.shape[:-1], *slopes.shape[1:])
        return np.asarray(slopes / ranges.stretch(values)[..., None, :])

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model to the file `path`, as plain HDF5. Under MPI only rank 0 does."""
        if self._writes:
            write_model(Path(path), self._contents)

    def __repr__(self) -> str:
        ranges = ", ".join(
            f"{name} {low:g} to {high:g}" for name, (low, high) in self.ranges.items()
        )
        return f"<ReducedModel of {len(self._contents.surface.table.b)} measurements: {ranges}>"

    def _repr_html_(self) -> str:
        contents = self._contents
        case, table = tomllib.loads(contents.case), contents.surface.table
        geometry = case["geometry"] | ({"scale": 1} if "scale" in self.ranges else {})
        powder = case.get("acquisition", {}).get("directions") == POWDER
        facts = {
            "Geometry": wording.geometry_in_words(geometry),
            "Fixed": wording.tissue_in_words(case["tissue"], self.ranges) or "nothing",
            "Measurements": wording.measurements_in_words(
                table.b.tolist(), table.direction, powder
            ),
            "Accuracy": f"{contents.accuracy:g}",
        }
        ends = zip(contents.ranges.parameters, self.ranges.values(), strict=True)
        spans = {p.name: f"{low:g} to {high:g} {p.units}" for p, (low, high) in ends}
        return notebook_summary("Reduced model", facts | spans)


def _numbers(given: Any, parameter: Parameter) -> Floats:
    """Return an array in bare units. Text and quantities may have their own."""
    try:
        if not hasattr(given, "units") or hasattr(given, "dims"):
            return np.asarray(given, float)
    except (TypeError, ValueError):
        pass
    items = np.asarray(given, object) if isinstance(given, list | tuple | np.ndarray) else None
    if items is None:
        return np.array(checked(parameter.kind, given, parameter.name))
    found = [checked(parameter.kind, item, parameter.name) for item in items.ravel()]
    return np.reshape(found, items.shape)


def contents_of(model: ReducedModel) -> Contents:
    """Return the ranges, the accuracy and the case of a model, for a fit."""
    return model._contents  # noqa: SLF001


def surface_of(model: ReducedModel, protocol: Protocol | None) -> Surface:
    """Return the polynomial surface of a model's own protocol, or of one that is no harder."""
    return model._surface(protocol, np.inf)  # noqa: SLF001


def load_model(path: str | os.PathLike[str]) -> ReducedModel:
    """Read a model that was saved. The file holds numbers and text, and no code.

    Args:
        path: The file.

    Returns:
        The model.

    Examples:
        >>> sd.build_model(case, {"diffusivity": (1e-3, 3e-3)}).save("axon.model")
        >>> sd.load_model("axon.model").ranges
        {'diffusivity': (0.001, 0.003)}
    """
    return ReducedModel(read_model(Path(path)))
