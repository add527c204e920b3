"""Tell columns of text, such as names and notes, from columns with mistyped numbers."""

import re
from dataclasses import dataclass
from pathlib import Path

from spindoctor_fx.core.errors import InputError
from spindoctor_fx.core.textfile.fields import is_nan, is_number, resembles_number
from spindoctor_fx.core.textfile.layout import Layout

type Rows = list[tuple[int, list[str]]]

_NOTE = re.compile(r"(?i)(?:note|comment|remark|description)s?\b")
_LABEL = re.compile(r"(?i)(?:\w+[ _])?(?:name|label|tag|id|type|group|cell)")
_QUANTITY = re.compile(
    r"(?i)[xyzrbgt]|(?:[cgu]|dir|bvec)_?[xyz]|te|radius|diameter|times?|parent|(?:\w+_)?delta"
    r"|b[-_ ]?val(?:ue)?s?|.*[)\]]"
)
_UNIT = re.compile(
    r"[mµμun]?[ms]|cm|m?sec|microns?|[mµμu]?T/[mc]?m|G/cm|k?Hz/m|m?s/[mµμu]?m(?:\^?2|²)"
)
# Text that starts like a number: "3 axons", "2nd", a date or a time of day.
_WORDED = re.compile(r"\d.*[^\W\d]{3}|\d+(?:st|nd|rd|th)\b|\d+[-/:]\d+[-/:]\d|\d\d?:\d\d$")
_SUMMARY = re.compile(r"(?i)(?:(?:grand )?total|sum|mean|average|median|min|max|std):?")
# A spreadsheet quotes a field that has line breaks. The rest of its row follows the last quote.
_BROKEN = re.compile(r'(?m)(?:^|(?<=[,;\t]))"(?:[^"\n]|"")*+\n(?:[^"]|"")*+"(?:[,;\t].*)?$')
_ROW = re.compile(r"\n[^\n\"]*\d[,;\t ]+[-+.]*\d")


@dataclass(frozen=True)
class TextColumn:
    """A text column is left out of a table's values.

    Attributes:
        position: Its index among all the columns of the file.
        name: Its heading, or nothing.
        cells: Its field in each row.
    """

    position: int
    name: str
    cells: tuple[str, ...]


def is_note_name(name: str) -> bool:
    """Tell whether this heading announces free text."""
    return _NOTE.match(name) is not None


def is_usual_name(name: str) -> bool:
    """Tell whether this is a usual heading of a column, rather than a word of a title."""
    return is_note_name(name) or bool(_LABEL.fullmatch(name) or _QUANTITY.fullmatch(name))


def with_whole_fields(content: str) -> str:
    """Join the lines of each quoted field, unless one looks like a row. Line numbers hold."""

    def joined(match: re.Match[str]) -> str:
        text = match[0]
        return text if _ROW.search(text) else text.replace("\n", " ") + "\n" * text.count("\n")

    return _BROKEN.sub(joined, content) if '"' in content else content


def without_text(
    path: Path, rows: Rows, header: tuple[str, ...], layout: Layout
) -> tuple[Rows, list[int], tuple[TextColumn, ...]]:
    """Take the columns of text out of these rows.

    Returns:
        The rows with the fields that should be numbers, the position in the file of each of those
        columns, and the columns of text. Whatever may be a mistyped number stays in its row.
    """
    width = len(header) or layout.width
    names = header or ("",) * width
    text = []
    for position, name in enumerate(names):
        cells = tuple(fields[position] if position < len(fields) else "" for _, fields in rows)
        if _is_text(name, cells):
            text.append(TextColumn(position, name, cells))
    dropped = {column.position for column in text}
    # Words after the last column are a note, which may have separators and numbers of its own.
    tails = tuple(next(filter(None, fields[width:]), "") for _, fields in rows)
    open_ended = width - 1 in dropped and (layout.separator is None or is_note_name(names[-1]))
    ends = [width if open_ended or _is_word(tail) else None for tail in tails]
    if not open_ended and any(map(_is_word, tails)):
        text.append(TextColumn(width, "", tails))
    for column in text:
        _refuse_units(path, column, rows)
        if column.position == 0 and _SUMMARY.fullmatch(column.cells[-1]):
            raise InputError(
                f"{path}, line {rows[-1][0]}: {column.cells[-1]!r} seems to sum up the other "
                "rows; remove the row, or give it another name"
            )
    kept = [
        (line, [field for position, field in enumerate(fields[:end]) if position not in dropped])
        for (line, fields), end in zip(rows, ends, strict=True)
    ]
    return kept, [position for position in range(width) if position not in dropped], tuple(text)


def _is_word(field: str) -> bool:
    """Tell whether this is surely text, and no attempt at a number."""
    return bool(field) and (not resembles_number(field) or _WORDED.match(field) is not None)


def _is_text(name: str, cells: tuple[str, ...]) -> bool:
    if is_note_name(name):
        return True
    if _QUANTITY.fullmatch(name):
        return False
    if not name:
        return all(_is_word(cell) for cell in cells if cell)
    numbers = sum(is_number(cell) or is_nan(cell) for cell in cells)
    if _LABEL.fullmatch(name):
        return numbers < len(cells)
    return sum(map(_is_word, cells)) > numbers or not any(cells)


def _refuse_units(path: Path, column: TextColumn, rows: Rows) -> None:
    """Refuse a column of units, since leaving it out would change what the numbers mean."""
    filled = [(line, cell) for (line, _), cell in zip(rows, column.cells, strict=True) if cell]
    units = [(line, cell) for line, cell in filled if _UNIT.fullmatch(cell)]
    if column.name.lower() in ("unit", "units"):
        units = filled
    if units and (len(units) == len(filled) or not column.name):
        raise InputError(
            f"{path}, line {units[0][0]}: {units[0][1][:40]!r} is a unit beside the numbers; "
            "put units in the heading instead, as in 't (ms)'"
        )
