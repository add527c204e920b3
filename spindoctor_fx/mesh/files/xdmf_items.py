"""The XML of an XDMF file, and the arrays that it holds or points to."""

import math
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from spindoctor_fx.arrays import Array
from spindoctor_fx.errors import InputError
from spindoctor_fx.mesh.files.elements import damaged
from spindoctor_fx.textfile import read_bytes, read_text

_KINDS = {"Float": "f", "Int": "i", "UInt": "u", "Char": "i", "UChar": "u"}


def parse(path: Path) -> Element:
    try:
        return ElementTree.fromstring(read_text(path).lstrip())
    except ElementTree.ParseError as error:
        raise damaged(path, f"its XML is wrong ({error})") from None


def file_of(path: Path, item: Element) -> Path | None:
    """The file that holds the array of a DataItem, unless the XML does."""
    text = (item.text or "").strip()
    name = {"HDF": text.rpartition(":")[0], "Binary": text}.get(item.get("Format", "XML"))
    return None if name is None else path.parent / name


def array_of(path: Path, owner: Element) -> Array:
    """The numbers of a Geometry, Topology or Attribute."""
    item = owner.find("DataItem")
    if item is None or item.get("Reference") or item.get("ItemType", "Uniform") != "Uniform":
        raise InputError(f"{path}: its {owner.tag} is no plain array; export the mesh as .vtu")
    source, text = file_of(path, item), (item.text or "").strip()
    if source:
        read_bytes(source, limit=1)
    try:
        shape = [int(size) for size in item.get("Dimensions", "-1").split()]
        kind = _KINDS[item.get("DataType") or item.get("NumberType") or "Float"]
        if source is None:
            values = np.array(text.split(), dtype=np.float64 if kind == "f" else np.int64)
        elif item.get("Format") == "Binary":
            order = ">" if item.get("Endian") == "Big" else "<"
            dtype = order + kind + item.get("Precision", "4")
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
