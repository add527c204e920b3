"""Gmsh's .msh files. Gmsh itself is not asked to read them: it would run a script so named."""

import re
from collections import Counter
from dataclasses import replace
from pathlib import Path
from typing import TextIO

import numpy as np

from spindoctor_fx.arrays import Array
from spindoctor_fx.errors import InputError, suggest, warn
from spindoctor_fx.mesh.checks import RawMesh
from spindoctor_fx.mesh.files import msh2, msh4
from spindoctor_fx.mesh.files.elements import assemble, no_tetrahedra
from spindoctor_fx.mesh.files.msh_sections import GMSH_ORDER, MshFile, open_msh
from spindoctor_fx.mesh.tagged import TaggedMesh
from spindoctor_fx.storage import atomic

_TAGS = ("physical", "elementary")
_VOLUME_NAME = re.compile(r'^[ \t]*3[ \t]+(\d{1,10})[ \t]+"?(.*?)"?[ \t\r]*$', re.MULTILINE)
_CHUNK = 50_000


def sources(path: Path) -> list[Path]:
    return [path]


def read(path: Path, tags: str | None) -> RawMesh:
    choice = tags and tags.removeprefix("gmsh:").replace("geometrical", "elementary")
    if choice and choice not in _TAGS:
        raise InputError(f"{path} has no tags {tags!r}; {suggest(choice, _TAGS)}", "geometry.tags")
    file = open_msh(path)
    if file.version not in ("2", "2.0", "2.1", "2.2", "4.1"):
        raise InputError(
            f"{path} is in version {file.version} of Gmsh's format; "
            "convert it with: gmsh FILE -save -format msh41 -o NEW.msh"
        )
    version = msh4 if file.version == "4.1" else msh2
    if "Nodes" in file.spans and "Elements" not in file.spans:
        raise no_tetrahedra(path)
    points, numbers = version.read_nodes(file)
    raw = assemble(path, points, numbers, version.read_blocks(file), _labels(file))
    physical, elementary = raw.tags.T
    if choice == "elementary":
        return replace(raw, tags=elementary, labels={})
    if np.isin(physical, (-1, 0)).all():
        if not choice and np.ptp(elementary):
            warn(
                f"{path} has {len(np.unique(elementary))} volumes but no physical groups, so they "
                "form one compartment without membranes; to keep them apart, define physical "
                'volumes or set geometry.tags = "elementary"'
            )
        return replace(raw, tags=np.zeros_like(physical))
    if len(cells := np.flatnonzero(physical == -1)):
        raise raw.fault(
            cells, "has no physical group, unlike others; put every volume in a Physical Volume"
        )
    if not physical.all() and 0 not in raw.labels:
        warn(f"{path}: the elements with physical tag 0, Gmsh's 'no group', form compartment 0")
    return replace(raw, tags=physical)


def _labels(file: MshFile) -> dict[int, str]:
    if "PhysicalNames" not in file.spans:
        return {}
    names = _VOLUME_NAME.findall(file.body("PhysicalNames")[0].decode(errors="replace"))
    labels = {int(tag): name.removesuffix(f":{tag}").strip().lower() for tag, name in names}
    return {tag: label for tag, label in labels.items() if label}


def write(mesh: TaggedMesh, path: Path) -> None:
    """As version 2.2 in text, which every reader knows and which keeps the order of the cells."""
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
