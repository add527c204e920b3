"""Read SpinDoctor's pair NAME_nodes.txt and NAME_elements.txt."""

import re
from pathlib import Path

import numpy as np

from spindoctor_fx.core.errors import InputError
from spindoctor_fx.core.textfile import read_table
from spindoctor_fx.geometry.files.elements import Block, assemble
from spindoctor_fx.geometry.files.numbers import whole_numbers
from spindoctor_fx.geometry.files.pieces import refuse_choice
from spindoctor_fx.geometry.mesh.checks import RawMesh

_ENDING = re.compile(r"(?:nodes|elements)(?=\.txt$)", re.IGNORECASE)


def sources(path: Path) -> list[Path]:
    """Return the file of nodes and the file of elements."""
    typed = _ENDING.findall(path.name)[0]
    case = str.upper if typed.isupper() else str.title if typed.istitle() else str.lower
    return [path.with_name(_ENDING.sub(case(part), path.name)) for part in ("nodes", "elements")]


def read(path: Path, tags: str | None) -> RawMesh:
    """Read the mesh, which has one compartment."""
    refuse_choice(path, tags)
    node_path, element_path = sources(path)
    points, elements = read_table(node_path).values, read_table(element_path)
    dimension = 2 if points.shape[1] == 2 and elements.values.shape[1] == 3 else 3
    if points.shape[1] != dimension:
        raise InputError(f"{node_path} has {points.shape[1]} columns; give x y z on each line")
    if (width := elements.values.shape[1]) != dimension + 1:
        raise InputError(f"{element_path} has {width} columns; give four node numbers on each line")
    nodes = whole_numbers(element_path, elements.values, elements.lines)
    if nodes.min() == 0:
        raise InputError(
            f"{element_path}, line {elements.lines[nodes.argmin() // width]}: there is no node 0; "
            "number the nodes from 1"
        )
    block = Block(np.arange(len(nodes)) + 1, nodes, np.zeros(len(nodes)))
    return assemble(element_path, points, np.arange(len(points)) + 1, [block], {})
