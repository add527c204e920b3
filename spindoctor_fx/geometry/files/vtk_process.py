"""This script reads files with VTK and saves their cells as NumPy arrays.

VTK's readers print to the terminal, and can crash or hang on a file that is cut short, so they get
a process of their own. It imports nothing of this package, and above all not MPI. Standard input
has the pickled paths; the file that the argument names gets the pickled answer.
"""

import importlib
import pickle
import re
import resource
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

_READERS = {
    ".vtk": "vtkIOLegacy.vtkGenericDataObjectReader",
    ".vtkhdf": "vtkIOHDF.vtkHDFReader",
    ".hdf": "vtkIOHDF.vtkHDFReader",
    ".ply": "vtkIOPLY.vtkPLYReader",
    ".inp": "vtkIOGeometry.vtkAVSucdReader",
    ".obj": "vtkIOMINC.vtkMNIObjectReader",
    ".e": "vtkIOExodus.vtkExodusIIReader",
    ".exo": "vtkIOExodus.vtkExodusIIReader",
    ".ex2": "vtkIOExodus.vtkExodusIIReader",
}
_XML_READER = "vtkIOXML.vtkXMLGenericDataObjectReader"
# The legacy reader reports missing data as a mere warning.
_FAULT = re.compile(r"^ERROR|error reading|unexpected|premature|mismatch", re.IGNORECASE)


def _vtk(name: str) -> Any:
    module, _, member = name.rpartition(".")
    return getattr(importlib.import_module(f"vtkmodules.{module}"), member)


def _read(path: Path) -> Any:
    reader = _vtk(_READERS.get(path.suffix.lower(), _XML_READER))()
    reader.SetFileName(str(path))
    if path.suffix.lower() == ".vtk":
        reader.ReadAllScalarsOn()
        reader.ReadAllFieldsOn()
    if reader.IsA("vtkExodusIIReader"):
        reader.UpdateInformation()
        reader.ApplyDisplacementsOff()
    reader.Update()
    return reader.GetOutputDataObject(0)


def _leaves(data: Any, block: str) -> Iterator[tuple[str, Any]]:
    """Yield each data set with the name of its block, which partitions share."""
    if data is None:
        return
    if data.IsA("vtkDataSet"):
        yield block, data
    elif data.IsA("vtkPartitionedDataSet"):
        for index in range(data.GetNumberOfPartitions()):
            yield from _leaves(data.GetPartition(index), block)
    elif data.IsA("vtkDataObjectTree"):
        children = data.NewTreeIterator()
        children.VisitOnlyLeavesOff()
        children.TraverseSubTreeOff()
        children.InitTraversal()
        while not children.IsDoneWithTraversal():
            name = children.HasCurrentMetaData() and children.GetCurrentMetaData().Get(data.NAME())
            name = name or f"{block or 'block'} {children.GetCurrentFlatIndex()}"
            yield from _leaves(children.GetCurrentDataObject(), name)
            children.GoToNextItem()


def _numpy(array: Any) -> Any:
    if array.IsA("vtkStringArray"):
        return np.array([str(array.GetValue(i)) for i in range(array.GetNumberOfValues())])
    return np.array(_vtk("util.numpy_support.vtk_to_numpy")(array))


def _scalars(data: Any) -> dict[str, Any]:
    arrays = (data.GetAbstractArray(index) for index in range(data.GetNumberOfArrays()))
    return {
        str(array.GetName()): _numpy(array)
        for array in arrays
        if array.GetNumberOfComponents() == 1
        and (array.IsA("vtkStringArray") or (array.IsNumeric() and not array.IsA("vtkBitArray")))
    }


def _grid(block: str, data: Any) -> dict[str, Any]:
    """Return the arrays of a data set. Of a lattice of hexahedra, only their type."""
    if not data.IsA("vtkUnstructuredGrid"):
        if not data.IsA("vtkPolyData") and data.GetCell(0).GetCellDimension() == 3:
            return {"types": np.array([data.GetCellType(0)])}
        convert = _vtk("vtkFiltersCore.vtkAppendFilter")()
        convert.AddInputData(data)
        convert.Update()
        data = convert.GetOutput()
    try:
        types = data.GetCellTypes()
    except TypeError:  # Before VTK 9.6.
        types = data.GetCellTypesArray()
    return {
        "block": block,
        "types": _numpy(types),
        "points": _numpy(data.GetPoints().GetData()).astype(np.float64),
        "offsets": _numpy(data.GetCells().GetOffsetsArray()).astype(np.int64),
        "nodes": _numpy(data.GetCells().GetConnectivityArray()).astype(np.int64),
        "arrays": _scalars(data.GetCellData()),
        "fields": _scalars(data.GetFieldData()),
        "rational": data.GetPointData().GetRationalWeights() is not None,
    }


def _answer(path: Path) -> list[dict[str, Any]] | str:
    """Return the grids of a file, or VTK's first complaint about it."""
    log = _vtk("vtkCommonCore.vtkStringOutputWindow")()
    log.SetInstance(log)
    data = _read(path)
    text = log.GetOutput()
    for message in (text.decode("latin-1") if isinstance(text, bytes) else text).split("\n\n"):
        if _FAULT.search(message.strip().replace(str(path), "")):
            reason = re.sub(r"^vtk\w+ \(\w+\): ", "", message.strip().partition("\n")[2])
            return "its reader gave up" if reason.startswith("Algorithm ") else reason
    return [_grid(block, leaf) for block, leaf in _leaves(data, "") if leaf.GetNumberOfCells()]


def main() -> None:
    """Answer for each path in turn, so that the last answer shows where a crash came."""
    paths = pickle.load(sys.stdin.buffer)
    # VTK reads over 10 MB of text in a second, so only an endless loop meets this limit.
    seconds = 20 + sum(path.stat().st_size for path in paths) // 200_000
    if resource.getrlimit(resource.RLIMIT_CPU)[1] == resource.RLIM_INFINITY:
        resource.setrlimit(resource.RLIMIT_CPU, (seconds, seconds))
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    with Path(sys.argv[1]).open("wb") as answers:
        for path in paths:
            answers.write(pickle.dumps(_answer(path)))
            answers.flush()


if __name__ == "__main__":
    main()
