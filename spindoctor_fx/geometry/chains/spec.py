"""`Spheres` describes a box of cells that are chains of spheres, which is meshed as it is read."""

from functools import cached_property
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import model_validator

from spindoctor_fx.core.arrays import Floats
from spindoctor_fx.core.errors import InputError, warn
from spindoctor_fx.core.spec import ONE_OR_MORE
from spindoctor_fx.core.units import Length, length_unit
from spindoctor_fx.geometry.base import Imported
from spindoctor_fx.geometry.chains.files import read_chains
from spindoctor_fx.geometry.chains.info import Info, info_files, read_info
from spindoctor_fx.geometry.chains.substrate import Substrate
from spindoctor_fx.geometry.framed import Framed, FramedShape
from spindoctor_fx.geometry.implicit.mesher import mesh_solids
from spindoctor_fx.geometry.imported import flag_extent
from spindoctor_fx.geometry.mesh.cache import cached_mesh
from spindoctor_fx.geometry.mesh.simplex import cell_volumes
from spindoctor_fx.geometry.mesh.tagged import TaggedMesh
from spindoctor_fx.geometry.sizing import Fineness

_AGREEMENT = 0.02
"""The meshed volume fraction may differ from the stated one by this part, without a warning."""


class Spheres(Framed, Imported):
    """Axons, myelin and glia from CATERPillar, cut to their box, with the space between them.

    Each cell is the union of its spheres. An axon within myelin has the label "in", and its myelin
    "out". Other axons and neurons are "out", glia are "glia", blood vessels are "vessel", and the
    space between is "ecs". The file is read when the geometry is first used.

    Attributes:
        file: The path of the table of spheres, with named columns.
        box: The side of the box, or its three sides, in µm. One corner is at the origin. By
            default it is read from CATERPillar's text file beside the table.
        only: The labels to simulate. The others keep their numbers, as closed holes.
        boundary: What the box is: a reflecting "wall"; a "mirror", beyond which the tissue goes
            on as its mirror image; or "periodic", beyond which it repeats.
        unit: The unit of the lengths in both files.
        twist: The twist about the z axis, in rad/µm.
        bend: The bend x + bend z², in 1/µm. It is applied after the twist.

    Examples:
        >>> axons = sd.Spheres(file="voxel.csv", box=30, only="out")
        >>> axons.box, axons.only, axons.boundary
        ((30.0,), ('out',), 'wall')
    """

    kind: Literal["spheres"] = "spheres"
    box: Annotated[tuple[Length, ...], ONE_OR_MORE] | None = None

    @model_validator(mode="after")
    def _check_box(self) -> Self:
        if self.box is not None and len(self.box) not in (1, 3):
            raise InputError("needs one side or three, as in 30 or [30, 30, 60]", "box")
        return self

    def _compile(self) -> "ChainShape":
        return ChainShape(self)


class ChainShape(FramedShape):
    """Chains of spheres as implicit solids, whose box is filled with tetrahedra."""

    def __init__(self, spec: Spheres) -> None:
        super().__init__(spec)
        self.file, self._box, self._scale = spec.file, spec.box, length_unit(spec.unit)
        self._wrapped, self._enlargement = spec.boundary == "periodic", spec.scale

    def sources(self) -> list[Path]:
        return [self.file, *info_files(self.file)]

    def recipe(self, fineness: Fineness) -> tuple[Any, ...]:
        return (fineness,)

    def frame(self) -> Floats:
        return np.array([np.zeros(3), self._substrate.box])

    def labels(self) -> dict[int, str]:
        return self._substrate.labels()

    @cached_property
    def _info(self) -> Info | None:
        return read_info(self.file)

    @cached_property
    def _substrate(self) -> Substrate:
        chains = read_chains(self.file, self._scale)
        sides = self._box or (self._info and (self._scale * self._info.side,))
        span = " × ".join(
            f"({low:.3g} to {high:.3g})"
            for low, high in zip(chains.centres.min(0), chains.centres.max(0), strict=True)
        )
        if not sides:
            raise InputError(
                f"is required, as {self.file} has no {self.file.stem}_info.txt beside it with a "
                f"line such as 'Voxel 30'; give the side in µm. The centres span {span} µm",
                "geometry.box",
            )
        substrate = Substrate(chains, np.ones(3) * sides, self._wrapped)
        if not substrate.members:
            raise InputError(
                f"no sphere of {self.file} is in the box, which starts at the origin; the centres "
                f"span {span} µm, so correct the box or geometry.unit",
                "geometry.box",
            )
        largest = max(chains.outer[rows].max() for rows in substrate.members.values())
        if self._wrapped and 2 * largest > substrate.box.min():
            raise InputError(
                f"{self.file} has a sphere {2 * largest:.3g} µm across, which is wider than the "
                'period; enlarge the box, or use boundary = "mirror"',
                "geometry.box",
            )
        flag_extent(self.file, float(substrate.box.max()), self._enlargement)
        return substrate

    def _fill(self, fineness: Fineness) -> TaggedMesh:
        box, numbers = self._substrate.box.tolist(), sorted(self.chosen())
        keys = ("spheres", self._scale, box, self._wrapped, numbers, fineness)
        return cached_mesh(self.file, self.sources(), keys, lambda: (self._mesh(fineness), True))[0]

    def _mesh(self, fineness: Fineness) -> TaggedMesh:
        substrate, chosen = self._substrate, self.chosen()
        mesh = mesh_solids(
            substrate.solids(),
            substrate.ecs,
            self.frame(),
            chosen,
            fineness,
            periodic=self._wrapped,
        )
        if outside := len(substrate.chains.labels) - len(substrate.members):
            warn(f"{self.file} has {outside} cell(s) wholly outside the box, which are left out")
        if substrate.resolution:
            warn(
                f"{self.file} has parts with radii under {substrate.resolution:.2g} µm, which may "
                "be lost or broken up in the mesh; a smaller geometry.box resolves thinner ones"
            )
        if pairs := substrate.overlaps():
            warn(
                f"{self.file} has {len(pairs)} pair(s) of cells that overlap"
                f"{' as they repeat' if self._wrapped else ''}, such as {pairs[0][0]} and "
                f"{pairs[0][1]}; the earlier cell in the file keeps the space that they share"
            )
        self._flag_fraction(mesh, chosen)
        return mesh

    def _flag_fraction(self, mesh: TaggedMesh, chosen: dict[int, str]) -> None:
        """Warn if the cells do not fill the stated part of the box, where the mesh can tell."""
        info, box, ecs = self._info, self._substrate.box, self._substrate.ecs
        if not (info and info.fraction and np.allclose(box, self._scale * info.side)):
            return
        parts = cell_volumes(mesh) / box.prod()
        if ecs in chosen:
            fraction = 1 - parts[mesh.tags == ecs].sum()
        elif len(chosen) == len(self.labels()) - 1:
            fraction = parts.sum()
        else:
            return
        if abs(fraction / info.fraction - 1) > _AGREEMENT:
            warn(
                f"{self.file} has cells that fill {fraction:.4f} of the box, but {info.path.name} "
                f"states {info.fraction:.4f}. CATERPillar's figure is an estimate, often about a "
                "tenth off; the spheres themselves are simulated"
            )
