"""List the keys of a case's tables that apply, with their units.

A table is a mapping, so that a spec and the text that is stored with a result are treated alike.
"""

from collections.abc import Iterable, Mapping
from typing import Any

from spindoctor_fx.core.errors import legible

type Keys = Mapping[str, Any]

_UNITS = {
    "µm": "radii height rmin rmax size layer box gamma_scale pixel_size",
    "µs": "small_delta big_delta pause ramp echo_time duration breakpoints mixing_time storage "
    "filter_small_delta filter_big_delta fields",
    "s/mm²": "filter_b",
    "1/µm": "bend",
    "rad/µm": "twist",
}
_UNIT_OF = {key: unit for unit, keys in _UNITS.items() for key in keys.split()}

_NEUTRAL = dict.fromkeys(("bend", "twist", "inner_ratio", "ramp", "pause", "join", "fields"), 0)
_NEUTRAL |= {"scale": 1}
"""At these values a key does nothing."""

_RANDOM = "count rmin rmax dmin dmax seed volume_fraction gamma_shape gamma_scale"


def counted(count: int, noun: str) -> str:
    """Return a count with its noun, as in "1 cell" and "2,000 cells"."""
    return f"{count:,} {noun}{'s' * (count != 1)}"


def listed(values: Iterable[object], most: int = 12) -> str:
    """Return values with commas between them; of too many, the first ones and the last."""
    items = [f"{value:.6g}" if isinstance(value, float) else str(value) for value in values]
    return ", ".join(items if len(items) <= most else [*items[: most - 2], "...", items[-1]])


def _without_effect(keys: Keys) -> list[str]:
    """Return the keys that the others make pointless."""
    ecs, method = keys.get("ecs"), keys.get("method")
    rules = {
        _RANDOM: keys.get("kind") == "cells" and keys.get("file") is not None,
        "dmin dmax": keys.get("count") == 1 and ecs != "periodic",
        "ecs_gap": "ecs" not in (keys.get("only") or ["ecs"]),
        "ecs ecs_gap": ecs == "none",
        "dmax ecs_gap": ecs == "periodic",
        "interpolation": keys.get("function") is not None,
        "reduce frame rtol atol petsc_options": method == "analytical",
        "frame": keys.get("frame") == "auto",
    }
    return [key for names, holds in rules.items() if holds for key in names.split()]


def applicable(keys: Keys, *left_out: str) -> dict[str, Any]:
    """Return the keys that have an effect on the result."""
    dropped = {"values", *_without_effect(keys), *left_out}
    return {
        key: value
        for key, value in keys.items()
        if key not in dropped and value not in (None, (), [], {}) and value != _NEUTRAL.get(key)
    }


def _written(key: str, value: Any) -> str:
    if key == "times":
        return f"{len(value):,} samples from {value[0]:g} to {value[-1]:g} µs"
    if key == "fields" and not isinstance(value, tuple | list):
        return "at the echo" if value is True else "at 21 times"
    if key == "storage":
        value = [f"{start:g} to {end:g}" for start, end in value]
    elif isinstance(value, Mapping):
        value = [f"{name} = {legible(str(item))}" for name, item in value.items()]
    elif isinstance(value, bool):
        value = str(value).lower()
    elif callable(value):
        value = getattr(value, "__name__", "of time")
    text = listed(value if isinstance(value, tuple | list) else [value])
    return f"{text} {_UNIT_OF.get(key, '')}".rstrip()


def settings(keys: Keys, *left_out: str) -> str:
    """Return the keys that apply on one line, as in "kind pgse; small_delta 5000 µs"."""
    found = applicable(keys, *left_out)
    return "; ".join(f"{key} {_written(key, value)}" for key, value in found.items())
