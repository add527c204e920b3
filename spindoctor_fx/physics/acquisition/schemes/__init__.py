"""Read measurements from gradient tables, with one module for each family of formats."""

from pathlib import Path

from spindoctor_fx.core.textfile import read_text
from spindoctor_fx.physics.acquisition.schemes import camino, siemens
from spindoctor_fx.physics.acquisition.schemes.fsl import read_fsl
from spindoctor_fx.physics.acquisition.schemes.plain import read_plain
from spindoctor_fx.physics.acquisition.schemes.rows import Row, Scheme

__all__ = ["Row", "Scheme", "read_fsl", "read_scheme"]


def read_scheme(path: Path, b: tuple[float, ...] | None = None) -> Scheme:
    """Read a gradient table of Camino, MRtrix, DSI Studio or Siemens.

    Args:
        path: The file, whose content tells its format.
        b: The b-value of a Siemens file's longest vector, in s/mm². Each of several values
            repeats the set of vectors.
    """
    text = read_text(path)
    if siemens.is_vector_set(path, text):
        return siemens.read_vector_set(path, text, b)
    if camino.is_camino(text):
        return camino.read_camino(path, text)
    return read_plain(path, text)
