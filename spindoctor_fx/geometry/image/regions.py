"""Find the connected regions of a label image, and merge its specks into their neighbours."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from spindoctor_fx.core.arrays import Array, Ints
from spindoctor_fx.geometry.mesh.compartments import connected

SPECK = {2: 4, 3: 8}
"""A region of up to so many pixels, two along each axis, has no shape that could be meshed."""

_SMALL_PART = 0.01
"""A speck is also less than this part of the image, so that tiny drawings keep every pixel."""


@dataclass(frozen=True, eq=False)
class Regions:
    """The compartments of an image.

    They are numbered by rising value, with 0 last, and then by their first pixel in the file.

    Attributes:
        numbers: The compartment of each pixel, from 1, indexed like the image.
        values: The image's value in each compartment, from compartment 1 on.
        specks: How many specks were merged.
        merged: How many pixels those had.
    """

    numbers: Ints
    values: Ints
    specks: int
    merged: int


def find_regions(pixels: Ints, periodic: bool) -> Regions:
    """Find the face-connected regions of an image indexed [x, y] or [x, y, z]."""
    numbers, values = _label(pixels.T, periodic)
    sizes = np.bincount(numbers.ravel())
    specks = (sizes <= SPECK[pixels.ndim]) & (sizes < _SMALL_PART * pixels.size)
    if specks.any():
        specks &= ~_in_thin_lines(numbers, values, sizes, specks, periodic)
    owners = _owners(numbers, specks, periodic)
    kept = owners == np.arange(len(owners))
    numbers = np.cumsum(kept, dtype=np.int32)[owners][numbers]
    return Regions(numbers.T, values[kept], int(np.sum(~kept)), int(sizes[~kept].sum()))


def _label(pixels: Ints, periodic: bool) -> tuple[Ints, Ints]:
    """Return the region of each pixel, from 0, and the value of each region."""
    from scipy import ndimage

    distinct = np.unique(pixels)
    ranks = np.searchsorted(distinct, pixels).astype(np.int32) + 1
    boxes = ndimage.find_objects(ranks)
    numbers, values = np.zeros(pixels.shape, np.int32), list[int]()
    for index in np.argsort(distinct == 0, kind="stable"):
        box = boxes[index]
        inside = ranks[box] == index + 1
        parts, count = ndimage.label(inside)
        numbers[box][inside] = parts[inside] + (len(values) - 1)
        values += [int(distinct[index])] * count
    found = np.array(values)
    if not periodic:
        return numbers, found
    sides = [numbers.take([0, -1], axis).swapaxes(0, axis) for axis in range(pixels.ndim)]
    pairs = np.hstack([side.reshape(2, -1) for side in sides]).T
    joined = connected(len(found), pairs[found[pairs[:, 0]] == found[pairs[:, 1]]])
    return joined.astype(np.int32)[numbers], found[np.unique(joined, return_index=True)[1]]


def _neighbours(
    numbers: Ints, chosen: Array, periodic: bool, faces: bool
) -> Iterator[tuple[Ints, Ints]]:
    """Yield the pairs of a chosen region and another that meet at a face, or else diagonally."""
    places, shape = np.argwhere(chosen[numbers]), np.array(numbers.shape)
    own = numbers[tuple(places.T)]
    for step in itertools.product((-1, 0, 1), repeat=numbers.ndim):
        if any(step) and (np.count_nonzero(step) == 1) == faces:
            beside = places + step
            other = numbers[tuple((beside % shape).T)]
            meet = (other != own) & (periodic | np.all((beside >= 0) & (beside < shape), axis=1))
            yield own[meet], other[meet]


def _in_thin_lines(numbers: Ints, values: Ints, sizes: Ints, small: Array, periodic: bool) -> Array:
    """Tell which small regions are links of a line one pixel thin, which runs through corners."""
    pairs = np.hstack([np.array(pair) for pair in _neighbours(numbers, small, periodic, False)]).T
    pairs = np.unique(pairs[values[pairs[:, 0]] == values[pairs[:, 1]]], axis=0)
    chains = connected(len(sizes), pairs)
    long = np.bincount(chains, sizes)[chains] > 3 * SPECK[numbers.ndim]
    return np.asarray(long & (np.bincount(pairs[:, 0], minlength=len(sizes)) >= 2))


def _owners(numbers: Ints, specks: Array, periodic: bool) -> Ints:
    """Return the region that takes each: itself, or for a speck the one with the longest border."""
    owners, waiting = np.arange(len(specks)), specks.copy()
    if not specks.any():
        return owners
    own, other = np.hstack([np.array(p) for p in _neighbours(numbers, specks, periodic, True)])
    while (ready := waiting[own] & ~waiting[other]).any():
        keys = own[ready].astype(np.int64) * len(owners) + owners[other[ready]]
        keys, lengths = np.unique(keys, return_counts=True)
        speck, taker = np.divmod(keys[np.argsort(-lengths, kind="stable")], len(owners))
        speck, first = np.unique(speck, return_index=True)
        owners[speck], waiting[speck] = taker[first], False
    return owners
