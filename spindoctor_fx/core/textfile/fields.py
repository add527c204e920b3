"""Cut one line of a table into fields, and tell numbers from words."""

import csv
import re

_TYPOGRAPHY = str.maketrans(
    {"−": "-", "–": "-", "\u201c": '"', "\u201d": '"', "\xa0": " ", "\u202f": " ", "\u200b": ""}
)
# A spreadsheet's #N/A or #DIV/0! is a broken value, and the sign in 5% is no comment either.
# Nor is that in a name such as "cell #3".
_COMMENT = re.compile(
    r"(?:^\"?|(?!(?<=[A-Za-z]) #\d)\s)(?:%|#(?!N/A|NV\b|[A-Z]+(?:/0)?[!?]|#{3,}[,;\t]))"
)
_NUMBER = re.compile(r"[-+]?(?:[0-9]++[.,]?[0-9]*+|[.,][0-9]+)(?:[eEdD][-+]?[0-9]+)?")
_NEAR_NUMBER = re.compile(
    r"[-+]*(?:[.,]?\d|[OoIl][.,]\d|[Oo]\d\d|(?:nan?|inf|infinity)$)|#", re.IGNORECASE
)
_SPACED = re.compile(r'"[^"]*"|\S+(?:\s+(?:\([^)]*\)|\[[^]]*\]))?')
_TO_PYTHON = str.maketrans(",dD", ".ee")


def uncommented(line: str) -> str:
    """Return a line without its comment; empty if only separators remain."""
    line = _COMMENT.split(line if line.isascii() else line.translate(_TYPOGRAPHY), maxsplit=1)[0]
    return line if line.strip(' \t\f,;"') else ""


def separator_of(line: str) -> str | None:
    """Return the separator of a row of numbers; None stands for white space."""
    bare = re.sub(r'"[^"]*"', "0", line).strip()
    if ";" in bare:
        return ";"
    words = bare.split()
    if "," not in bare or (len(words) > 1 and all(is_number(word) for word in words)):
        # In "1, 2" the comma separates; in "1,5 2" it is a decimal comma.
        return "," if any(word.endswith(",") for word in words) else None
    return ","


def split(line: str, separator: str | None) -> list[str]:
    """Split a line into unquoted fields, without the empty ones that spreadsheets append."""
    if separator is None:
        fields = _SPACED.findall(line)
    elif '"' in line and len(line) < csv.field_size_limit():
        fields = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    else:
        fields = line.split(separator)
    fields = [field.strip().strip("\"'").strip() for field in fields]
    while fields and not fields[-1]:
        fields.pop()
    return fields


def is_number(field: str) -> bool:
    """Tell whether this is a number, with a decimal point or comma."""
    return _NUMBER.fullmatch(field) is not None


def is_nan(field: str) -> bool:
    """Tell whether this is NaN, as programs write it."""
    return field.lower() in ("nan", "-nan", "+nan")


def resembles_number(field: str) -> bool:
    """Tell whether a number may have been meant, as by "1.5.0", "O.5", "3ms" or "NaN"."""
    return _NEAR_NUMBER.match(field) is not None


def value_of(field: str) -> float:
    """Return the value of a field that `is_number` or `is_nan`."""
    return float(field.translate(_TO_PYTHON))
