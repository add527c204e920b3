"""The file of a model: HDF5 with arrays and one JSON text."""

import json
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np

from spindoctor_fx.core.errors import InputError
from spindoctor_fx.core.storage import check_version, hdf5_writer, is_sound
from spindoctor_fx.fitting.equations import Equations
from spindoctor_fx.fitting.interpolation import Interpolant
from spindoctor_fx.fitting.surface import Surface, Table
from spindoctor_fx.geometry.mesh.compartments import CompartmentGraph
from spindoctor_fx.physics.acquisition.powder import Powder
from spindoctor_fx.physics.coefficients import Coefficients
from spindoctor_fx.physics.parameters import Parameter
from spindoctor_fx.physics.ranges import Ranges
from spindoctor_fx.solvers.parametric.dynamics import ReducedTerms
from spindoctor_fx.solvers.parametric.expansion import Expansion

FORMAT_VERSION = 1

_TABLE = ("sequence", "b", "direction", "echo_time", "reference")
_POLYNOMIAL = ("nodes", "degrees", "coefficients")
_TISSUE = ("tensors", "density", "t2", "permeability", "relaxivity", "t1")


@dataclass(frozen=True, eq=False)
class Contents:
    """All that a model consists of.

    Attributes:
        case: The text of the case that it was built from, as a record.
        surface: The polynomials of that case's protocol.
        equations: The reduced equations, unless the geometry has no small basis.
        powder: What a mean over all orientations needs; a file of an earlier release lacks it.
    """

    case: str
    accuracy: float
    ranges: Ranges
    surface: Surface
    equations: Equations | None
    powder: Powder | None = None


def _arrays(group: str, owner: object, names: tuple[str, ...]) -> dict[str, Any]:
    return {f"{group}/{name}": getattr(owner, name) for name in names}


def write_model(path: Path, contents: Contents) -> None:
    """Write a model, whole or not at all."""
    ranges, surface = contents.ranges, contents.surface
    facts: dict[str, Any] = {"case": contents.case, "accuracy": contents.accuracy}
    facts |= {
        "parameters": [p.name for p in ranges.parameters],
        "protocol": surface.table.fingerprint,
    }
    if contents.powder:
        facts["powder"] = asdict(contents.powder)
    arrays = _arrays("ranges", ranges, ("low", "high")) | _arrays("table", surface.table, _TABLE)
    arrays |= _arrays("polynomial", surface.outputs, _POLYNOMIAL)
    if equations := contents.equations:
        reduced, base, expansion = equations.reduced, equations.base, equations.reduced.expansion
        facts["equations"] = {
            "labels": base.graph.labels,
            "left_out": sorted(base.graph.left_out),
            "balanced": base.balanced,
            "scale": base.enlargement,
            "comoving": bool(expansion.comoving),
            "isotropic": expansion.isotropic,
            "enough": equations.enough,
            "length": equations.length if np.isfinite(equations.length) else None,
            "tolerance": equations.tolerance,
        }
        arrays |= _arrays("tissue", base, _TISSUE) | _arrays(
            "tissue", base.graph, ("numbers", "interfaces")
        )
        if not equations.stores:
            del arrays["tissue/t1"]
        arrays |= _arrays("basis", reduced, ("integrals", "centres"))
        arrays |= {"basis/axes": expansion.axes, "basis/limits": equations.limits}
        for order, (terms, projection) in enumerate(
            zip(reduced.terms, expansion.projections, strict=True)
        ):
            arrays |= {f"terms/{order}": terms, f"projections/{order}": projection}
    with hdf5_writer(path, FORMAT_VERSION) as file:
        file.update(arrays | {"model": json.dumps(facts)})


def _equations(file: Any, facts: dict[str, Any], ranges: Ranges) -> Equations:
    tissue, basis, terms, projections = (
        {name: array[()] for name, array in file[group].items()}
        for group in ("tissue", "basis", "terms", "projections")
    )
    labels, left_out = tuple(facts["labels"]), frozenset(facts["left_out"])
    graph = CompartmentGraph(tissue.pop("numbers"), labels, tissue.pop("interfaces"), left_out)
    stores = "t1" in tissue  # A model without it has no terms for storage.
    tissue.setdefault("t1", np.inf * tissue["t2"])
    base = Coefficients(graph, **tissue, balanced=facts["balanced"], enlargement=facts["scale"])
    expansion = Expansion(
        basis["axes"], facts["comoving"], facts["isotropic"], [], list(projections.values())
    )
    reduced = ReducedTerms(expansion, list(terms.values()), basis["integrals"], basis["centres"])
    length = np.inf if facts["length"] is None else facts["length"]
    return Equations(
        reduced, facts["enough"], length, base, ranges, basis["limits"], facts["tolerance"], stores
    )


def _contents(file: Any) -> Contents:
    facts = json.loads(file["model"][()])
    parameters = tuple(map(Parameter.of, facts["parameters"]))
    ranges = Ranges(parameters, file["ranges/low"][()], file["ranges/high"][()])
    table = Table(
        **{name: file["table"][name][()] for name in _TABLE}, fingerprint=facts["protocol"]
    )
    surface = Surface(table, Interpolant(*(file["polynomial"][name][()] for name in _POLYNOMIAL)))
    equations = _equations(file, facts["equations"], ranges) if "equations" in facts else None
    if powder := facts.get("powder"):
        powder = Powder(**powder | {"mirrors": tuple(powder["mirrors"])})
    return Contents(facts["case"], facts["accuracy"], ranges, surface, equations, powder)


def read_model(path: Path) -> Contents:
    """Read a model, or say why the file is none."""
    import h5py

    if not path.is_file():
        raise InputError(f"{path} is not a file; name one that a model was saved to")
    try:
        with h5py.File(path, "r", locking=False) as file:
            if "model" in file:
                check_version(path, file.attrs.get("format_version"), FORMAT_VERSION)
                if is_sound(file):
                    return _contents(file)
    except InputError:
        raise
    except (OSError, KeyError, RuntimeError, ValueError, TypeError):
        pass
    raise InputError(f"{path} is damaged, or is not a model; build it and save it again")
