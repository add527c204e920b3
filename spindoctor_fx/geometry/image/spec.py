"""`Image` describes tissue by a segmented picture or volume."""

import os
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

from pydantic import BeforeValidator, Field, PlainSerializer, PlainValidator, model_serializer

from spindoctor_fx.core.errors import InputError
from spindoctor_fx.core.spec import ONE_OR_MORE, within
from spindoctor_fx.core.storage import digest
from spindoctor_fx.core.units import Length
from spindoctor_fx.geometry.framed import Framed
from spindoctor_fx.geometry.image.inline import InlineArray
from spindoctor_fx.geometry.image.labels import checked_labels

if TYPE_CHECKING:
    from spindoctor_fx.geometry.image.shape import ImageShape


def _source(given: Any) -> Path | InlineArray:
    if isinstance(given, str | os.PathLike):
        return Path(given)
    return given if isinstance(given, InlineArray) else InlineArray.of(given)


def _written(source: Path | InlineArray) -> Any:
    return source if isinstance(source, Path) else source.table()


class Image(Framed):
    """Tissue from a segmented image, in which each connected region of one value is a compartment.

    A 2D image is the cross-section of endless prisms along z. In a picture or an array, x is the
    last index and y the one before it; NIfTI has its own order. A file is read when the geometry
    is first used.

    Attributes:
        file: The path of a PNG, TIFF, NIfTI, .npy, HDF5 or .mat file; or an array of labels.
        dataset: The array to read, if an HDF5 or .mat file has several.
        pixel_size: The size of a pixel in µm, or its sizes along x, y and z. By default it comes
            from the file, or from the file beside it.
        labels: The label of each value. By default 0 is "ecs", and any other value "out".
        only: The labels to simulate. The others keep their numbers, as closed holes.
        boundary: What the frame is: a reflecting "wall"; a "mirror", beyond which the tissue goes
            on as its mirror image; or "periodic", beyond which it repeats.
        smooth: Whether to smooth the walls. If not, they keep the steps of the pixels.
        height: For a 2D image, the length of the prisms in µm, by default 1. It only scales the
            volumes.
        twist: The twist of a volume about the z axis, in rad/µm.
        bend: The bend x + bend z² of a volume, in 1/µm. It is applied after the twist.

    Examples:
        >>> import numpy as np
        >>> y, x = np.mgrid[-20:20, -20:20] + 0.5
        >>> axon = sd.Image(file=np.hypot(x, y) < 15, pixel_size="100 nm", labels={1: "in"})
        >>> axon.file, axon.pixel_size
        (<array of 40 × 40 labels>, (0.1,))
    """

    kind: Literal["image"] = "image"
    file: Annotated[Path | InlineArray, PlainValidator(_source), PlainSerializer(_written)]
    dataset: str | None = None
    pixel_size: (
        Annotated[tuple[Length, ...], Field(min_length=1, max_length=3), ONE_OR_MORE] | None
    ) = None
    labels: Annotated[dict[str, str], BeforeValidator(checked_labels)] = Field(default_factory=dict)
    smooth: bool = True
    height: Length | None = None

    if not TYPE_CHECKING:

        def __init__(self, /, **given: Any) -> None:
            if "file" in given:  # A spec would first turn an array into lists.
                try:
                    given["file"] = _source(given["file"])
                except InputError as error:
                    raise within("file", error) from None
            super().__init__(**given)

    @model_serializer(mode="wrap")
    def _dump(self, handler: Any) -> Any:
        """Keep an array in the fingerprint, which leaves out `file` to hash its content."""
        keys = handler(self)
        if isinstance(self.file, InlineArray) and "file" not in keys:
            keys["pixels"] = digest(self.file.__array__())
        return keys

    def _compile(self) -> "ImageShape":
        from spindoctor_fx.geometry.image.shape import ImageShape

        return ImageShape(self)
