"""An image that is given as an array travels with its case, compressed."""

import base64
import math
import zlib
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from spindoctor_fx.core.arrays import Ints
from spindoctor_fx.core.errors import InputError
from spindoctor_fx.geometry.image.raster import check_shape, whole_numbers

NAME = "the array"


@dataclass(frozen=True, repr=False)
class InlineArray:
    """An immutable copy of an array of labels. `numpy.asarray` gives the array back.

    Attributes:
        shape: The shape of the array.
        type: NumPy's name of its little-endian integer type.
        content: Its bytes in C order, compressed by zlib.
    """

    shape: tuple[int, ...]
    type: str
    content: bytes

    @classmethod
    def of(cls, given: Any) -> Self:
        """Copy an array or nested lists, or read the table that `table` wrote."""
        try:
            if isinstance(given, Mapping):
                check_shape(NAME, shape := tuple(given["shape"]))
                given = cls(shape, given["type"], base64.b64decode(given["zlib"]))
            values = np.asarray(given)
        except InputError:
            raise
        except (ValueError, TypeError, KeyError, zlib.error):
            raise InputError(
                "must be a file name, or an array whose rows are equally long"
            ) from None
        check_shape(NAME, values.shape)
        values = whole_numbers(NAME, values)
        values = values.astype(values.dtype.newbyteorder("<"), copy=False)
        return cls(values.shape, values.dtype.str, zlib.compress(values.tobytes()))

    def table(self) -> dict[str, Any]:
        """Return the array as a case file holds it."""
        text = base64.b64encode(self.content).decode()
        return {"shape": list(self.shape), "type": self.type, "zlib": text}

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Ints:
        size = math.prod(self.shape) * np.dtype(self.type).itemsize
        content = zlib.decompressobj().decompress(self.content, size)
        return np.frombuffer(content, self.type).reshape(self.shape).astype(dtype or self.type)

    def __repr__(self) -> str:
        return f"<array of {' × '.join(map(str, self.shape))} labels>"
