"""Find the size of a pixel in the files beside an image: BIDS JSON, or AxonDeepSeg's text file."""

import json
from pathlib import Path

from spindoctor_fx.core.errors import InputError
from spindoctor_fx.core.textfile import read_text
from spindoctor_fx.core.units import conversion, quantity

TEXT_FILE = "pixel_size_in_micrometer.txt"


def sidecars(image: Path) -> list[Path]:
    """Return the files that may state the size of a pixel, the most specific first.

    As in BIDS, a JSON file applies if the image's name has every part of its name.
    """
    parts = _parts(image)
    found = []
    for folder in _folders(image.absolute().parent):
        named = [file for file in sorted(folder.glob("*.json")) if _parts(file) <= parts]
        found += sorted(named, key=lambda file: -len(_parts(file)))
    return [file for file in [*found, image.with_name(TEXT_FILE)] if file.is_file()]


def _parts(file: Path) -> set[str]:
    name = Path(file.name.removesuffix(".gz")).stem.removesuffix(".ome")
    return set(name.split("_"))


def _folders(folder: Path) -> list[Path]:
    """Return this folder, and those that a BIDS dataset lets it inherit from."""
    above = [folder, *folder.parents][:7]
    roots = [top for top in above if (top / "dataset_description.json").is_file()]
    if not roots:
        return [folder]
    folders = above[: above.index(roots[0]) + 1]
    # Masks lie in derivatives/NAME/sub-1/micr, and the size of their pixels in sub-1/micr.
    steps = folder.relative_to(roots[-1]).parts
    if steps[:1] == ("derivatives",):
        folders = [own for own in folders if own != roots[-1]]
        folders += [roots[-1].joinpath(*steps[2:end]) for end in range(len(steps), 1, -1)]
    return folders


def sidecar_spacing(files: list[Path]) -> tuple[Path, list[float]] | None:
    """Return the first of these files that states the size of a pixel, and that size in µm."""
    tables = {file: _table(file) for file in files if file.suffix == ".json"}
    units = [table["PixelSizeUnits"] for table in tables.values() if "PixelSizeUnits" in table]
    for file in files:
        try:
            if file.name == TEXT_FILE:
                return file, [quantity(read_text(file).strip(), "µm")]
            if (sizes := tables[file].get("PixelSize")) is not None:
                if not units:
                    raise ValueError('it lacks PixelSizeUnits; add that, as in "um"')
                unit = conversion(str(units[0]), "µm")
                listed = sizes if isinstance(sizes, list) else [sizes]
                return file, [float(f"{unit * quantity(size, ''):.12g}") for size in listed]
        except InputError:
            raise
        except ValueError as error:
            raise InputError(f"{file}: {error!s:.200}, or set geometry.pixel_size") from None
    return None


def _table(file: Path) -> dict[str, object]:
    try:
        table = json.loads(read_text(file))
    except (json.JSONDecodeError, RecursionError) as error:
        raise InputError(
            f"{file} is not valid JSON: {error}; mend it, or set geometry.pixel_size"
        ) from None
    return table if isinstance(table, dict) else {}
