"""A case file holds the objects of a `Case` in TOML."""

import contextlib
import json
import os
import re
import tomllib
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from spindoctor_fx.case.spec import Case
from spindoctor_fx.core.errors import InputError, suggest
from spindoctor_fx.core.textfile import read_text

FORMAT_VERSION = 1

_TABLES = ("geometry", "mesh", "tissue", "sequence", "acquisition", "solver", "output")
_REQUIRED = {"geometry": "[geometry]", "tissue": "[tissue]", "sequence": "[[sequence]]"}

_FILE_KEYS = {"file", "scheme", "bval", "bvec"}

type Document = dict[str, Any]


def read_toml(path: Path, overrides: Iterable[str]) -> Case:
    """Read the case in a file, and apply `--set` overrides."""
    text = read_text(path)
    with located_in(path):
        return case_from(_parse(text), overrides, path.parent)


@contextlib.contextmanager
def located_in(path: Path, keyed_only: bool = False) -> Iterator[None]:
    """Name the case file in any fault, and its key as that file spells it."""
    try:
        yield
    except InputError as error:
        if keyed_only and not error.key:
            raise
        key = re.sub(r"^protocol\.sequences", "sequence", error.key)
        key = re.sub(r"^protocol", "acquisition", key)
        raise InputError(f"{path}: {InputError(error.problem, key)}") from None


def _parse(text: str) -> Document:
    with contextlib.suppress(tomllib.TOMLDecodeError, RecursionError):
        return tomllib.loads(text)
    text = text.replace("\xa0", " ")  # As pasted from a web page.
    try:
        return tomllib.loads(text)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        place = re.search(r"at line (\d+)", str(error))
        lines = text.rstrip().split("\n")
        line = lines[min(int(place[1]), len(lines)) - 1 if place else -1].strip()
        raise InputError(
            f"not valid TOML: {error}, in `{line:.120}`; {_cure(line, error)}"
        ) from None


def _cure(line: str, error: Exception) -> str:
    if re.search("[\u201c\u201d\u2018\u2019]", line):
        return "use straight quotes"
    if "overwrite" in str(error) or "twice" in str(error):
        return "give each key and table once; for several write [[sequence]] or [[geometry.shape]]"
    if "\\" in line:
        return "write a path with / or in 'single quotes'"
    if re.search(r"=\s*-?\d+,\d", line):
        return "use a decimal point, and put a list in square brackets"
    if re.search(r"[=\s\[]-?(\.\d|\d+\.(?!\d))", line):
        return "put a digit on both sides of a decimal point"
    return 'write key = value, with words and units in quotes, as in "10 ms", and commas in lists'


def case_from(document: Document, overrides: Iterable[str], base: Path) -> Case:
    """Build a case from parsed TOML, with paths relative to `base`."""
    document = _lower_keys(document, "")
    if isinstance(document.get("sequence"), dict):
        document["sequence"] = [document["sequence"]]
    if isinstance(table := document.get("geometry"), dict) and isinstance(table.get("shape"), dict):
        table["shape"] = [table["shape"]]
    for override in overrides:
        _apply(document, override)
    version = document.pop("format_version", FORMAT_VERSION)
    if version not in range(1, FORMAT_VERSION + 1):
        raise InputError(f"this release reads up to {FORMAT_VERSION}; upgrade it", "format_version")
    for name, table in document.items():
        if name not in _TABLES:
            if name == "protocol":  # As a key, it would be renamed to the table that is meant.
                raise InputError("a case file has no protocol table; use acquisition and sequence")
            raise InputError(f"unknown table; {suggest(name, _TABLES)}", name)
        for entry in table if name == "sequence" and isinstance(table, list) else [table]:
            if not isinstance(entry, dict):
                raise InputError(
                    f"must be a table, headed {_REQUIRED.get(name, f'[{name}]')}", name
                )
            for key in entry.keys() & _FILE_KEYS:
                entry[key] = _resolve(entry[key], base, f"{name}.{key}")
    if document.get("acquisition", {}).keys() & _FILE_KEYS:
        document.setdefault("sequence", [])
    for name, heading in _REQUIRED.items():
        if name not in document:
            raise InputError(f"the table {heading} is required; see `spindoctor-fx init`", name)
    acquisition = document.pop("acquisition", {})
    if "sequences" in acquisition:
        raise InputError("unknown key; write each as a [[sequence]] table", "acquisition.sequences")
    document["protocol"] = {**acquisition, "sequences": document.pop("sequence")}
    return Case(**document)


