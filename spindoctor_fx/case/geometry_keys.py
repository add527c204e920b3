"""The numbers of a geometry that a sweep can vary, each value of which needs its own mesh."""

import functools
import re
import typing
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Annotated, Any, Self

from pydantic import BeforeValidator

from spindoctor_fx.core.errors import InputError, suggest
from spindoctor_fx.core.spec import Spec, within
from spindoctor_fx.core.units import FINITE, Whole, quantity
from spindoctor_fx.geometry.base import Geometry
from spindoctor_fx.physics.parameters import QUANTITIES

type Change = tuple[Sequence[str], Any]


def _parts(annotation: Any) -> Iterator[Any]:
    yield annotation
    for part in typing.get_args(getattr(annotation, "__value__", annotation)):
        yield from _parts(part)


def _unit(spec: Spec, name: str) -> str | None:
    """Return the unit of a key's numbers, "whole" for whole numbers, or None if it has none."""
    field = type(spec).model_fields[name]
    for part in (*field.metadata, *_parts(field.annotation)):
        if part is int:
            return "whole"
        if getattr(call := getattr(part, "func", None), "func", None) is quantity:
            return str(typing.cast("Any", call).keywords["unit"])
    return None


def _unit_at(holder: Any, steps: Sequence[str], key: str, unit: str | None = None) -> str:
    """Follow the steps of a key from a table or a list to a number, and return its unit."""
    tables = isinstance(holder, tuple) and all(isinstance(item, Spec) for item in holder)
    if not steps:
        if unit is None:
            cure = f", as in {key}[1].radius" if tables else ""
            raise InputError(f"is not a number, so it cannot be varied; name one{cure}", key)
        return unit
    step, *rest = steps
    if isinstance(holder, Spec):
        fields = type(holder).model_fields
        if step not in fields:
            names = [name for name in fields if _unit(holder, name) is not None]
            names = [*QUANTITIES, *names] if isinstance(holder, Geometry) else names
            raise InputError(f"cannot be varied; {suggest(step, dict.fromkeys(names))}", key)
        return _unit_at(getattr(holder, step), rest, key, _unit(holder, step))
    if tables and not step.isdecimal():
        return _unit_at(holder[0], steps, key)
    if not isinstance(holder, tuple):
        raise InputError("the case has no list here; give it one, or vary the whole key", key)
    if not step.isdecimal() or not 1 <= int(step) <= len(holder):
        raise InputError(f"the items of this list count from 1 to {len(holder)}", key)
    return _unit_at(holder[int(step) - 1], rest, key, unit)


@dataclass(frozen=True)
class GeometryKey:
    """A number of the geometry. It has the attributes by which a `Parameter` is named and read."""

    steps: tuple[str, ...]
    unit: str

    @classmethod
    def of(cls, key: str, geometry: Geometry) -> Self:
        """Read a key as `--set` spells it, such as "geometry.radii[2]", or without its prefix."""
        text = re.sub(r"\[(\d+)]", r".\1", key.strip().lower()).removeprefix("geometry.")
        steps = [step.strip("\"'") for step in text.split(".")]
        unit = _unit_at(geometry, steps, key)
        return cls(tuple(str(int(step)) if step.isdecimal() else step for step in steps), unit)

    @property
    def name(self) -> str:
        """The key without its prefix, unless the dataset has a variable of that name."""
        return ".".join(("geometry", "box") if self.steps == ("box",) else self.steps)

    @property
    def key(self) -> str:
        """The key in a case file."""
        return re.sub(r"\.(\d+)", r"[\1]", ".".join(("geometry", *self.steps)))

    @property
    def kind(self) -> Any:
        """The annotated type that converts a value's unit. The geometry checks the rest."""
        convert = BeforeValidator(functools.partial(quantity, unit=self.unit))
        return Whole if self.unit == "whole" else Annotated[float, convert, FINITE]

    @property
    def units(self) -> str:
        """The unit of a bare number."""
        return "" if self.unit == "whole" else self.unit.replace("µ", "u")

    def overlaps(self, other: Self) -> bool:
        """Tell whether two keys set the same number. A list without an index means all items."""
        words = [[s for s in key.steps if not s.isdecimal()] for key in (self, other)]
        pairs = zip(self.steps, other.steps, strict=False)
        apart = any(a != b and a.isdecimal() and b.isdecimal() for a, b in pairs)
        return words[0] == words[1] and not apart


def _changed(holder: Any, changes: Sequence[Change]) -> Any:
    """Make all changes at once, since the geometry may be invalid after only some of them."""
    if not changes or not changes[0][0]:
        return changes[0][1] if changes else holder
    if isinstance(holder, Spec):
        names = {steps[0] for steps, _ in changes}
        inner = {name: [(s[1:], v) for s, v in changes if s[0] == name] for name in names}
        return holder.replace(**{n: _changed(getattr(holder, n), c) for n, c in inner.items()})
    items = []
    for number, item in enumerate(holder, start=1):
        own = [(steps[1:], value) for steps, value in changes if steps[0] == str(number)]
        items.append(_changed(item, own + [c for c in changes if not c[0][0].isdecimal()]))
    return items


def with_keys(geometry: Geometry, keys: Sequence[GeometryKey], values: Sequence[float]) -> Geometry:
    """Return a checked copy of the geometry, with one value for each key."""
    try:
        changes = [(key.steps, value) for key, value in zip(keys, values, strict=True)]
        return typing.cast("Geometry", _changed(geometry, changes))
    except InputError as error:
        raise within("geometry", error) from None
