"""Reduced models on disk, for a later run on the same mesh and tissue."""

import contextlib
from collections.abc import Mapping
from pathlib import Path

from spindoctor_fx.errors import InputError
from spindoctor_fx.solvers.modal.reduced import Pair, Reduced
from spindoctor_fx.storage import hdf5_reader, hdf5_writer

FORMAT_VERSION = 1


_ARRAYS = ("rates", "axes", "moments", "initial", "integrals")


def store_models(path: Path, key: str, models: Mapping[int, Pair]) -> None:
    with hdf5_writer(path, FORMAT_VERSION) as file:
        file.attrs["key"] = key
        for piece, pair in models.items():
            for level, model in enumerate(pair):
                file.update({f"{piece}/{level}/{name}": getattr(model, name) for name in _ARRAYS})


def stored_models(path: Path, key: str) -> dict[int, Pair]:
    """By piece; none if the file is absent, damaged, or for another problem."""
    with contextlib.suppress(InputError), hdf5_reader(path, FORMAT_VERSION) as file:
        if file.attrs["key"] == key:

            def model(place: str) -> Reduced:
                return Reduced(*(file[f"{place}/{name}"][()] for name in _ARRAYS))

            return {int(piece): (model(f"{piece}/0"), model(f"{piece}/1")) for piece in file}
    return {}
