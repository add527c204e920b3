"""Put the geometry, the tissue and the sequences of a case into the words of a paper."""

import math
import re
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from spindoctor_fx.case.keys import Keys, applicable, counted, listed
from spindoctor_fx.core.errors import legible

MODELS = {"btpde": "Bloch-Torrey", "hadc": "HADC", "sta": "STA", "karger": "Kärger"}

_SEQUENCES = {
    "pgse": "PGSE",
    "sin_ogse": "sine OGSE",
    "cos_ogse": "cosine OGSE",
    "double_pgse": "double PGSE",
    "b_tensor": "b-tensor encoding",
    "steam": "stimulated echo",
    "fexi": "filter exchange",
    "waveform": "free waveform",
    "pulseq": "Pulseq sequence",
}
_TIMES = {
    "filter_small_delta": "filter δ",
    "filter_big_delta": "filter Δ",
    "small_delta": "δ",
    "big_delta": "Δ",
    "duration": "duration",
    "mixing_time": "mixing time",
    "ramp": "ramp",
    "pause": "pause",
    "echo_time": "echo time",
}
_PROPERTIES = {
    "diffusivity": ("diffusivity", 1e3, " µm²/ms", None),
    "density": ("spin density", 1, "", 1),
    "t2": ("T2", 1e-3, " ms", math.inf),
    "t1": ("T1", 1e-3, " ms", math.inf),
    "permeability": ("membrane permeability", 1e6, " µm/s", 0),
    "relaxivity": ("surface relaxivity", 1e6, " µm/s", 0),
}
"""Each has its name, the factor to its usual unit, that unit, and the value where none is given."""

_WALLS = {"box": "a box", "convex_hull": "their convex hull", "tight": "a tight wrap"}
_FRAMES = {
    "wall": "bounded by its frame",
    "mirror": "continued without end by its mirror images",
    "periodic": "repeated periodically",
}
_MOST = 6


def in_series(items: Iterable[str]) -> str:
    """Join items as in "a, b and c"."""
    *first, last = list(items) or [""]
    return f"{', '.join(first)} and {last}" if first else last


def some_values(values: Iterable[float], most: int = _MOST) -> str:
    """Return the distinct values in a series; of too many, their count and range."""
    found = list(dict.fromkeys(f"{value:.6g}" for value in sorted(values)))
    if len(found) > most:
        return f"{len(found):,} values from {found[0]} to {found[-1]}"
    return in_series(found)


def file_name(file: Any) -> str:
    """Return the name of a file or of several, without their folders."""
    if isinstance(file, dict) or hasattr(file, "shape"):
        return "an array"
    if isinstance(file, tuple | list):
        return in_series(map(file_name, file)) if len(file) < 3 else counted(len(file), "file")
    return legible(re.split(r"[/\\]", str(file))[-1], 60)


def _sides(lengths: Iterable[float]) -> str:
    return " × ".join(f"{side:g}" for side in lengths) + " µm"


def _packing(keys: Keys, count: int | None) -> list[str]:
    count, shape = count or keys.get("count"), keys["shape"]
    parts = [counted(count, shape) if count else f"{shape}s"]
    radii = some_values(keys[key] for key in ("rmin", "rmax") if key in keys).replace("and", "to")
    if "file" in keys:
        parts[0] += f" from {file_name(keys['file'])}"
    elif "gamma_shape" in keys:
        gamma = f"shape {keys['gamma_shape']:g}, scale {keys['gamma_scale']:g} µm"
        cuts = [f", {key} {keys[key]:g} µm" for key in ("rmin", "rmax") if key in keys]
        parts[0] += f" with gamma-distributed radii ({gamma}{''.join(cuts)})"
    else:
        parts[0] += f" of radius {radii} µm"
    if "seed" in keys:
        parts.append(f"placed at random (seed {keys['seed']})")
    if "volume_fraction" in keys:
        parts[-1] += f" for a volume fraction of {keys['volume_fraction']:g}"
    if "inner_ratio" in keys:
        parts.append(f"each with an inner {shape} of {keys['inner_ratio']:g} times its radius")
    return parts


def _body(keys: Keys, cells: int | None) -> list[str]:
    kind, name = keys["kind"], file_name(keys.get("file", ""))
    if kind == "layers":
        count, radii = len(keys["radii"]), some_values(keys["radii"], 12)
        if count == 1:
            return [f"a {keys['shape']} of radius {radii} µm"]
        return [f"{count} concentric {keys['shape']}s of radii {radii} µm"]
    if kind == "cells":
        return _packing(keys, cells)
    if kind == "shapes":
        kinds = [dict(shape)["kind"] for shape in keys["shape"]]
        return [in_series(counted(kinds.count(k), k) for k in dict.fromkeys(kinds))]
    if kind == "image":
        size = f" with pixels of {_sides(keys['pixel_size'])}" if "pixel_size" in keys else ""
        walls = "with smoothed walls" if keys["smooth"] else "with the pixels' steps as walls"
        return [f"a segmented image ({name}){size}", walls]
    source = {"swc": "neuron morphology", "spheres": "chains of spheres"}.get(kind, "cells")
    return [f"the {source} of {name}"]


