"""A spec is what a user describes: immutable, validated, and the same in a file."""

import contextlib
import json
import numbers
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from pydantic import BaseModel, BeforeValidator, ConfigDict, TypeAdapter, ValidationError

from spindoctor_fx.core.errors import InputError, noting_warnings, on_warning, suggest
from spindoctor_fx.core.storage import digest


class Spec(BaseModel):
    """A spec checks its keyword arguments at once; a fault is an `InputError` naming its key."""

    model_config = ConfigDict(frozen=True, extra="forbid", defer_build=True)

    if not TYPE_CHECKING:  # Type checkers keep the signature that they derive from the fields.

        def __init__(self, /, **given: Any) -> None:
            fields = type(self).model_fields
            for key in given:
                if key not in fields:
                    raise InputError(f"unknown key; {suggest(key, fields)}", key)
            try:
                with noting_warnings() as messages:
                    super().__init__(**{key: _plain(value) for key, value in given.items()})
            except ValidationError as error:
                raise first_fault(error) from None
            for message in messages:
                remember_warning(self, message)

        def model_copy(self, *, update: Any = None, deep: bool = False) -> Any:
            """Copy through `replace`: Pydantic would skip the checks, and keep derived values."""
            return self.replace(**(update or {}))

    def replace(self, **changes: Any) -> Self:
        """Return a checked copy, in which the keyword arguments `changes` replace the old ones."""
        return type(self)(**{key: getattr(self, key) for key in self.model_fields_set} | changes)


def remembering_warnings(spec: Spec) -> contextlib.AbstractContextManager[None]:
    """Open a block whose warnings stay with a spec, as its files are read only once."""
    return on_warning(lambda message: remember_warning(spec, message))


def remember_warning(spec: Spec, message: str) -> None:
    """Keep a warning with a spec, beside its keys as a cached property is."""
    vars(spec).setdefault("_warnings", {})[message] = None


def warnings_of(value: object) -> list[str]:
    """Return the distinct warnings that a spec and those within it have given so far."""
    if isinstance(value, tuple) and value and isinstance(value[0], Spec):
        return list(dict.fromkeys(message for item in value for message in warnings_of(item)))
    if not isinstance(value, Spec):
        return []
    inner = [message for _, item in value for message in warnings_of(item)]
    return list(dict.fromkeys([*inner, *vars(value).get("_warnings", ())]))


def _plain(value: Any) -> Any:
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else value


def first_fault(error: ValidationError) -> InputError:
    """Return Pydantic's first complaint, in our words. List items count from 1."""
    fault = error.errors()[0]
    key = "".join(f"[{p + 1}]" if isinstance(p, int) else f".{p}" for p in fault["loc"])
    cause = fault.get("ctx", {}).get("error")
    if isinstance(cause, InputError):
        return within(key.lstrip("."), cause)
    if cause is not None:
        problem = str(cause)
    elif fault["type"] == "missing":
        problem = "is required"
    elif fault["type"] in ("model_type", "dict_type"):
        problem = f"must be a table of keys and values, not {fault['input']!r}"
    elif fault["type"] == "tuple_type":
        problem = f"must be a list in square brackets, not {fault['input']!r}"
    else:
        text = fault["msg"].replace("Input should", "must").replace("Tuple should", "must")
        problem = f"{text.replace(' after validation', '')}; got {fault['input']!r:.80}"
    return InputError(problem, key.lstrip("."))


def within(key: str, error: InputError) -> InputError:
    """Return the same error, as seen from the table that holds `key`."""
    joint = "." if key and error.key and not error.key.startswith("[") else ""
    return InputError(error.problem, key + joint + error.key)


def _word(value: Any) -> Any:
    return value.strip().lower() if isinstance(value, str) else value


WORD = BeforeValidator(_word)
"""This validator is for a choice among words, whose letter case does not matter."""

ONE_OR_MORE = BeforeValidator(
    lambda value: [value] if isinstance(value, str | numbers.Real | Spec | Mapping) else value
)
"""This validator is for a list that may be written as its only item."""


def by_kind(classes: Iterable[type[Spec]]) -> BeforeValidator:
    """Return a validator for a table whose `kind` says which of these classes it describes."""
    kinds = {cls.model_fields["kind"].default: cls for cls in classes}

    def build(value: Any) -> Any:
        if not isinstance(value, Mapping):
            return value
        if "kind" not in value:
            raise InputError(f"is required; use one of {', '.join(kinds)}", "kind")
        kind = _word(str(value["kind"]))
        if kind not in kinds:
            raise InputError(f"unknown kind {value['kind']!r}; {suggest(kind, kinds)}", "kind")
        return kinds[kind](**{**value, "kind": kind})

    return BeforeValidator(build)


def checked(annotation: Any, value: Any, key: str = "") -> Any:
    """Return `value` as the annotated type. Unlike a union, complain of one alternative only."""
    try:
        return TypeAdapter(annotation).validate_python(value)
    except ValidationError as error:
        raise within(key, first_fault(error)) from None


def fingerprint(spec: Spec, *left_out: str) -> str:
    """Return a digest without the defaults, so that it outlasts a release that adds a key."""
    values = spec.model_dump(exclude_defaults=True, exclude=set(left_out))
    return digest(json.dumps(values, sort_keys=True, default=str))
