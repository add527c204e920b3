"""Reduced models on disk, for a later run on the same mesh and tissue."""

import contextlib
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from spindoctor_fx.acquisition.encoding import Encoding
from spindoctor_fx.arrays import Floats
from spindoctor_fx.errors import InputError
from spindoctor_fx.solvers.modal.reduced import Reduced
from spindoctor_fx.storage import digest, hdf5_reader, hdf5_writer, is_sound

FORMAT_VERSION = 1

_ARRAYS = ("rates", "axes", "moments", "initial", "integrals")
_DENSE = 60
"""With so many gradients, a basis has passed its tests in directions that it was not made from."""


def _by_profile(encodings: Sequence[Encoding]) -> dict[str, Floats]:
    """The axes, (encoding, axis, channel), under a name for their profile."""
    names = {p: digest(p.knots, p.coefficients) for p in {e.profile for e in encodings}}
    groups: dict[str, list[Floats]] = {}
    for encoding in encodings:
        groups.setdefault(names[encoding.profile], []).append(encoding.axes)
    return {name: np.array(axes) for name, axes in groups.items()}


def _covers(old: Floats, new: Floats) -> bool:
    """Whether each new gradient is no stronger than an old one in the same direction."""
    old, new = old.reshape(len(old), -1), new.reshape(len(new), -1)
    was, now = np.linalg.norm(old, axis=1), np.linalg.norm(new, axis=1)[:, None]
    least_cosine = 0.96 if len(old) >= _DENSE else 1 - 1e-9
    near = np.abs(new @ old.T) >= least_cosine * now * was
    return bool((near & (now <= was * (1 + 1e-9))).any(axis=1).all())


def store_models(
    path: Path, key: str, models: Mapping[int, Reduced], encodings: Sequence[Encoding]
) -> None:
    """With the encodings that they are good for."""
    with hdf5_writer(path, FORMAT_VERSION) as file:
        file.attrs["key"] = key
        file.update({f"encodings/{name}": axes for name, axes in _by_profile(encodings).items()})
        for piece, model in models.items():
            file.update({f"pieces/{piece}/{name}": getattr(model, name) for name in _ARRAYS})


def stored_models(path: Path, key: str, encodings: Sequence[Encoding]) -> dict[int, Reduced]:
    """By piece; none if the file is absent, damaged, or for another problem or harder encodings."""
    with contextlib.suppress(InputError), hdf5_reader(path, FORMAT_VERSION) as file:
        if file.attrs["key"] == key and is_sound(file):
            old, new = file["encodings"], _by_profile(encodings)
            if all(name in old and _covers(old[name][()], axes) for name, axes in new.items()):
                return {
                    int(piece): Reduced(*(arrays[name][()] for name in _ARRAYS))
                    for piece, arrays in sorted(
                        file["pieces"].items(), key=lambda item: int(item[0])
                    )
                }
    return {}
