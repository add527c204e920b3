"""Warn of numbers that are valid, but were probably meant in another unit."""

import math
from collections.abc import Iterable

from spindoctor_fx.case.spec import Case
from spindoctor_fx.core.errors import warn
from spindoctor_fx.geometry.base import shape_of
from spindoctor_fx.geometry.generated import GeneratedShape
from spindoctor_fx.geometry.primitives.spec import Shapes
from spindoctor_fx.physics.acquisition.protocol import acquisition_of
from spindoctor_fx.physics.acquisition.sequences import time_course
from spindoctor_fx.physics.tissue import given_values

# By key: its unit, the plausible range, and what a smaller and a larger number probably was in.
# The ranges here are judgements: wide enough for any tissue, narrower than a slip of unit.
_TISSUE = {
    "diffusivity": ("mm²/s", 1e-7, 0.05, "m^2/s", "um^2/ms"),
    "t2": ("µs", 500, math.inf, "ms", ""),
    "t1": ("µs", 5000, math.inf, "ms", ""),
    "permeability": ("m/s", 0, 0.1, "", "um/s"),
    "relaxivity": ("m/s", 0, 0.1, "", "um/s"),
}


def _flag(key: str, value: float, unit: str, meant: str) -> None:
    cure = f'did you mean "{value:g} {meant}"?'
    warn(f"{key} = {value:g} is taken as {unit}, which is implausible; {cure}")


def flag_tissue(key: str, values: Iterable[float]) -> None:
    """Warn of the first implausible value of one tissue property."""
    if key in _TISSUE:
        unit, low, high, small, large = _TISSUE[key]
        for value in [value for value in values if not low <= value <= high][:1]:
            meant = "s" if key in ("t1", "t2") and value < 10 else small if value < low else large
            _flag(f"tissue.{key}", value, unit, meant)


def flag_units(case: Case) -> None:
    """Warn of each implausible number, with the likely cure. The run goes on: it may be meant."""
    for key in _TISSUE:
        flag_tissue(key, given_values(case.tissue, key))
    if isinstance(geometry := case.geometry, Shapes):
        radius = max(float(primitive.body().half.max()) for primitive in geometry.shape)
        _flag_radius("shape: the largest radius", radius, geometry.scale)
    elif isinstance(shape := shape_of(geometry), GeneratedShape):
        given = [(key, value) for key, value in geometry if key in ("radii", "rmax") and value]
        source = "file" if shape.sources() else "gamma_scale"
        for key, value in given or [(f"{source}: a radius", shape.typical_radius())]:
            _flag_radius(key, max(value) if isinstance(value, tuple) else value, geometry.scale)
    _flag_protocol(case)


def _flag_radius(key: str, radius: float, scale: float) -> None:
    if 0.03 <= radius * scale <= 400:
        return
    if scale != 1:
        warn(
            f"geometry.{key} = {radius:g} µm with geometry.scale = {scale:g} is "
            f"{radius * scale:g} µm, which is implausible; check both"
        )
    else:
        meant = "nm" if radius > 1 else "m" if radius < 1e-4 else "mm"
        _flag(f"geometry.{key}", radius, "µm", meant)


def _flag_protocol(case: Case) -> None:
    protocol = case.protocol
    for number, sequence in enumerate(protocol.sequences, start=1):
        key = "big_delta" if hasattr(sequence, "big_delta") else "duration"
        time = getattr(sequence, key, None) or time_course(sequence).length
        if time < 250 or time > 1e7:
            meant = "s" if time < 0.5 else "ms" if time < 250 else "ns"
            _flag(f"sequence[{number}].{key}", time, "µs", meant)
            return
    b, g = (
        max(getattr(row, name) for row in acquisition_of(protocol).measurements) for name in "bg"
    )
    if (protocol.b or protocol.bval) and (0 < b < 20 or b > 2e6):
        _flag("acquisition.b", b, "s/mm²", "ms/um^2" if b < 20 else "s/m^2")
    elif protocol.g and g > 15:
        _flag("acquisition.g", g, "T/m", "mT/m")
    elif g > 15:
        warn(
            f"the gradient reaches {g:.3g} T/m, more than any scanner's; check that times are in "
            'µs and gradients in T/m, or give their units, as in "10 ms"'
        )
