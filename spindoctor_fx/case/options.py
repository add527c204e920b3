"""The optional tables of a case are mesh, solver and output."""

from typing import Annotated, Any, Literal, get_args

import numpy as np
from pydantic import AfterValidator, Field, PlainValidator

from spindoctor_fx.core.arrays import Floats
from spindoctor_fx.core.errors import InputError
from spindoctor_fx.core.spec import ONE_OR_MORE, WORD, Spec, checked
from spindoctor_fx.core.units import POSITIVE, Length, Number, Time, Whole
from spindoctor_fx.physics.parameters import Parameter

_Method = Literal["auto", "ts", "krylov", "modal", "local", "analytical"]
_Model = Literal["btpde", "hadc", "sta", "karger"]
MODELS = get_args(_Model)


class MeshOptions(Spec):
    """These options override the mesh. With any, the accuracy bounds only the error in time.

    Attributes:
        size: The longest edge wanted, in µm. An imported mesh is refined until it is that fine.
        degree: The degree of the Lagrange elements, 1 to 3.
        layer: The thickness of the elements along generated cylinders, in µm; by default `size`.

    Examples:
        >>> sd.MeshOptions(size="500 nm", degree=2)
        MeshOptions(size=0.5, degree=2, layer=None)
    """

    size: Length | None = None
    degree: Annotated[Whole, Field(ge=1, le=3)] | None = None
    layer: Length | None = None


class Solver(Spec):
    """The solver options say what to compute, and how well.

    Attributes:
        models: The models to solve: any of "btpde" (equations (1) to (3) of the paper), "hadc"
            (equations (10) to (12)), "sta" (equation (13)) and "karger".
        accuracy: The wanted bound on |S - S_exact| / S(t=0). It chooses mesh, degree and steps.
        method: The integrator: "ts", "krylov" or "modal"; "auto" takes the cheapest by an
            estimate. "local" first reduces a solid to a local basis, as "auto" does for neurons.
            "analytical" solves concentric layers without a mesh.
        reduce: Whether to solve straight cylinders as cross-section times axis, if that is exact.
        rtol: The relative tolerance in time, in place of that which `accuracy` gives.
        atol: The absolute tolerance of PETSc TS, in units of the density.
        frame: The frame of PETSc TS: "laboratory" or "comoving"; "auto" chooses by measurement.
        ranks_per_group: The number of ranks that share one mesh; by default 1, unless it is big.
        petsc_options: Options for PETSc, such as {"ts_type": "bdf"}, without dash or prefix.

    Examples:
        >>> solver = sd.Solver(models=["btpde", "hadc"])
        >>> (1e3 * sd.simulate(case, solver=solver).adc).values.round(2).tolist()  # µm²/ms
        [[0.14], [0.14]]
    """

    models: Annotated[
        tuple[Annotated[_Model, WORD], ...],
        Field(min_length=1),
        ONE_OR_MORE,
    ] = ("btpde",)
    accuracy: Annotated[Number, Field(ge=1e-7, le=0.1)] = 1e-3
    method: Annotated[_Method, WORD] = "auto"
    reduce: bool = True
    rtol: Annotated[Number, Field(ge=1e-12, le=0.1)] | None = None
    atol: Annotated[Number, POSITIVE] | None = None
    frame: Annotated[Literal["auto", "laboratory", "comoving"], WORD] = "auto"
    ranks_per_group: Annotated[Whole, Field(ge=1)] | None = None
    petsc_options: dict[str, Any] = Field(default_factory=dict)


def _fields(value: Any) -> bool | str | tuple[float, ...]:
    word = value.strip().lower() if isinstance(value, str) else value
    if isinstance(word, bool) or word == "history":
        return word
    if word in ("true", "false"):
        return bool(word == "true")
    return tuple(sorted(set(checked(tuple[Time, ...], value))))


def _parameters(keys: tuple[str, ...]) -> tuple[str, ...]:
    try:
        return tuple(dict.fromkeys(Parameter.of(key).name for key in keys))
    except InputError as error:
        raise InputError(f"{error.key!r} {error.problem}") from None


class Output(Spec):
    """The output options say what to keep besides the signals.

    Attributes:
        fields: The times at which to keep the magnetization: True for the echo, a list of times in
            µs, or "history" for 21 times from 0 to each echo.
        derivatives: The parameters by which to differentiate the attenuation: keys of a sweep, such
            as "permeability" or "diffusivity.ecs", or "scale".
        eigenvalues: How many of the lowest Laplace eigenvalues to find, with their modes.

    Examples:
        >>> sd.Output(fields=["5 ms", "23 ms"]).fields
        (5000.0, 23000.0)
    """

    fields: Annotated[Any, PlainValidator(_fields)] = False
    derivatives: Annotated[tuple[str, ...], ONE_OR_MORE, AfterValidator(_parameters)] = ()
    eigenvalues: Annotated[Whole, Field(ge=0, le=2000)] | None = None


def overrides(mesh: MeshOptions) -> list[str]:
    """Return the keys that are set. With any, the accuracy no longer chooses the mesh."""
    return [key for key, value in mesh if value is not None]


def needs_hadc(solver: Solver) -> bool:
    """Tell whether the HADC is solved. The Kärger model takes its diffusivities from it."""
    return "hadc" in solver.models or "karger" in solver.models


def field_times(output: Output, echo_time: float) -> Floats:
    """Return when to keep the magnetization in a sequence of this length."""
    if output.fields == "history":
        return np.linspace(0, echo_time, 21)
    if isinstance(output.fields, bool):
        return np.array([echo_time] if output.fields else [])
    return np.array([min(t, echo_time) for t in output.fields if t <= echo_time * (1 + 1e-9)])
