"""`ImageShape` reads an image, finds its compartments and has them meshed."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from spindoctor_fx.core.arrays import Floats, Ints
from spindoctor_fx.core.errors import InputError, warn
from spindoctor_fx.core.spec import within
from spindoctor_fx.core.storage import digest
from spindoctor_fx.geometry.framed import FramedShape
from spindoctor_fx.geometry.image.files import read_raster
from spindoctor_fx.geometry.image.files.sidecars import sidecars
from spindoctor_fx.geometry.image.inline import NAME
from spindoctor_fx.geometry.image.labels import labels_by_value
from spindoctor_fx.geometry.image.raster import Raster, label_image, without_colours
from spindoctor_fx.geometry.image.regions import SPECK, Regions, find_regions
from spindoctor_fx.geometry.image.section import mesh_section, wall_excess
from spindoctor_fx.geometry.image.spacing import spacing_of
from spindoctor_fx.geometry.image.spec import Image
from spindoctor_fx.geometry.implicit.voxels import mesh_voxels
from spindoctor_fx.geometry.mesh.cache import cached_mesh
from spindoctor_fx.geometry.mesh.tagged import TaggedMesh
from spindoctor_fx.geometry.sizing import Fineness

_VERSION = 4
"""Part of the fingerprint of an image's meshes. Raise it when the outlines or triangles change."""


@dataclass(frozen=True, eq=False)
class _Content:
    pixels: Ints
    spacing: Floats
    regions: Regions
    labels: dict[int, str]


class ImageShape(FramedShape):
    """A label image within the frame from 0 to its size. It is read when first needed."""

    def __init__(self, spec: Image) -> None:
        super().__init__(spec)
        self._spec, self.height = spec, spec.height or 1.0
        self._path = spec.file if isinstance(spec.file, Path) else None
        self._name = self._path or NAME

    @property
    def pixels(self) -> Ints:
        """The user's values, indexed [x, y] or [x, y, z]."""
        return self._content.pixels

    @property
    def regions(self) -> Ints:
        """The compartment number of each pixel, indexed like `pixels`."""
        return self._content.regions.numbers

    @property
    def values(self) -> Ints:
        """The user's value in each compartment, from number 1 on."""
        return self._content.regions.values

    @property
    def spacing(self) -> Floats:
        """The size of a pixel along each axis, in µm."""
        return self._content.spacing

    def fingerprint(self) -> str:
        """Return a digest of the pixels and their size, by which a result knows its image."""
        return digest(self.pixels, self.spacing)

    def sources(self) -> list[Path]:
        if self._path is None:
            return []
        pair = {".hdr": ".img", ".img": ".hdr"}.get(self._path.suffix)
        files = [self._path, *([self._path.with_suffix(pair)] if pair else [])]
        return files if self._spec.pixel_size else [*files, *sidecars(self._path)]

    def frame(self) -> Floats:
        return np.outer([0, 1], self.spacing * self.pixels.shape)

    def labels(self) -> dict[int, str]:
        return self._content.labels

    def recipe(self, fineness: Fineness) -> tuple[Any, ...]:
        if self.pixels.ndim == 3:
            return (_VERSION, fineness)
        return (_VERSION, wall_excess(fineness) if self._spec.smooth else None)

    @cached_property
    def _content(self) -> _Content:
        try:
            return self._read()
        except InputError as error:
            raise (error if error.key else within("geometry.file", error)) from None

    def _read(self) -> _Content:
        spec, name = self._spec, self._name
        if self._path is not None:
            raster = read_raster(self._path, spec.dataset)
        elif spec.dataset is not None:
            raise InputError("applies only to HDF5 and .mat files; remove it", "geometry.dataset")
        else:
            raster = Raster(np.asarray(spec.file).T)
        if len(spec.pixel_size or ()) < 3:
            raster = without_colours(name, raster)
        pixels, stated = label_image(name, raster)
        if pixels.ndim == 3 and spec.height is not None:
            raise InputError(f"{name} is 3D and has its own; remove it", "geometry.height")
        spacing = spacing_of(self._path, pixels.shape, spec.pixel_size, stated)
        by_value = labels_by_value(name, spec.labels, np.unique(pixels).tolist())
        regions = find_regions(pixels, spec.boundary == "periodic")
        if regions.specks:
            lost = sorted(by_value.keys() - set(regions.values.tolist()))
            warn(
                f"{name}: merged {regions.specks:,} speck(s) of up to {SPECK[pixels.ndim]} pixels "
                f"into their neighbours, {regions.merged / pixels.size:.2g} of the image"
                + (f"; nothing is left of {len(lost)} value(s), such as {lost[0]}" if lost else "")
            )
        labels = {n: by_value[value] for n, value in enumerate(regions.values.tolist(), start=1)}
        return _Content(pixels, spacing, regions, labels)

    def _fill(self, fineness: Fineness) -> TaggedMesh:
        regions, spacing, chosen = self.regions, self.spacing, self.chosen()
        options = {"periodic": self._spec.boundary == "periodic", "smooth": self._spec.smooth}
        mesher = mesh_section if regions.ndim == 2 else mesh_voxels
        make = lambda: (mesher(regions, spacing, chosen, fineness, **options), True)  # noqa: E731
        keys = ("image", regions, spacing, chosen, options, self.recipe(fineness))
        return cached_mesh(Path(self._name), [], keys, make)[0]
