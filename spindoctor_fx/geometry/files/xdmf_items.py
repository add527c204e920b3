"""The XML of an XDMF file, and the arrays that it holds or points to."""

import math
import re
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from spindoctor_fx.core.arrays import Array
from spindoctor_fx.core.errors import InputError
from spindoctor_fx.core.textfile import decode, read_bytes
from spindoctor_fx.geometry.files.elements import damaged

_KINDS = {"Float": "f", "Int": "i", "UInt": "u", "Char": "i", "UChar": "u"}


def parse(path: Path, content: bytes | None = None) -> Element:
    """Return the XML of a file, or of its `content` if that had to be decompressed."""
    try:
        text = decode(read_bytes(path) if content is None else content, path)
        return ElementTree.fromstring(text.lstrip())
    except ElementTree.ParseError as error:
        raise damaged(path, f"its XML is wrong ({error})") from None


def resolved(path: Path) -> Element:
    """Return the XML of an XDMF file, with each reference replaced by what it refers to."""
    root = parse(path)
    for parent in list(root.iter()):
        for child in list(parent):
            if child.tag.endswith("}include"):
                if child.get("href"):
                    raise InputError(
                        f"{path} includes other XML files, which is not supported; "
                        "write mesh and tags to one file"
                    )
                query = child.get("xpointer", "").removeprefix("xpointer(").removesuffix(")")
            elif query := child.get("Reference", ""):
                query = (child.text or "").strip() if query == "XML" else query
            else:
                continue
            if targets := _targets(root, query):
                index = list(parent).index(child)
                parent[index : index + 1] = targets
    return root


def _targets(root: Element, query: str) -> list[Element]:
    """ElementTree's XPath lacks the `*[self::A or self::B]` that FEniCS and meshio write."""
    stem, _, last = re.sub("^/Xdmf", "", query).rpartition("/")
    try:
        found = [root.find(f".{stem}/{tag}") for tag in re.findall(r"self::(\w+)", last) or [last]]
    except (SyntaxError, KeyError, TypeError):
        return []
    # Only what holds no further references is taken, so that there can be no cycle.
    return [
        target
        for target in found
        if target is not None
        and not any(e.get("Reference") or e.tag.endswith("}include") for e in target.iter())
    ]


def file_of(path: Path, item: Element) -> Path | None:
    """The file that holds the array of a DataItem, unless the XML does."""
    text = (item.text or "").strip()
    name = {"HDF": text.rpartition(":")[0], "Binary": text}.get(item.get("Format", "XML"))
    return None if name is None else path.parent / name


def declared_type(item: Element) -> str:
    """Return the type of number that a DataItem names, or else ""."""
    return item.get("DataType") or item.get("NumberType") or ""


def array_of(path: Path, owner: Element, index: int = 0) -> Array:
    """The numbers of a Geometry, Topology or Attribute: those of its DataItem with this index."""
    item = next(iter(owner.findall("DataItem")[index:]), None)
    if item is None or item.get("Reference") or item.get("ItemType", "Uniform") != "Uniform":
        raise InputError(
            f"{path}: its {owner.tag} is no plain array, which is not supported; "
            "export the mesh as .vtu"
        )
    source, text = file_of(path, item), (item.text or "").strip()
    if source:
        read_bytes(source, limit=1)
    try:
        shape = [int(size) for size in item.get("Dimensions", "-1").split()]
        declared = declared_type(item)
        kind = _KINDS[declared or "Float"]
        if source is None:
            # DOLFINx does not say that its tags are integers.
            is_real = kind == "f" if declared else re.search(r"[^-\d\s]|\d{19}", text)
            values = np.array(text.split(), dtype=np.float64 if is_real else np.int64)
        elif item.get("Format") == "Binary":
            order = ">" if item.get("Endian") == "Big" else "<"
            dtype = order + kind + ("1" if "Char" in declared else item.get("Precision", "4"))
            values = np.fromfile(source, dtype, math.prod(shape), offset=int(item.get("Seek", 0)))
        else:
            values = _dataset(source, text.rpartition(":")[2])
        if values.dtype.kind not in "iuf":
            raise TypeError("they are not real numbers")
        return values.reshape(shape)
    except (OSError, LookupError, ValueError, TypeError, OverflowError, RuntimeError) as error:
        reason = f"the numbers of the {owner.tag} cannot be read ({str(error)[:100]})"
        raise damaged(source or path, reason) from None


def _dataset(path: Path, name: str) -> Array:
    import h5py

    with h5py.File(path, "r", locking=False) as file:
        return np.asarray(file[name][()])