def geometry_in_words(table: Keys, cells: int | None = None) -> str:
    """Describe a geometry, with the count of its `cells` if that is known from a run."""
    keys = applicable(table)
    parts = [text.replace("boxs", "boxes") for text in _body(keys, cells)]
    ecs, box = keys.get("ecs"), f" of {_sides(keys['box'])}" if "box" in keys else ""
    if keys.get("shape") == "cylinder":
        parts.append("endless" if ecs == "periodic" else f"{keys['height']:g} µm long")
    if ecs == "periodic":
        parts.append(f"with extra-cellular space in a periodic box{box}")
    elif ecs:
        parts.append(f"with extra-cellular space within {_WALLS[ecs]}")
    if "boundary" in keys:
        parts.append(_FRAMES[keys["boundary"]])
    changes = {"twist": "twisted by {:g} rad/µm", "bend": "bent by {:g} /µm"}
    changes["scale"] = "scaled by a factor of {:g}"
    parts += [text.format(keys[key]) for key, text in changes.items() if key in keys]
    if "only" in keys:
        parts.append(f"restricted to {in_series(f'“{legible(name)}”' for name in keys['only'])}")
    return ", ".join(parts)


def _value(value: Any, factor: float, unit: str) -> str:
    if isinstance(value, tuple | list):
        principal = listed((factor * np.linalg.eigvalsh(value)[::-1]).round(9).tolist())
        return f"a tensor with the eigenvalues {principal}{unit}"
    return "infinite" if math.isinf(value) else f"{factor * value:.6g}{unit}"


def tissue_in_words(keys: Keys, varied: Iterable[str] = ()) -> str:
    """Describe a tissue, but for the properties or the entries of their tables that are varied."""
    parts, varied = [], set(varied)
    for key, (name, factor, unit, neutral) in _PROPERTIES.items():
        given = keys.get(key, neutral)
        if key in varied or given == neutral:
            continue
        if isinstance(given, dict):
            given = {place: v for place, v in given.items() if f"{key}.{place}" not in varied}
            texts = [f"{_value(v, factor, unit)} ({legible(str(k))})" for k, v in given.items()]
            if len(texts) > _MOST:
                texts[_MOST - 1 :] = [f"{len(texts) - _MOST + 1:,} further values"]
            parts += [f"{name} {in_series(texts)}"] * bool(texts)
        else:
            rest = any(other.startswith(f"{key}.") for other in varied)
            parts.append(f"{name} {_value(given, factor, unit)}" + " where not varied" * rest)
    if keys.get("exchange") == "equilibrium":
        parts.append("exchange that leaves the densities at rest")
    return "; ".join(parts)


def _alike(tables: list[Keys]) -> str:
    """Describe sequences of one kind, by the values that each key takes."""
    kind, parts = str(tables[0]["kind"]), []

    def values(key: str, factor: float = 1) -> str:
        return some_values(factor * keys[key] for keys in tables if key in keys)

    if shapes := dict.fromkeys(keys["shape"] for keys in tables if "shape" in keys):
        parts.append(in_series(shapes))
    if files := [name for k in tables if "file" in k for name in np.ravel(k["file"]).tolist()]:
        parts.append(f"from {file_name(list(dict.fromkeys(files)))}")
    if found := values("filter_b"):
        parts.append(f"filter b = {found} s/mm²")
    parts += [f"{name} = {v} ms" for key, name in _TIMES.items() if (v := values(key, 1e-3))]
    if found := values("periods"):
        parts.append(f"{found} period{'s' * (found != '1')} in each lobe")
    if seconds := {tuple(k["second_direction"]) for k in tables if "second_direction" in k}:
        parts.append(f"second block along {listed((f'({listed(s)})' for s in sorted(seconds)), 4)}")
    if stored := [sum(b - a for a, b in k["storage"]) / 1e3 for k in tables if "storage" in k]:
        parts.append(f"stored for {some_values(stored)} ms")
    name = _SEQUENCES.get(kind, kind)
    return f"{name} ({'; '.join(parts)})" if parts else name


def sequences_in_words(tables: Sequence[Keys]) -> str:
    """Describe up to three sequences one by one, and more by their kinds."""
    found = [applicable(table) for table in tables]
    if len(found) <= 3:
        return in_series(_alike([keys]) for keys in found)
    kinds: dict[str, list[Keys]] = {}
    for keys in found:
        kinds.setdefault(keys["kind"], []).append(keys)
    return in_series(f"{counted(len(g), 'sequence')} of {_alike(g)}" for g in kinds.values())


def measurements_in_words(b: Sequence[float], directions: Any, powder: bool) -> str:
    """Describe measurements by their b-values in s/mm², and their directions as rows."""
    weighted = np.reshape(directions, (-1, 3))[np.asarray(b) > 0]
    count = len(np.unique(np.nan_to_num(weighted).round(6) + 0, axis=0))
    where = f", in {counted(count, 'direction')}" * bool(count)
    values = some_values((round(value) if value > 10 else value for value in b), 8)
    values = f"b = {values}" if "values" not in values else values.replace("values", "b-values")
    where = ", averaged over all orientations" if powder else where
    return f"{counted(len(b), 'measurement')} at {values} s/mm²{where}"
