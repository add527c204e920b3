"""Interpret the lines above a table's first good row: titles, column names, or a mistyped row."""

import re
from pathlib import Path

from spindoctor_fx.core.errors import InputError
from spindoctor_fx.core.textfile.fields import (
    is_number,
    resembles_number,
    separator_of,
    split,
    uncommented,
)
from spindoctor_fx.core.textfile.layout import Layout
from spindoctor_fx.core.textfile.text_columns import is_note_name, is_usual_name

_NAME = re.compile(r"[^\W\d][\w/]*\s*(?:\(.*\)|\[.*\])?")


def find_heading(path: Path, above: list[str], layout: Layout) -> tuple[tuple[str, ...], int]:
    """Return the column names among the lines `above`, and how many of those lines are not rows."""
    separator, width = layout.separator, layout.width
    header: list[str] = []
    header_line = 0
    suspect = None
    for index, line in enumerate(above):
        fields = _names(uncommented(line), separator, width)
        if not fields:
            continue
        numeric = sum(resembles_number(fields[i]) for i in layout.numeric if i < len(fields))
        fits = len(fields) == width or (layout.has_text and len(fields) > width)
        if numeric == len(layout.numeric) and (fits or numeric > 1):
            return tuple(header), index if suspect is None else suspect
        if (
            (numeric and fits)
            or (header and any(map(resembles_number, fields)))
            or (len(fields) >= width and 2 * numeric >= len(layout.numeric) + (separator is None))
            or _mostly_numbers(line)
        ):
            suspect = index if suspect is None else suspect
        elif names := _as_heading(fields, layout):
            if header and header_line == index and _surely_names(header, separator):
                raise InputError(
                    f"{path}, line {index + 1}: {line.strip()!r} is a second row without numbers; "
                    "keep one row of column names, with any units in brackets as in 't (ms)'"
                )
            header, header_line, suspect = names, index + 1, None
        elif index == len(above) - 1 and len(fields) > 1 and _misfit_names(fields, layout):
            raise InputError(
                f"{path}, line {index + 1}: there are {len(fields)} column names, but {width} "
                "values in the next row; name every column, and write decimals with a point"
            )
        elif header and header_line == index and _surely_names(header, separator):
            suspect = index
    names = header or _commented_names(above, layout)
    return tuple(names), len(above) if suspect is None else suspect


def _as_heading(fields: list[str], layout: Layout) -> list[str]:
    """Return a name for each column, or nothing if these fields cannot be the columns' names."""
    if len(fields) == layout.width:
        return fields
    leading = fields[: min(layout.width, len(fields) - 1)]
    ends_in_note = is_note_name(fields[-1]) or (
        len(leading) > 1 and all(map(is_usual_name, leading)) and _all_names(fields)
    )
    if len(fields) > layout.width:
        # The further names are those of columns of text, which may well be empty.
        usual = 2 * sum(map(is_usual_name, fields[: layout.width])) > layout.width
        parted = layout.separator is not None and _all_names(fields)
        return fields if (parted or usual) and (layout.has_text or ends_in_note) else []
    if ends_in_note and len(fields) > 1 and len(fields) - 1 not in layout.numeric:
        return fields  # The words of the notes were taken for further columns.
    if len(fields) == len(layout.numeric) and _surely_names(fields, layout.separator):
        named = dict(zip(layout.numeric, fields, strict=True))
        return [named.get(position, "") for position in range(layout.width)]
    return []


def _misfit_names(fields: list[str], layout: Layout) -> bool:
    """Tell whether a line with another number of fields than the rows is a heading, not a title."""
    return _all_names(fields) and (layout.separator is not None or all(map(is_usual_name, fields)))


def _names(line: str, separator: str | None, width: int) -> list[str]:
    """Split a heading, whose names may hold spaces or have another separator than the numbers."""
    if width == 1 and line.strip().endswith((")", "]")) and separator_of(line) is None:
        return [line.strip()]
    for candidate in (separator or "\t", separator, ",", ";"):
        fields = split(line, candidate)
        if len(fields) == width and (candidate == separator or str(candidate) in line.strip()):
            return fields
    return split(line, separator)


def _mostly_numbers(line: str) -> bool:
    words = re.findall(r'[^\s,;"]+', uncommented(line))
    numbers = sum(map(is_number, words))
    return 2 * numbers + is_number(words[0]) > len(words) or (numbers > 1 and "\t" in line.strip())


def _all_names(fields: list[str]) -> bool:
    return all(_NAME.fullmatch(field) for field in fields)


def _surely_names(fields: list[str], separator: str | None) -> bool:
    """Tell whether these are column names, not the words of a title that has as many."""
    symbols = sum(len(field) <= 2 or field.endswith((")", "]")) for field in fields)
    parted = separator is not None and len(fields) > 1
    return _all_names(fields) and (parted or 2 * symbols > len(fields))


def _commented_names(above: list[str], layout: Layout) -> list[str]:
    """Return the names in the last comment, where NumPy puts them, unless it reads like prose."""
    last = next((line.strip() for line in reversed(above) if line.strip()), "")
    fields = _names(last.lstrip("#% "), layout.separator, layout.width)
    if not (fields and last.startswith(("#", "%"))):
        return []
    if len(fields) == layout.width and _surely_names(fields, layout.separator):
        return fields
    usual = sum(map(is_usual_name, fields))
    sure = _all_names(fields) and usual > 1 and usual >= len(fields) - 1
    sure = sure and (layout.has_text or is_note_name(fields[-1]))
    return _as_heading(fields, layout) if sure else []
