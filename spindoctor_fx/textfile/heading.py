"""What stands above a table's first good row: titles, column names, or a mistyped row."""

import re
from pathlib import Path

from spindoctor_fx.errors import InputError
from spindoctor_fx.textfile.fields import is_number, resembles_number, split, uncommented

_NAME = re.compile(r"[^\W\d][\w/]*\s*(?:\(.*\)|\[.*\])?")


def find_heading(
    path: Path, above: list[str], separator: str | None, width: int
) -> tuple[tuple[str, ...], int]:
    """The column names among the lines `above`, and how many of those lines are not rows."""
    header: list[str] = []
    header_line = 0
    suspect = None
    for index, line in enumerate(above):
        fields = _names(uncommented(line), separator, width)
        if not fields:
            continue
        numeric = sum(map(resembles_number, fields))
        fits = len(fields) == width
        if fits and numeric == width:
            return tuple(header), index if suspect is None else suspect
        if (numeric and (fits or header)) or _mostly_numbers(line):
            suspect = index if suspect is None else suspect
        elif fits:
            if header and header_line == index and _surely_names(header, separator):
                raise InputError(
                    f"{path}, line {index + 1}: {line.strip()!r} is a second row without numbers; "
                    "keep one row of column names, with any units in brackets as in 't (ms)'"
                )
            header, header_line, suspect = fields, index + 1, None
        elif separator and len(fields) > 1 and _all_names(fields) and index == len(above) - 1:
            raise InputError(
                f"{path}, line {index + 1}: there are {len(fields)} column names, but {width} "
                "values in the next row; name every column, and write decimals with a point"
            )
        elif header and header_line == index and _surely_names(header, separator):
            suspect = index
    names = header or _commented_names(above, separator, width)
    return tuple(names), len(above) if suspect is None else suspect


def _names(line: str, separator: str | None, width: int) -> list[str]:
    """Names may hold spaces, or be separated otherwise than the numbers below them."""
    for candidate in (separator or "\t", separator, ",", ";"):
        fields = split(line, candidate)
        if len(fields) == width and (candidate == separator or str(candidate) in line.strip()):
            return fields
    return split(line, separator)


def _mostly_numbers(line: str) -> bool:
    words = re.findall(r'[^\s,;"]+', uncommented(line))
    return 2 * sum(map(is_number, words)) + is_number(words[0]) > len(words)


def _all_names(fields: list[str]) -> bool:
    return all(_NAME.fullmatch(field) for field in fields)


def _surely_names(fields: list[str], separator: str | None) -> bool:
    """Whether these are column names, not the words of a title that has as many."""
    symbols = sum(len(field) <= 2 or field.endswith((")", "]")) for field in fields)
    parted = separator is not None and len(fields) > 1
    return _all_names(fields) and (parted or 2 * symbols > len(fields))


def _commented_names(above: list[str], separator: str | None, width: int) -> list[str]:
    """Names in the last comment, where NumPy puts them, unless that reads like prose."""
    last = next((line.strip() for line in reversed(above) if line.strip()), "")
    fields = _names(last.lstrip("#% "), separator, width)
    fits = last.startswith(("#", "%")) and len(fields) == width
    return fields if fits and _surely_names(fields, separator) else []
