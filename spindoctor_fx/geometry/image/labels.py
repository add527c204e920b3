"""Match the user's `labels` to the values that an image has."""

import re
from collections.abc import Mapping
from typing import Any

from spindoctor_fx.core.errors import InputError, warn


def checked_labels(given: Any) -> Any:
    """Return the table with each key as the text of a whole number, or as "#rrggbb"."""
    if not isinstance(given, Mapping):
        return given
    labels: dict[str, str] = {}
    for key, label in given.items():
        text = str(int(key) if isinstance(key, bool) else key).strip().lower()
        if not re.fullmatch(r"#[0-9a-f]{6}|-?\d{1,19}(\.0*)?", text):
            raise InputError(
                f'{key!r} is not a pixel\'s value; write value = label, as in {{ 255 = "in" }}'
            )
        name = label.strip().lower() if isinstance(label, str) else ""
        if not re.fullmatch(r"[^\W\d][\w ]*", name) or name in ("all", "default"):
            raise InputError(f'{label!r} cannot be a label; use a word, such as "in" or "myelin"')
        text = text if text[0] == "#" else str(int(text.partition(".")[0]))
        if _value(text) in map(_value, labels):
            raise InputError(f"lists the value {text} twice; remove one")
        labels[text] = name
    return labels


def _value(key: str) -> int:
    return int(key[1:], 16) if key[0] == "#" else int(key)


def _listed(values: list[int]) -> str:
    colours = any(2**16 < value < 2**24 for value in values) and len(values) <= 12
    texts = [f"{n} (#{n:06x})" if colours and n > 0 else str(n) for n in values[:12]]
    return ", ".join(texts) + (", ..." if len(values) > 12 else "")


def labels_by_value(name: object, given: Mapping[str, str], values: list[int]) -> dict[int, str]:
    """Return the label of each of an image's values."""
    present = set(values)
    labels = {}
    for key, label in given.items():
        value = _value(key)
        grey = key[0] == "#" and key[1:] == 3 * key[1:3] and value not in present
        labels[value % 256 if grey and max(present) < 256 else value] = label
    # Programs round mid-grey either way, and store a two-level mask with 1 or with 255.
    alike = {127: 128, 128: 127} | ({1: 255, 255: 1} if len(present - {0}) == 1 else {})
    for value, other in alike.items():
        if value in labels.keys() - present and other in present - labels.keys():
            labels[other] = labels.pop(value)
            warn(f"{name} has the value {other}, not {value}; it is labelled {labels[other]!r}")
    absent, unlisted = sorted(labels.keys() - present - {0}), sorted(present - labels.keys() - {0})
    if absent and unlisted:
        raise InputError(
            f"{name} has no pixel of value {_listed(absent)}; use its values: {_listed(values)}",
            "geometry.labels",
        )
    if absent:
        warn(f"{name} has no pixel of value {_listed(absent)}, which geometry.labels lists")
    if unlisted and "out" in labels.values():
        warn(f'{name} has values that geometry.labels lacks, which are "out": {_listed(unlisted)}')
    return {value: labels.get(value, "out" if value else "ecs") for value in values}
