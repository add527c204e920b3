"""Read and write Gmsh's .msh files. Gmsh is not asked to read them: it would run a script."""

import re
from collections import Counter
from dataclasses import replace
from pathlib import Path
from typing import TextIO

import numpy as np

from spindoctor_fx.core.arrays import Array, Floats, Ints
from spindoctor_fx.core.errors import InputError, suggest, warn
from spindoctor_fx.core.storage import atomic
from spindoctor_fx.geometry.files import freefem, msh2, msh4
from spindoctor_fx.geometry.files.elements import (
    Block,
    Faces,
    Surface,
    assemble,
    no_tetrahedra,
    surface_of,
)
from spindoctor_fx.geometry.files.msh_sections import (
    GMSH_ORDER,
    MshFile,
    Stream,
    open_msh,
    unsupported_version,
)
from spindoctor_fx.geometry.files.sections import corners_of, is_section, triangles_of
from spindoctor_fx.geometry.mesh.checks import RawMesh
from spindoctor_fx.geometry.mesh.tagged import TaggedMesh

_TAGS = ("physical", "elementary")
_NAME = re.compile(r'^[ \t]*([23])[ \t]+(\d{1,10})[ \t]+"?(.*?)"?[ \t\r]*$', re.MULTILINE)
# In version 2, Gmsh may replace each physical group by one for each of its partitions.
_PARTITION = re.compile(r"_part\{[\d,]*\}_physical\{(\d{1,10})\}_dim\{[23]\}")
_CHUNK = 50_000


def read(path: Path, tags: str | None) -> RawMesh | Surface:
    """Read the mesh. `tags` chooses between physical groups and elementary volumes."""
    if freefem.is_freefem(path):
        return freefem.read(path, tags)
    choice = tags and tags.removeprefix("gmsh:").replace("geometrical", "elementary")
    if choice and choice not in _TAGS:
        raise InputError(f"{path} has no tags {tags!r}; {suggest(choice, _TAGS)}", "geometry.tags")
    file = open_msh(path)
    if file.version not in ("2", "2.0", "2.1", "2.2", "4", "4.0", "4.1"):
        raise unsupported_version(path, file.version)
    version = msh4 if file.version.startswith("4") else msh2
    if "Nodes" in file.spans and "Elements" not in file.spans:
        raise no_tetrahedra(path)
    points, numbers = version.read_nodes(file)
    blocks = version.read_blocks(file)
    solid = [block for block in blocks if isinstance(block, Block) and len(block.nodes)]
    if not solid:
        faces = [block for block in blocks if isinstance(block, Faces)]
        if not is_section(path, corners_of(path, points, numbers, faces)):
            return _surface(file, points, numbers, faces)
        if (
            version is msh4
            and "Entities" in file.spans
            and Stream(file, "Entities").take("size", 4)[3]
        ):
            warn(
                f"{path} has only flat faces, and is read as a cross-section, but its model has "
                "volumes; if those are meant, put each in a Physical Volume and mesh with -3"
            )
        points, numbers, solid = triangles_of(path, points, numbers, faces)
    raw = assemble(path, points, numbers, solid, _labels(file, points.shape[1]))
    part = "volume" if points.shape[1] == 3 else "surface"
    physical, elementary = raw.tags.T
    parents = {t: int(m[1]) for t, name in raw.labels.items() if (m := _PARTITION.fullmatch(name))}
    if parents:
        if choice == "elementary":
            raise InputError(
                f"{path} has partitions in place of its volumes; remove this key, or save the "
                "mesh in version 4.1",
                "geometry.tags",
            )
        groups, which = np.unique(physical, return_inverse=True)
        physical = elementary = np.array([parents.get(tag, tag) for tag in groups.tolist()])[which]
        raw = replace(raw, labels={t: name for t, name in raw.labels.items() if t not in parents})
    if choice == "elementary":
        return replace(raw, tags=elementary, labels={})
    if np.isin(physical, (-1, 0)).all():
        if not choice and np.ptp(elementary):
            warn(
                f"{path} has {len(np.unique(elementary))} {part}s but no physical groups, so they "
                "form one compartment without membranes; to keep them apart, define physical "
                f'{part}s or set geometry.tags = "elementary"'
            )
        return replace(raw, tags=np.zeros_like(physical))
    if len(cells := np.flatnonzero(physical == -1)):
        raise raw.fault(
            cells,
            f"has no physical group, unlike others; put every {part} in a Physical {part.title()}",
        )
    if not physical.all() and 0 not in raw.labels:
        warn(f"{path}: the elements with physical tag 0, Gmsh's 'no group', form compartment 0")
    return replace(raw, tags=physical)


def _surface(file: MshFile, points: Floats, numbers: Ints, faces: list[Faces]) -> Surface:
    """Return the surface with each face once; version 2 repeats it for each physical group."""
    kinds: dict[tuple[int, int], list[Ints]] = {}
    for block in faces:
        kinds.setdefault((block.corners, block.nodes.shape[1]), []).append(block.nodes)
    faces = []
    for (corners, _), parts in kinds.items():
        nodes = np.concatenate(parts)
        faces.append(Faces(nodes[np.sort(np.unique(nodes, axis=0, return_index=True)[1])], corners))
    surface = surface_of(file.path, points, numbers, faces)
    if "PhysicalNames" in file.spans:
        warn(
            f"{file.path} has no tetrahedra, so its surfaces are filled and their groups are not "
            "used; if its volumes were meshed, put each in a Physical Volume and save it again"
        )
    return surface


def _labels(file: MshFile, dimension: int) -> dict[int, str]:
    if "PhysicalNames" not in file.spans:
        return {}
    names = _NAME.findall(file.body("PhysicalNames")[0].decode(errors="replace"))
    labels = {
        int(tag): name.removesuffix(f":{tag}").strip().lower()
        for own, tag, name in names
        if int(own) == dimension
    }
    return {tag: label for tag, label in labels.items() if label}


def write(mesh: TaggedMesh, path: Path) -> None:
    """Write version 2.2 as text, which every reader knows and which keeps the cells' order."""
    nodes = mesh.cells[:, np.argsort(GMSH_ORDER)[: mesh.cells.shape[1]]] + 1
    volumes = mesh.tags + (0 in mesh.labels)
    uses = Counter(mesh.labels.values())
    with atomic(path) as scratch, scratch.open("w", encoding="utf-8", newline="\n") as file:
        file.write(f"$MeshFormat\n2.2 0 8\n$EndMeshFormat\n$PhysicalNames\n{len(mesh.labels)}\n")
        for tag, label in sorted(mesh.labels.items()):
            # Gmsh forgets a name that an earlier group has.
            file.write(f'3 {tag} "{label}:{tag}"\n' if uses[label] > 1 else f'3 {tag} "{label}"\n')
        file.write("$EndPhysicalNames\n")
        _write_section(file, "Nodes", " %r %r %r", mesh.points)
        row = f" {4 if mesh.order == 1 else 11} 2" + " %d" * (2 + nodes.shape[1])
        _write_section(file, "Elements", row, np.column_stack([mesh.tags, volumes, nodes]))


def _write_section(file: TextIO, name: str, row: str, table: Array) -> None:
    file.write(f"${name}\n{len(table)}\n")
    for start in range(0, len(table), _CHUNK):
        chunk = table[start : start + _CHUNK]
        numbered = np.column_stack([start + 1 + np.arange(len(chunk)), chunk])
        file.write(f"%d{row}\n" * len(chunk) % tuple(numbered.ravel().tolist()))
    file.write(f"$End{name}\n")
