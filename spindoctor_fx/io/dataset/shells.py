"""Average the signals of each shell over its directions.

All of it follows from what every release has stored, for a run as for a sweep.
"""

import tomllib

import numpy as np
import xarray as xr

from spindoctor_fx.core.arrays import Floats
from spindoctor_fx.core.errors import InputError, warn
from spindoctor_fx.io.dataset.labels import LABEL
from spindoctor_fx.io.dataset.variables import SIGNAL_PREFIXES, Variables, variable
from spindoctor_fx.models.shells import TOLERANCE, Shells
from spindoctor_fx.physics.acquisition.shells import find_shells

SHELL = "shell"

_FEWEST = 3
"""A protocol has shells if one of them has so many different directions."""


def _directions(data: xr.Dataset) -> Floats:
    return np.column_stack([data[f"u{axis}"].values for axis in "xyz"])


def is_powder(data: xr.Dataset) -> bool:
    """Tell whether the measurements are means over all orientations, which have no direction."""
    return bool(data["b"].values.any() and not _directions(data).any())


def _fastest(data: xr.Dataset) -> float:
    names = ("diffusivity_tensor", "compartment_diffusivity", "diffusivity")
    values = data[name := next(name for name in names if name in data)].values
    return float(
        np.nanmax(np.linalg.eigvalsh(np.nan_to_num(values)) if name == names[0] else values)
    )


def _unturned(data: xr.Dataset) -> list[int]:
    """Return the sequences with a second block that does not turn with the direction."""
    if is_powder(data) or "second_direction" not in data.attrs["case"]:
        return []
    sequences = tomllib.loads(data.attrs["case"]).get("sequence", [])
    return [number for number, keys in enumerate(sequences, 1) if "second_direction" in keys]


def _means(data: xr.Dataset, shells: Shells) -> Variables:
    found: Variables = {}
    for model in (model for model in SIGNAL_PREFIXES.values() if f"{model}signal" in data):
        for part in (model, f"{model}compartment_", f"{model}label_"):
            dims = data[f"{part}signal"].dims
            signal, at_rest = (
                shells.mean(data[part + name].values.real, dims.index("measurement"))
                for name in ("signal", "signal_b0")
            )
            own = " ".join(map(str, dims)).replace("measurement", SHELL)
            ratio = signal / np.where(at_rest > 0, at_rest, np.nan)
            found[f"shell_{part}signal"] = variable(own, signal, "mean signal", "um^3")
            found[f"shell_{part}attenuation"] = variable(own, ratio, "mean attenuation")
    return found


def with_shells(data: xr.Dataset) -> xr.Dataset:
    """Add the `shell_` variables to a dataset with labels, if it has signals on shells."""
    if SHELL in data.coords or not any(f"{p}signal" in data for p in SIGNAL_PREFIXES.values()):
        return data
    sequence, b, directions = data["sequence"].values, data["b"].values, _directions(data)
    tensors = data["b_tensor"].values if "b_tensor" in data else None
    members = list(np.arange(len(b))[:, None])
    if not is_powder(data):
        members = find_shells(sequence, b, directions, tensors)
    distinct = (len(np.unique(directions[own], axis=0)) for own in members if b[own].all())
    if not is_powder(data) and max(distinct, default=0) < _FEWEST:
        return data
    shells = Shells.of(members, b, directions, _fastest(data))
    numbers = sequence[[own[0] for own in members]]
    errors = np.where(np.isin(numbers, _unturned(data)) & (shells.b > 0), np.nan, shells.errors)
    variables = _means(data, shells) | {
        "shell_count": variable(SHELL, list(map(len, members)), "number of measurements"),
        "shell_error": variable(SHELL, errors, "error of the mean attenuation for a stick"),
        "shell_is_powder": variable(SHELL, 1 * (errors <= TOLERANCE), "1 for a powder average"),
        "measurement_shell": variable("measurement", shells.index + 1, "shell number"),
        "measurement_weight": variable("measurement", shells.weights, "weight in the shell"),
    }
    coordinates = {
        SHELL: variable(SHELL, np.arange(len(members)) + 1, "shell number"),
        "shell_sequence": variable(SHELL, numbers, "sequence number"),
        "shell_b": variable(SHELL, shells.b, "mean b-value", "s/mm^2"),
    }
    return data.assign(variables).assign_coords(coordinates)


def shells_of(data: xr.Dataset) -> xr.Dataset:
    """Return the `shell_` variables under plain names, and warn of shells that are too sparse."""
    if SHELL not in data.coords:
        raise InputError(
            f"this result has no shells; it needs signals in {_FEWEST} directions or more at one "
            'b-value, or directions = "powder"'
        )
    names = [str(name) for name in data if SHELL in data[name].dims]
    plain = {name: name.removeprefix("shell_") for name in (*names, "shell_sequence", "shell_b")}
    found = data[names].drop_vars("label").rename(plain | {LABEL: "label"}).drop_attrs(deep=False)
    if len(sparse := found["b"].values[found["is_powder"].values == 0]):
        warn(
            f"the directions of {len(sparse)} shell(s), from b = {sparse.min():.0f} s/mm², do not "
            'give a powder average; see is_powder, and add some or use directions = "powder"'
        )
    return found
