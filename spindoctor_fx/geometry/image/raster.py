"""Check that an array holds labels, and bring it to whole numbers indexed [x, y] or [x, y, z]."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from spindoctor_fx.core.arrays import Array, Floats, Ints
from spindoctor_fx.core.errors import InputError, warn

MOST_PIXELS = 2**26
"""Finding the regions takes about 25 bytes for each pixel, so this is about 2 GB."""

_SEGMENT = (
    "segment or threshold it, and save one whole number for each label as PNG or TIFF, "
    "without smoothing or lossy compression"
)


@dataclass(frozen=True, eq=False)
class Raster:
    """An image as its file has it.

    Attributes:
        values: The pixels, with x as the first index. Axes of length 1 are still there.
        spacing: The size of a pixel in µm along the first axes, if the file states it.
    """

    values: Array
    spacing: Sequence[float] | None = None


def check_shape(name: object, shape: Sequence[int]) -> None:
    """Refuse an image by its header, if it is too large or is neither 2D nor 3D."""
    text = " × ".join(map(str, shape)) or "1"
    if sum(length > 1 for length in shape) > 3:
        raise InputError(f"{name} has {text} values; save one channel at one time, in 2D or 3D")
    if len(shape) < 2 or 0 in shape:
        raise InputError(f"{name} has {text} values; give a 2D or 3D image")
    if math.prod(shape) > MOST_PIXELS:
        raise InputError(
            f"{name} has {text} pixels, and the limit is {MOST_PIXELS:,}; crop it, or keep every "
            "second pixel"
        )


def from_channels(name: object, channels: Array) -> Array:
    """Return one value for each pixel, given grey or RGB and perhaps alpha as the last index.

    Grey pictures keep their levels, colours become 0xRRGGBB, and transparent pixels 0.
    """
    count = channels.shape[-1]
    colours = channels[..., : 3 if count > 2 else 1]
    if count <= 4 and np.all(colours == colours[..., :1]):
        values = colours[..., 0]
    elif count <= 4 and channels.dtype == np.uint8:
        values = colours.astype(np.int32) @ np.array([1 << 16, 1 << 8, 1], np.int32)
    else:
        raise InputError(f"{name} has {count} channels that differ; save the labels as one")
    if count % 2 or (alpha := channels[..., -1]).min() == alpha.max():
        return values
    if not values[alpha > 0].any():  # It was drawn in black on nothing.
        return alpha
    if np.any((alpha > 0) & (alpha < alpha.max())):
        raise InputError(f"{name} has partly transparent pixels; {_SEGMENT}")
    return np.where(alpha > 0, values, 0)


def without_colours(name: object, raster: Raster) -> Raster:
    """Read an array as a picture if its last index seems to count the colours of one."""
    values, shape = raster.values, raster.values.shape
    if len(shape) != 3 or shape[0] not in (3, 4) or min(shape[1:]) < 16 or raster.spacing:
        return raster
    if values.dtype != np.uint8 or values.max() < 127:
        return raster
    warn(
        f"{name} is read as a 2D picture with {shape[0]} colour channels; if it is a volume, "
        "give geometry.pixel_size along each of x, y and z"
    )
    return Raster(from_channels(name, np.moveaxis(values, 0, -1)))


def whole_numbers(name: object, values: Array) -> Ints:
    """Return the values in the smallest integer type that holds them."""
    if values.dtype.kind not in "biuf":
        raise InputError(f"{name} holds {values.dtype} values; give whole numbers as labels")
    if values.dtype.kind == "f":
        if not np.isfinite(values).all():
            raise InputError(f"{name} holds NaN or infinity; give those pixels a label, such as 0")
        if len(broken := values[values != np.rint(values)]):
            raise InputError(
                f"{name} holds values such as {broken[0]:.4g}, as a probability map or a "
                f"resampled mask does; {_SEGMENT}"
            )
    low, high = int(values.min()), int(values.max())
    if low < -(2**63) or high >= 2**63:
        raise InputError(f"{name} holds values beyond 2^63; number the labels from 0")
    return values.astype(np.min_scalar_type(high if low >= 0 else min(low, -high - 1)), copy=False)


def label_image(name: object, raster: Raster) -> tuple[Ints, Floats | None]:
    """Return the labels without axes of length 1, and the size of a pixel if it is known."""
    values, spacing = whole_numbers(name, raster.values), raster.spacing
    axes = [axis for axis, length in enumerate(values.shape) if length > 1]
    if len(axes) < 2:
        if values.ndim > 2:
            raise InputError(f"{name} is one row of pixels; give a 2D or 3D image")
        axes = [0, 1]
    pixels = values.reshape([values.shape[axis] for axis in axes])
    _check_labels(name, pixels)
    if spacing is not None and len(spacing) > axes[-1]:
        spacing = [spacing[axis] for axis in axes]
    known = spacing is not None and len(spacing) == len(axes)
    return pixels, np.array(spacing, float) if known else None


def _check_labels(name: object, pixels: Ints) -> None:
    """Refuse grey levels: their pixels lie scattered, or in bands that follow each other."""
    values, counts = np.unique(pixels, return_counts=True)
    if len(values) < 5:
        return
    ranks = np.searchsorted(values, pixels).astype(np.int32)
    equal, gradual, borders = np.zeros(len(values)), 0, 0
    for axis in range(pixels.ndim):
        along = ranks.swapaxes(0, axis)
        steps = np.abs(along[1:] - along[:-1])
        equal += np.bincount(along[1:][steps == 0], minlength=len(values))
        borders += int(np.count_nonzero(steps))
        gradual += int(np.count_nonzero((steps > 0) & (steps < 4)))
    # In regions of four pixels in a row, there are ¾ as many equal neighbours as pixels.
    scattered = (equal < 0.75 * (pixels.ndim - 1) * counts)[1:-1]
    enough = 3 if values[-1] >= 100 else 8
    if (scattered.sum() >= enough and scattered.mean() > 0.5) or (
        len(values) >= 48 and gradual > 0.9 * borders
    ):
        raise InputError(
            f"{name} has {len(values):,} shades, so it looks like a photograph or a blurred "
            f"mask, not like labels; {_SEGMENT}"
        )
