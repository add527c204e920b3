"""A protocol combines sequences, amplitudes and directions into a list of measurements."""

import itertools
import numbers
import re
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, PlainValidator, SerializeAsAny, model_validator

from spindoctor_fx.core.arrays import Floats
from spindoctor_fx.core.errors import InputError
from spindoctor_fx.core.spec import ONE_OR_MORE, WORD, Spec, by_kind, checked
from spindoctor_fx.core.units import BValue, Gradient, Number, Whole
from spindoctor_fx.physics.acquisition.directions import spread
from spindoctor_fx.physics.acquisition.measurements import (
    Acquisition,
    as_powders,
    measurements_of,
    shell_powders,
)
from spindoctor_fx.physics.acquisition.schemes import Row, Scheme, read_fsl, read_scheme
from spindoctor_fx.physics.acquisition.sequences import (
    PGSE,
    BTensor,
    CosOGSE,
    DoublePGSE,
    Sequence,
    SinOGSE,
    time_course,
)
from spindoctor_fx.physics.acquisition.stimulated import FEXI, STEAM
from spindoctor_fx.physics.acquisition.waveform import Waveform

SEQUENCES = (PGSE, SinOGSE, CosOGSE, DoublePGSE, BTensor, STEAM, FEXI, Waveform)

type Vector = tuple[float, float, float]

POWDER = "powder"


def _directions(value: Any) -> int | str | tuple[Vector, ...] | None:
    if value is None:
        return None
    if isinstance(value, str) and value.strip()[:1].isalpha():
        if value.strip().lower() != POWDER:
            raise InputError(f'give a list of vectors, a count or "{POWDER}"; got {value!r:.80}')
        return POWDER
    if isinstance(value, numbers.Real | str):
        return int(checked(Annotated[Whole, Field(ge=1, le=100_000)], value))
    if isinstance(value, list | tuple) and value and isinstance(value[0], numbers.Real):
        value = [value]
    vectors = checked(Annotated[tuple[tuple[Number, ...], ...], Field(min_length=1)], value)
    for index, vector in enumerate(vectors, start=1):
        if len(vector) != 3 or not any(vector):
            raise InputError(f"give three numbers, not all 0; got {list(vector)}", f"[{index}]")
    return tuple(vectors)


def _pulses(value: Any) -> dict[str, str] | None:
    if value is None:
        return None
    if not isinstance(value, dict) or not all(re.fullmatch("[0-9]{1,9}", str(k)) for k in value):
        raise InputError('give roles by the ids in [RF], as in { 2 = "refocusing" }')
    role = Annotated[Literal["excitation", "refocusing", "storage", "ignore"], WORD]
    return {str(int(key)): checked(role, word, str(key)) for key, word in value.items()}


