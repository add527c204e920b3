"""A tissue gives the physical properties of compartments and membranes."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import PlainValidator

from spindoctor_fx.core.errors import InputError
from spindoctor_fx.core.spec import WORD, Spec, checked
from spindoctor_fx.core.units import (
    NOT_NEGATIVE,
    Diffusivity,
    Number,
    RelaxationTime,
    Speed,
    TensorEntry,
)


def _one_or_table(item: Any) -> PlainValidator:
    def validate(value: Any) -> Any:
        if not isinstance(value, Mapping):
            return checked(item, value)
        table = {}
        for key, entry in value.items():
            name = "-".join(map(str, key)) if isinstance(key, tuple) else str(key)
            if (name := name.strip().lower()) in table:
                raise InputError("is given twice; remove one", name)
            table[name] = checked(item, entry, name)
        return table

    return PlainValidator(validate)


def _scalar_or_tensor(value: Any) -> Any:
    value = value.tolist() if isinstance(value, np.ndarray) else value
    if not isinstance(value, list | tuple):
        return checked(Diffusivity, value)
    if [len(row) if isinstance(row, list | tuple | np.ndarray) else 0 for row in value] != [3] * 3:
        raise InputError(
            "must be one number, three rows of three for a tensor, or a table by compartment, "
            "as in { in = 1e-3, out = 2e-3 }"
        )
    tensor = np.array(checked(list[list[TensorEntry]], [list(row) for row in value]))
    if np.abs(tensor - tensor.T).max() > 1e-6 * np.abs(tensor).max():
        raise InputError("a tensor must be symmetric; make its rows equal to its columns")
    least, _, greatest = np.linalg.eigvalsh(tensor)
    if least <= 1e-9 * greatest:
        raise InputError(f"a tensor's eigenvalues must all be greater than 0; one is {least:.3g}")
    return tuple(map(tuple, ((tensor + tensor.T) / 2).tolist()))


class Tissue(Spec):
    """A tissue gives the coefficients of the Bloch-Torrey equations (1) to (3) of the paper.

    Each property is one value, or a table by compartment number or label; a number wins.

    Attributes:
        diffusivity: The intrinsic diffusivity σ, in mm²/s; a number or a 3 × 3 tensor.
        density: The initial magnetization ρ; 1 where not given.
        t2: The transverse relaxation time, in µs; no relaxation where not given.
        t1: The longitudinal relaxation time, in µs; no relaxation where not given. It acts while
            the magnetization is stored, when `t2` and `relaxivity` do not.
        permeability: The permeability κ of the membranes, in m/s, with keys such as "1-2" or
            "out-ecs"; 0 where not given.
        relaxivity: The surface relaxivity of the outer walls, in m/s; 0 where not given. The ends
            of generated cylinders always reflect.
        exchange: The law for the flux through a membrane. "paper" is κ (M₁ - M₂). "equilibrium" is
            2κ (ρ₂ M₁ - ρ₁ M₂) / (ρ₁ + ρ₂), which leaves the densities at rest.

    Examples:
        >>> tissue = sd.Tissue(diffusivity={"in": 1e-3, "out": "2 um^2/ms"}, permeability="10 um/s")
        >>> tissue.diffusivity, tissue.permeability
        ({'in': 0.001, 'out': 0.002}, 1e-05)
    """

    diffusivity: Annotated[Any, _one_or_table(Annotated[Any, PlainValidator(_scalar_or_tensor)])]
    density: Annotated[Any, _one_or_table(Annotated[Number, NOT_NEGATIVE])] = 1.0
    t2: Annotated[Any, _one_or_table(RelaxationTime)] = np.inf
    t1: Annotated[Any, _one_or_table(RelaxationTime)] = np.inf
    permeability: Annotated[Any, _one_or_table(Speed)] = 0.0
    relaxivity: Annotated[Any, _one_or_table(Speed)] = 0.0
    exchange: Annotated[Literal["paper", "equilibrium"], WORD] = "paper"


def given_values(tissue: Tissue, quantity: str) -> list[float]:
    """Return all numbers that are given for a property; of a tensor, its eigenvalues."""
    given = getattr(tissue, quantity)
    return [
        float(number)
        for value in (given.values() if isinstance(given, dict) else [given])
        for number in (np.linalg.eigvalsh(value) if isinstance(value, tuple) else [value])
    ]