def _lower_keys(value: Any, place: str) -> Any:
    if isinstance(value, list):
        return [_lower_keys(item, place) for item in value]
    if not isinstance(value, dict):
        return value
    table = {}
    for key, item in value.items():
        if (name := key.strip().lower()) in table:
            raise InputError("is given twice, in different letter case; remove one", place + name)
        table[name] = _lower_keys(item, f"{place}{name}.")
    return table


def _resolve(name: Any, base: Path, key: str) -> Any:
    if key == "geometry.file" and isinstance(name, dict):  # An array, as `to_toml` writes it.
        return name
    if key.endswith(".file") and isinstance(name, list):
        return [_resolve(item, base, f"{key}[{n}]") for n, item in enumerate(name, start=1)]
    if not isinstance(name, str) or "\0" in name:
        raise InputError(f"must be a file name in quotes, not {name!r}", key)
    path = base / os.path.expanduser(name)  # noqa: PTH111  # Path's raises on an unknown user.
    as_on_windows = base / name.replace("\\", "/")
    return (as_on_windows if not path.exists() and as_on_windows.exists() else path).absolute()


def _apply(document: Document, override: str) -> None:
    """Apply an override. "sequence.2.ramp" counts from 1; without a number, all are meant."""
    key, equals, text = (part.strip() for part in override.partition("="))
    if not equals or not key:
        raise InputError(f"--set {override!r} must be KEY=VALUE, as in solver.accuracy=1e-5")
    try:
        value = _lower_keys(tomllib.loads(f"value = {text}")["value"], f"{key}.")
    except tomllib.TOMLDecodeError:
        value = text
    steps = [step.strip("\"'") for step in re.sub(r"\[(\d+)]", r".\1", key.lower()).split(".")]
    _set(document, steps, value, key)


def _set(holder: Any, steps: list[str], value: Any, key: str) -> None:
    step, *rest = steps
    if isinstance(holder, list) and not step.isdecimal():
        for item in holder:
            _set(item, steps, value, key)
        return
    if not isinstance(holder, dict | list):
        raise InputError("--set cannot reach inside a single value; set the whole table", key)
    if isinstance(holder, list) and not 1 <= int(step) <= len(holder):
        raise InputError(f"--set counts from 1 to {len(holder)} here", key)
    place: Any = int(step) - 1 if isinstance(holder, list) else step
    if not rest:
        holder[place] = value
    else:
        inner = holder.setdefault(place, {}) if isinstance(holder, dict) else holder[place]
        _set(inner, rest, value, key)


def to_toml(case: Case, defaults: bool = False) -> str:
    """Write a case down in TOML.

    Args:
        case: The case to write.
        defaults: Whether to write the keys that were left at their defaults too.

    Returns:
        The text of the case file, in the paper's units.

    Examples:
        >>> print(sd.to_toml(case))
        format_version = 1
        ...
        small_delta = 10000
        ...
    """
    document = _plain(case.model_dump(exclude_unset=not defaults))
    acquisition = document.pop("protocol")
    document |= {"sequence": acquisition.pop("sequences", []), "acquisition": acquisition}
    document["geometry"] = {"kind": case.geometry.kind} | document["geometry"]
    lines = [f"format_version = {FORMAT_VERSION}"]
    for name in _TABLES:
        if name == "sequence":
            for table, sequence in zip(document[name], case.protocol.sequences, strict=True):
                lines += ["", "[[sequence]]", *_assignments({"kind": sequence.kind} | table)]
        elif document.get(name):
            shapes = document[name].pop("shape") if document[name].get("kind") == "shapes" else []
            lines += ["", f"[{name}]", *_assignments(document[name])]
            for shape in shapes:
                lines += ["", "[[geometry.shape]]", *_assignments(shape)]
    return "\n".join(lines) + "\n"


def _plain(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items() if item is not None}
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return str(value) if isinstance(value, Path) else value


def _assignments(table: Document) -> list[str]:
    """Format a table's lines. TOML libraries would give every number of a list its own line."""
    return [
        f"{key if re.fullmatch('[a-z][a-z0-9_]*', key) else _value(key)} = {_value(item)}"
        for key, item in table.items()
    ]


def _value(value: Any) -> str:
    if isinstance(value, dict):
        return "{ " + ", ".join(_assignments(value)) + " }" if value else "{}"
    if isinstance(value, list):
        return "[" + ", ".join(map(_value, value)) + "]"
    if isinstance(value, float):
        return repr(value).removesuffix(".0")
    return json.dumps(value, ensure_ascii=False)
