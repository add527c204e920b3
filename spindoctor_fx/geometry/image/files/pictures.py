"""Read label pictures: PNG and TIFF."""

import contextlib
import logging
import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from spindoctor_fx.core.arrays import Array
from spindoctor_fx.core.errors import InputError
from spindoctor_fx.core.units import conversion
from spindoctor_fx.geometry.image.raster import MOST_PIXELS, Raster, check_shape, from_channels

_TIFF_UNITS = {2: 25_400.0, 3: 1e4, 4: 1e3, 5: 1.0}
_PLAIN_COMPRESSIONS = (1, 8, 32773, 32946, 34925)
"""These are what tifffile decodes by itself: none, Deflate, PackBits and LZMA."""

_LOSSES = r"invalid page offset|invalid offset to|corrupted|missing|failed to reshape"
_MOST_CHANNELS = 4
"""More "channels" are the slices of a stack that was saved without naming its axes."""


@contextlib.contextmanager
def _opened(path: Path) -> Iterator[Any]:
    from PIL import Image, UnidentifiedImageError

    formats = ("PNG", "TIFF", "BMP", "GIF", "PPM", "JPEG")
    try:
        quiet = warnings.catch_warnings(action="ignore", category=Image.DecompressionBombWarning)
        with quiet, Image.open(path, formats=formats) as picture:
            yield picture
    except Image.DecompressionBombError:
        raise InputError(f"{path} has far more than {MOST_PIXELS:,} pixels; crop it") from None
    except UnidentifiedImageError:
        raise InputError(
            f"{path} is damaged, or in a format that is not read; save the labels as PNG, "
            "uncompressed TIFF, NIfTI, .npy, HDF5 or .mat"
        ) from None


def read_picture(path: Path, start: bytes) -> Raster:
    """Read a PNG or the like, given its first bytes."""
    with _opened(path) as picture:
        if picture.format in ("JPEG", "MPO"):
            raise InputError(f"{path} is a JPEG, which blurs labels; save the mask as PNG or TIFF")
        check_shape(path, picture.size)
        if getattr(picture, "n_frames", 1) > 1:
            raise InputError(f"{path} is an animation; save a stack of slices as TIFF")
        if picture.format == "PNG" and start[24] == 16 and start[25]:  # Pillow drops the low byte.
            raise InputError(f"{path} has several 16-bit channels; save the labels as grey")
        values = np.asarray(picture)
        if picture.mode == "P":
            values = _from_palette(values, np.reshape(picture.getpalette("RGB"), (-1, 3)))
        elif values.ndim == 3:
            values = from_channels(path, values)
        dots = picture.info.get("dpi", (0, 0))
    return Raster(values.T, [float(f"{25_400 / n:.6g}") for n in dots] if all(dots) else None)


def _from_palette(indices: Array, palette: Array) -> Array:
    """Return the grey levels if the palette is a shorter way to store those, else the indices."""
    used = palette[np.unique(indices)]
    grey = np.all(used == used[:, :1]) and len(np.unique(used[:, 0])) == len(used)
    return palette[:, 0].astype(np.uint8)[indices] if grey else indices


@contextlib.contextmanager
def _strictly() -> Iterator[None]:
    """Fail if tifffile logs lost pages or pixels, since it goes on without them."""
    messages: list[str] = []

    def note(record: logging.LogRecord) -> bool:
        messages.append(record.getMessage())
        return False

    logger = logging.getLogger("tifffile")
    logger.addFilter(note)
    try:
        yield
    finally:
        logger.removeFilter(note)
    if any(re.search(_LOSSES, message) for message in messages):
        raise ValueError("some of its pages are missing")


def read_tiff(path: Path) -> Raster:
    """Read a TIFF, whose pages are the slices along z."""
    import tifffile

    with _strictly(), tifffile.TiffFile(path) as tiff:
        stack = [s for s in tiff.series if not s.keyframe.is_reduced] or tiff.series
        first = stack[0]
        if len(stack) > 1 and any(s.shape != first.keyframe.shape for s in stack):
            raise InputError(f"{path} holds {len(stack)} different images; save the labels alone")
        axes = dict(zip(first.axes, first.shape, strict=True))
        if 1 < axes.get("C", 1) <= _MOST_CHANNELS:
            raise InputError(f"{path} has {axes['C']} channels; save the labels alone, along z")
        check_shape(
            path, [len(stack), *(n for axis, n in axes.items() if axis != "S")][len(stack) < 2 :]
        )
        page = first.keyframe
        plain = page.bitspersample not in (2, 4) and page.predictor != 3
        if plain and page.compression in _PLAIN_COMPRESSIONS:
            values, sample = np.array([s.asarray() for s in stack]), first.axes.find("S")
            if sample >= 0:
                values = np.moveaxis(values, sample + 1, -1)
        else:
            values = _through_pillow(path, [p.index for s in stack for p in s.pages if p], page)
        slices = (tiff.imagej_metadata or {}).get("images", 1)
        if values.size < slices * page.imagelength * page.imagewidth:
            raise InputError(f"{path} lacks some of its {slices} slices; save or copy it again")
        if "S" in axes:
            values = from_channels(path, values)
        return Raster((values[0] if len(values) == 1 else values).T, _tiff_spacing(tiff, page))


def _through_pillow(path: Path, pages: list[int], first: Any) -> Array:
    """Decode pages whose compression tifffile reads only with a further package."""
    if first.tags.valueof("Orientation", 1) != 1:  # Pillow would turn the pixels, unlike tifffile.
        raise InputError(f"{path} is compressed and marked as turned; save it uncompressed")
    slices = []
    with _opened(path) as picture:
        for page in pages:
            picture.seek(page)
            slices.append(np.array(picture))
    values = np.array(slices)
    if values.dtype.itemsize < first.dtype.itemsize:
        raise InputError(f"{path} has a compression that is not read; save it uncompressed")
    # Pillow inverts these for display.
    return (
        ~values
        if first.photometric == 0 and first.bitspersample <= 8
        else values.astype(first.dtype)
    )


def _tiff_spacing(tiff: Any, page: Any) -> list[float] | None:
    """Return the size of a pixel from the OME or ImageJ description, or from the resolution."""
    with contextlib.suppress(ValueError, ZeroDivisionError, ElementTree.ParseError):
        if tiff.is_ome:
            found = ElementTree.fromstring(tiff.ome_metadata).find(".//{*}Pixels")
            keys = {} if found is None else found.attrib
            sizes = [
                float(keys[key]) * conversion(keys.get(f"{key}Unit", "µm"), "µm")
                for key in ("PhysicalSizeX", "PhysicalSizeY", "PhysicalSizeZ")
                if key in keys
            ]
            return sizes if "PhysicalSizeY" in keys and "PhysicalSizeX" in keys else None
        if "XResolution" not in page.tags:
            return None
        x, y = (1 / dots for dots in page.resolution)
        if unit := (notes := tiff.imagej_metadata or {}).get("unit"):
            given = {"unit": x, "yunit": y, "zunit": notes.get("spacing")}
            sizes = [
                size * _imagej_unit(notes.get(key, unit)) for key, size in given.items() if size
            ]
        else:
            sizes = [size * _TIFF_UNITS.get(page.resolutionunit, 0) for size in (x, y)]
        return [float(f"{size:.6g}") for size in sizes] if all(sizes) else None
    return None


def _imagej_unit(text: str) -> float:
    """Return the µm in a unit as ImageJ writes it, which escapes the µ."""
    return conversion(re.sub(r"\\+u00b5|\\+u03bc", "u", str(text), flags=re.I), "µm")