class Protocol(Spec):
    """A protocol has every sequence, in every direction, at every amplitude; or a file's rows.

    Attributes:
        sequences: One sequence or more, numbered from 1; none if the scheme has its own timing.
        b: The b-values, in s/mm².
        g: The gradient amplitudes, in T/m, in place of `b`.
        directions: The gradient directions: vectors of any length, or a count to spread evenly.
            "powder" is the mean over all orientations; with a file, for each of its shells.
        scheme: A file in place of `b`, `g` and `directions`: a Camino scheme, a table of MRtrix or
            DSI Studio, a Pulseq file, or Siemens' `.dvs` together with `b`.
        bval: FSL's file of b-values, in place of `scheme`.
        bvec: FSL's file of directions, which goes with `bval`.
        pulses: The roles of a Pulseq file's RF pulses, by their ids: "excitation", "refocusing",
            "storage" or "ignore". By default they are found from the sequence.
        echo: The echo of a Pulseq file to measure, or several. Echo n is read after the nth
            pulse that refocuses, stores or recalls. By default it is found from the sequence.

    Examples:
        >>> pgse = sd.PGSE(small_delta="5 ms", big_delta="20 ms")
        >>> protocol = sd.Protocol(sequences=pgse, b=[500, 1000], directions=[[1, 0, 0], [0, 0, 1]])
        >>> sd.simulate(case, protocol=protocol).dataset.b.values.tolist()
        [500.0, 1000.0, 500.0, 1000.0]
    """

    sequences: Annotated[
        tuple[Annotated[SerializeAsAny[Sequence], by_kind(SEQUENCES)], ...], ONE_OR_MORE
    ] = ()
    b: Annotated[tuple[BValue, ...], Field(min_length=1), ONE_OR_MORE] | None = None
    g: Annotated[tuple[Gradient, ...], Field(min_length=1), ONE_OR_MORE] | None = None
    directions: Annotated[Any, PlainValidator(_directions)] = None
    scheme: Path | None = None
    bval: Path | None = None
    bvec: Path | None = None
    pulses: Annotated[Any, PlainValidator(_pulses)] = None
    echo: (
        Annotated[tuple[Annotated[Whole, Field(ge=0)], ...], Field(min_length=1), ONE_OR_MORE]
        | None
    ) = None

    @model_validator(mode="after")
    def _check_complete(self) -> Self:
        if (self.bval is None) != (self.bvec is None):
            raise InputError("give bval and bvec together", "bvec" if self.bval else "bval")
        given = [key for key in ("scheme", "bval", "b", "g", "directions") if getattr(self, key)]
        if self.scheme and self.scheme.suffix.lower() == ".dvs" and "b" in given:
            given.remove("b")  # Siemens' direction files leave the b-values to the user.
        if self.directions == POWDER:
            given.remove("directions")
        if (self.scheme or self.bval) and len(given) > 1:
            raise InputError(f"cannot be given with {given[0]}; remove one", given[1])
        for key in ("pulses", "echo"):
            if getattr(self, key) is not None and not self._is_pulseq:
                raise InputError("applies only to a Pulseq scheme, a .seq file; remove it", key)
        if self.sequences and (self._is_pulseq or (self._file and self._file.sequences)):
            raise InputError(f"{self.scheme} has its own timing; remove the sequences", "sequences")
        if not (self.sequences or (self._file and self._file.sequences)):
            reason = f", since {self.scheme or self.bval} has no timing" if self._file else ""
            raise InputError(f"is required{reason}; add one, such as a PGSE", "sequences")
        if self.directions == POWDER and self._file:
            check_turning(self)
        if self.b is not None and self.g is not None:
            raise InputError("give the amplitudes as b or as g, not both", "g")
        for sequence in () if self._file else self.sequences:
            if self.b is None and self.g is None and not time_course(sequence).absolute:
                relative = isinstance(sequence, Waveform)
                reason = ", since a waveform of NOW or FWF has no amplitude of its own" * relative
                raise InputError(f"is required, as in b = [0, 1000]{reason}; or give g", "b")
            if self.directions is None and time_course(sequence).given.channels < 3:
                raise InputError(
                    'is required: a list such as [[1, 0, 0]], a count, or "powder"', "directions"
                )
        return self

    @property
    def _is_pulseq(self) -> bool:
        return self.scheme is not None and self.scheme.suffix.lower() == ".seq"

    @cached_property
    def _file(self) -> Acquisition | Scheme | None:
        """The content of the scheme, or of FSL's pair. A Pulseq file is a whole acquisition."""
        try:
            if self.scheme is None:
                return read_fsl(self.bval, self.bvec) if self.bval and self.bvec else None
            if self._is_pulseq:
                from spindoctor_fx.physics.acquisition.pulseq import read_pulseq

                roles = {int(number): role for number, role in (self.pulses or {}).items()}
                return read_pulseq(self.scheme, roles, self.echo)
            return read_scheme(self.scheme, self.b)
        except InputError as error:
            raise InputError(error.problem, error.key or "scheme") from None

    def _unit_vectors(self) -> list[Floats | None]:
        if self.directions in (None, POWDER):
            return [None]
        count_given = isinstance(self.directions, int)
        vectors = spread(self.directions) if count_given else np.array(self.directions)
        vectors = vectors / np.abs(vectors).max(axis=1, keepdims=True)
        return list(vectors / np.linalg.norm(vectors, axis=1, keepdims=True))

    @cached_property
    def _acquisition(self) -> Acquisition:
        listed = self._listed()
        if self.directions != POWDER:
            return listed
        powders = shell_powders if self._file else as_powders
        return replace(listed, measurements=powders(listed.measurements))

    def _listed(self) -> Acquisition:
        file, sequences, indices = self._file, self.sequences, range(len(self.sequences))
        if isinstance(file, Acquisition):
            return file
        if file is None:
            key, values = ("g", self.g) if self.b is None else ("b", self.b)
            product = itertools.product(indices, self._unit_vectors(), values or [None])
            rows = [Row(index, direction, **{key: value}) for index, direction, value in product]
        elif sequences:
            rows = [replace(row, sequence=index) for index in indices for row in file.rows]
        else:
            sequences, rows = file.sequences, file.rows
        return Acquisition(sequences, measurements_of(list(map(time_course, sequences)), rows))


def check_turning(protocol: Protocol) -> None:
    """Refuse to average the shells of a sequence of which a part keeps its direction."""
    for number, sequence in enumerate(protocol.sequences, start=1):
        if time_course(sequence).fixed is not None:
            raise InputError(
                "stays as it is while the directions change, so their mean is no powder average; "
                "remove it",
                f"sequences[{number}].second_direction",
            )


def acquisition_of(protocol: Protocol) -> Acquisition:
    """Return the measurements of a protocol. They are listed only once."""
    return protocol._acquisition  # noqa: SLF001
