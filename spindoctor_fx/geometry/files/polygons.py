"""Read Wavefront's OBJ and Geomview's OFF.

meshio's readers know neither OBJ's relative indices nor OFF's polygons and colours.
"""

import re
from pathlib import Path

import numpy as np

from spindoctor_fx.core.errors import InputError
from spindoctor_fx.core.textfile import read_bytes, read_text
from spindoctor_fx.core.textfile.fields import is_number, value_of
from spindoctor_fx.geometry.files import vtk
from spindoctor_fx.geometry.files.elements import Surface, damaged, faces_of
from spindoctor_fx.geometry.files.sections import section_or_surface
from spindoctor_fx.geometry.mesh.checks import RawMesh

_OFF = re.compile(r"(?:ST)?C?N?(4?n?)OFF(.*)", re.IGNORECASE)
_Lines = list[tuple[int, list[str]]]


def read(path: Path, tags: str | None) -> RawMesh | Surface:
    """Read the polygons of a surface."""
    is_obj = path.suffix.lower() == ".obj"
    if is_obj and re.match(rb"P +[\d.]+ |p\W", read_bytes(path, limit=100)):
        return vtk.read(path, tags)  # The surfaces of the Montreal Neurological Institute.
    if not is_obj and re.search(rb"OFF\s+BINARY", read_bytes(path, limit=1000)):
        raise InputError(f"{path}: binary OFF is not supported; save it as text, or as .ply")
    lines: _Lines = []
    for number, line in enumerate(read_text(path).split("\n"), start=1):
        words = line.partition("#")[0].replace("\\", " \\ ").split()
        if lines and lines[-1][1][-1:] == ["\\"]:
            lines[-1][1][-1:] = words
        elif words:
            lines.append((number, words))
    points, polygons = (_obj if is_obj else _off)(path, lines)
    return section_or_surface(path, np.array(points), np.arange(len(points)), faces_of(polygons))


def _obj(path: Path, lines: _Lines) -> tuple[list[list[float]], list[list[int]]]:
    """Read all objects and groups. A negative index counts back from the latest vertex."""
    points: list[list[float]] = []
    polygons = []
    for number, words in lines:
        keyword = "".join(words[:1]).lower()
        if keyword == "v":
            points.append(_point(path, number, words[1:]))
        elif keyword in ("f", "fo"):
            indices = _indices(path, number, [word.partition("/")[0] for word in words[1:]], 3)
            polygons.append([i + len(points) if i < 0 else i - 1 for i in indices])
        elif keyword == "surf":
            raise InputError(
                f"{path}, line {number}: free-form surfaces are not supported; export polygons"
            )
    return points, polygons


def _off(path: Path, lines: _Lines) -> tuple[list[list[float]], list[list[int]]]:
    """Read OFF, whose heading may be missing or share its line with the counts. Skip colours."""
    if lines and (heading := _OFF.fullmatch(" ".join(lines[0][1]))):
        if heading[1]:
            raise InputError(f"{path}: only OFF in three dimensions is supported; export .ply")
        lines = [(lines[0][0], heading[2].split()), *lines[1:]] if heading[2] else lines[1:]
    if not lines:
        raise damaged(path, "it has no counts of vertices and faces")
    vertices, faces = _indices(path, lines[0][0], lines[0][1][:2], 2)
    if free := _free_form([word for _, words in lines[1:] for word in words], vertices, faces):
        return free
    # Some programs list the edges after the faces.
    rest = lines[1 + vertices + faces :]
    if min(vertices, faces) < 0 or len(lines) <= vertices + faces:
        raise damaged(path, f"it lacks some of its {vertices} vertices and {faces} faces")
    if rest and len(rest[0][1]) > 3 and rest[0][1][0] == str(len(rest[0][1]) - 1):
        raise damaged(path, f"line {rest[0][0]} has a face beyond the {faces} that are announced")
    polygons = []
    for number, words in lines[1 + vertices : 1 + vertices + faces]:
        size = _indices(path, number, words[:1], 1)[0]
        polygons.append(_indices(path, number, words[1 : 1 + size], size))
    return [_point(path, *line) for line in lines[1 : 1 + vertices]], polygons


def _free_form(
    words: list[str], vertices: int, faces: int
) -> tuple[list[list[float]], list[list[int]]] | None:
    """Read numbers that are just the vertices and the faces, wherever their lines end."""
    position, polygons = 3 * vertices, []
    try:
        points = np.array(words[:position], float).reshape(vertices, 3).tolist()
        while position < len(words) and (size := int(words[position])) > 0:
            polygons.append(np.array(words[position + 1 : position + 1 + size], int).tolist())
            position += 1 + size
    except (ValueError, OverflowError):
        return None
    return (points, polygons) if (position, len(polygons)) == (len(words), faces) else None


def _point(path: Path, line: int, words: list[str]) -> list[float]:
    if len(words) < 3 or not all(map(is_number, words[:3])):
        raise _wrong(path, line, words, "the x, y and z of a vertex")
    return [value_of(word) for word in words[:3]]


def _indices(path: Path, line: int, words: list[str], least: int) -> list[int]:
    if len(words) < least or not all(re.fullmatch(r"[-+]?\d{1,15}", word) for word in words):
        raise _wrong(path, line, words, f"{least} or more whole numbers")
    return [int(word) for word in words]


def _wrong(path: Path, line: int, words: list[str], wanted: str) -> InputError:
    return InputError(
        f"{path}, line {line}: {' '.join(words)[:60]!r} is not {wanted}; "
        "correct it, or export the surface again"
    )
