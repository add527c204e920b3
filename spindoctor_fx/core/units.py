"""A quantity is a bare number in the units of the paper's Table 1, or a string with a unit."""

import functools
import math
import numbers
import re
from typing import Annotated, Any

from pydantic import AfterValidator, BeforeValidator

GAMMA = 2.67513e-4
"""The proton's gyromagnetic ratio γ, as in the paper, in rad/(µs µm) for each T/m."""

# Only what a user of this field means: in Pint's full registry "mS" and "uM" would be found too.
_DEFINITIONS = """\
nano- = 1e-9 = n-
micro- = 1e-6 = u-
milli- = 1e-3 = m-
centi- = 1e-2 = c-
meter = [length] = m = metre
micron = 1e-6 * meter
second = [time] = s = sec
tesla = [field] = t
gauss = 1e-4 * tesla = g
radian = [] = rad
degree = 0.017453292519943295 * radian = deg
"""
_PREFIXES = {"": 0, "n": -9, "u": -6, "m": -3, "c": -2}
_SYMBOL = re.compile(r"([numc]?)([mst])(?:\^(-?\d))?")
_QUANTITY = re.compile(r"([-+]?(?:inf(?:inity)?|[\d.,]+(?:e[-+]?\d+)?))\s*\*?\s*(.*)")
_SPELLINGS = str.maketrans(
    {"µ": "u", "μ": "u", "²": "^2", "¹": "1", "⁻": "^-", "−": "-", "·": "*", "°": "deg"}
)


@functools.cache
def _registry() -> Any:
    import pint

    return pint.UnitRegistry(_DEFINITIONS.splitlines())


def _powers(unit: str) -> tuple[int, ...] | None:
    """Return the powers of 10, m, s and T in a plain quotient of symbols, such as "um^2/ms".

    Most units are that simple, and for them Pint, which is slow to import, is not needed.
    """
    powers = dict.fromkeys(("ten", "m", "s", "t"), 0)
    for place, part in enumerate(unit.split("/")):
        if not (match := _SYMBOL.fullmatch(part)):
            return None
        power = int(match[3] or 1) * (-1 if place else 1)
        powers["ten"] += power * _PREFIXES[match[1]]
        powers[match[2]] += power
    return tuple(powers.values())


def conversion(given: str, wanted: str) -> float:
    """Return the factor that turns a number in one unit into a number in the other."""
    spelt = [re.sub(r"([a-z])(-?\d)", r"\1^\2", _plain(unit)) for unit in (given, wanted)]
    spelt = [re.sub(r"^/", "1/", unit).replace("**", "^") for unit in spelt]
    if spelt[0] == spelt[1]:
        return 1.0
    ours, theirs = map(_powers, spelt)
    if ours and theirs and ours[1:] == theirs[1:]:
        return float(f"1e{ours[0] - theirs[0]}")
    problem = ValueError(f"{given!r} is not a unit that converts to {wanted}")
    if not re.fullmatch(r"(?:[a-z ()*/]|1/|\^-?\d(?![\d^ ]*[\d^]))+", spelt[0]):
        raise problem
    try:
        return float(f"{_registry().Quantity(1.0, spelt[0]).m_as(spelt[1]):.14g}")
    except Exception:  # Pint's parser raises many unrelated types.
        raise problem from None


def _plain(text: str) -> str:
    return text.strip().translate(_SPELLINGS).lower()


def quantity(value: object, unit: str) -> float:
    """Convert a number, or a string such as "10 ms", to a number in `unit`."""
    wanted = f'a number in {unit}, or text such as "1 {unit}"' if unit else "a number"
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        if math.isnan(value):
            raise ValueError(f"nan is not a value; give {wanted}")
        return float(value)
    match = _QUANTITY.fullmatch(_plain(value)) if isinstance(value, str) else None
    if match is None:
        raise ValueError(f"got {value!r}; give {wanted}")
    digits, given = match.groups()
    if re.match(r"[-+]?[1-9]\d{0,2},\d{3}(?!\d)", digits):
        raise ValueError(
            f"the comma in {value!r} may mark thousands or decimals; use a point, or leave it out"
        )
    try:
        number = float(digits.replace(",", "."))
    except ValueError:
        raise ValueError(f"got {value!r}; give {wanted}") from None
    if given and not unit:
        raise ValueError(f"got {value!r}; give a number without a unit")
    return float(f"{number * conversion(given, unit):.15g}") if given else number


def length_unit(text: str) -> float:
    """Return the µm in a unit of length, which may be scaled: "nm", or "8 nm" for such voxels."""
    match = _QUANTITY.fullmatch(_plain(text))
    if match is None:
        return conversion(text, "µm")
    if not match[2]:
        raise ValueError(f'{text!r} is a number alone; add its unit, as in "{text.strip()} nm"')
    return _positive(_finite(quantity(text, "µm")))


def _in(unit: str) -> BeforeValidator:
    return BeforeValidator(functools.partial(quantity, unit=unit))


def _finite(value: float) -> float:
    if math.isinf(value):
        raise ValueError("must be finite")
    return value


def _positive(value: float) -> float:
    if value <= 0:
        raise ValueError(f"must be greater than 0, not {value:g}")
    return value


def _not_negative(value: float) -> float:
    if value < 0:
        raise ValueError(f"must not be negative, but is {value:g}")
    return value


def _whole(value: object) -> int:
    number = _finite(quantity(value, ""))
    if not number.is_integer():
        raise ValueError(f"must be a whole number, not {number:g}")
    return int(value) if isinstance(value, int) else int(number)


FINITE = AfterValidator(_finite)
POSITIVE = AfterValidator(_positive)
NOT_NEGATIVE = AfterValidator(_not_negative)

Number = Annotated[float, _in(""), FINITE]
Whole = Annotated[int, BeforeValidator(_whole)]
Length = Annotated[float, _in("µm"), FINITE, POSITIVE]
Time = Annotated[float, _in("µs"), FINITE, NOT_NEGATIVE]
Duration = Annotated[Time, POSITIVE]
RelaxationTime = Annotated[float, _in("µs"), POSITIVE]
TensorEntry = Annotated[float, _in("mm²/s"), FINITE]
Diffusivity = Annotated[TensorEntry, POSITIVE]
Speed = Annotated[float, _in("m/s"), FINITE, NOT_NEGATIVE]
BValue = Annotated[float, _in("s/mm²"), FINITE, NOT_NEGATIVE]
Gradient = Annotated[float, _in("T/m"), FINITE, NOT_NEGATIVE]
Scale = Annotated[Number, POSITIVE]
PerLength = Annotated[float, _in("1/µm"), FINITE]
