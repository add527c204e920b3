"""A Griffe extension that shows the public names in the API reference as users see them."""

from typing import Any

import griffe

import spindoctor_fx
from spindoctor_fx.core.spec import Spec


class PublicNames(griffe.Extension):
    """Add what cannot be read from the source: the arguments that pydantic derives from fields."""

    def on_package(self, *, pkg: griffe.Module, **_: Any) -> None:
        """Give each public spec a constructor, with its inherited keys and their defaults."""
        for name in spindoctor_fx.__all__:
            value = getattr(spindoctor_fx, name)
            if isinstance(value, type) and issubclass(value, Spec):
                documented = pkg[name].final_target
                constructor = griffe.Function("__init__", parameters=parameters(value))
                documented.set_member("__init__", constructor)
                if documented.docstring:
                    documented.docstring.parent = constructor
        pkg["core.spec.Spec"].del_member("model_copy")  # Users call `replace`.
        pkg["__version__"].final_target.docstring = griffe.Docstring("The version of the package.")


def parameters(spec: type[Spec]) -> griffe.Parameters:
    """Return the keyword arguments of a spec, with the required ones first."""
    found = [griffe.Parameter("self", kind=griffe.ParameterKind.positional_only)]
    for key, field in sorted(spec.model_fields.items(), key=lambda item: not item[1].is_required()):
        value = field.get_default(call_default_factory=True)
        text = f"{type(value).__name__}()" if isinstance(value, Spec) else repr(value)
        default = None if field.is_required() else text
        if key != "kind":
            kind = griffe.ParameterKind.keyword_only
            found.append(griffe.Parameter(key, kind=kind, default=default))
    return griffe.Parameters(*found)
