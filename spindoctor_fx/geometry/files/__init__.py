"""This package imports and exports tetrahedral meshes, and imports surfaces.

Each format is a module, imported when it is needed. Its `read(path, tags)` returns a `RawMesh`, or
a `Surface` if the file has only faces that are no cross-section. If a mesh can span several files,
`sources` lists them.
"""

import importlib
import os
from pathlib import Path
from types import ModuleType

from spindoctor_fx.core.errors import InputError
from spindoctor_fx.geometry.files.elements import Surface, no_tetrahedra
from spindoctor_fx.geometry.mesh.checks import RawMesh, checked
from spindoctor_fx.geometry.mesh.checks.cells import measure
from spindoctor_fx.geometry.mesh.simplex import mirrored
from spindoctor_fx.geometry.mesh.tagged import TaggedMesh

_FORMATS = {
    "msh": (".msh", ".msh2", ".msh4"),
    "tetgen": (".node", ".ele"),
    "spindoctor": ("nodes.txt", "elements.txt"),
    "vtk": (
        *(".vtk", ".vtu", ".vtp", ".vts", ".vtr", ".vti", ".vtkhdf", ".hdf"),
        *(".pvtu", ".pvtp", ".pvd", ".vtm", ".vtmb", ".vtpd", ".vtpc"),
        *(".e", ".exo", ".ex2"),
    ),
    "xdmf": (".xdmf", ".xmf"),
    "medit": (".mesh", ".meshb"),
    "abaqus": (".inp",),
    "dolfin": (".xml", ".xml.gz"),
    "polygons": (".obj", ".off"),
}
_WRITTEN = (".msh", ".vtu", ".xdmf")


def read_file(path: Path, tags: str | None = None) -> RawMesh | Surface:
    """Return the unchecked tetrahedra of a file, or its cross-section, or else its faces."""
    return _format(path).read(path, tags)


def read_mesh(path: Path, tags: str | None = None) -> TaggedMesh:
    """Return the checked mesh in a file, in that file's unit of length.

    `tags` names the cell array with the compartment numbers, where the file has several.
    """
    found = read_file(path, tags)
    if isinstance(found, Surface):
        raise no_tetrahedra(path)
    return checked(found)


def mesh_sources(path: Path) -> list[Path]:
    """Return all the files that make up the mesh at `path`, and refuse a missing one."""
    reader = _format(path)
    files: list[Path] = reader.sources(path) if hasattr(reader, "sources") else [path]
    for file in sorted(files, key=lambda file: file != path):
        if not os.access(file, os.R_OK) or not file.is_file():
            raise InputError(f"{file} does not exist or is no readable file; check its name")
    return files


def check_writable(path: Path) -> None:
    """Refuse a path that `write_mesh` could not write."""
    if path.suffix.lower() not in _WRITTEN:
        raise InputError(f"{path}: meshes are written as {', '.join(_WRITTEN)}; end the name so")
    try:
        if path.is_dir():
            raise InputError(f"{path} is a folder; name a file")
        folder = next(parent for parent in path.absolute().parents if parent.exists())
    except OSError as error:
        raise InputError(f"{path} cannot be written: {error.strerror}") from None
    if not folder.is_dir() or not os.access(folder, os.W_OK | os.X_OK):
        raise InputError(f"{path} cannot be written: {folder} is no writable folder; use another")
    if path.suffix.lower() == ".xdmf" and ":" in path.name:
        raise InputError(f"{path}: XDMF cannot refer to a name with a colon; use another")


def write_mesh(mesh: TaggedMesh, path: Path) -> None:
    """Write tetrahedra, positively oriented, in the format that the suffix names."""
    check_writable(path)
    if mesh.dimension != 3:
        raise InputError(f"{path}: only meshes of tetrahedra can be written")
    positive = mirrored(mesh, measure(mesh)[0] < 0)
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        _format(path).write(positive, path)
    except OSError as error:
        reason = os.strerror(error.errno) if error.errno else error
        raise InputError(f"{path} cannot be written: {reason}; use another place") from None


def _format(path: Path) -> ModuleType:
    for name, endings in _FORMATS.items():
        if path.name.lower().endswith(endings):
            return importlib.import_module(f"{__name__}.{name}")
    raise InputError(
        f"{path} is in a format that is not supported; give Gmsh's .msh, VTK's .vtu, .vtp or "
        ".vtk, .xdmf, MEDIT's .mesh, Abaqus's .inp, DOLFIN's .xml, Exodus's .exo, TetGen's .node "
        "or .ele, SpinDoctor's NAME_nodes.txt or NAME_elements.txt, .stl, .ply, .obj or .off; "
        'or for .swc, set kind = "swc"'
    )
