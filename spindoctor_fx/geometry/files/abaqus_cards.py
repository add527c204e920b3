"""Split an Abaqus input file into keyword lines, each with its data lines."""

import re
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from spindoctor_fx.core.arrays import Array
from spindoctor_fx.core.errors import InputError
from spindoctor_fx.core.textfile import read_text
from spindoctor_fx.geometry.files.numbers import Rows, parse_rows

_COMMENT = re.compile(r"^[ \t]*\*\*.*", re.MULTILINE)
# A keyword line that ends in a comma goes on in the next, if that gives a parameter.
_KEYWORD = re.compile(r"^[ \t]*\*((?:.*,[ \t]*\n(?=[^*\n]*=))*.*)", re.MULTILINE)
_PARAMETER = re.compile(r'(?:"[^"]*"|[^,])+')


@dataclass(frozen=True, eq=False)
class Card:
    """A keyword with its parameters, both in lower case and without spaces, and its data.

    Attributes:
        data: Stretches of data lines, each with its file and its first line.
    """

    path: Path
    line: int
    keyword: str
    parameters: dict[str, str]
    data: list[tuple[Path, int, str]] = field(default_factory=list)

    def name(self, parameter: str) -> str:
        """Return the name that a parameter gives, in which case does not count, or else ""."""
        return self.parameters.get(parameter, "").lower()

    def words(self) -> list[str]:
        """Return the fields of the data lines, in lower case."""
        fields = re.split(r"[,\n]", "\n".join(text for _, _, text in self.data).lower())
        return [word for word in (field.strip().strip('"') for field in fields) if word]

    def rows(self, whole: bool) -> list[Rows]:
        """Return the numbers of each stretch. An empty field is 0, and Fortran's 1D3 is 1E3."""
        found = []
        for path, line, text in self.data:
            if not whole:
                text = re.sub(r"(?<=[\d.])[dD](?=[-+\d])", "e", text)
                text = re.sub(r",(?=[ \t]*,[ \t,]*[-+.\d])", ",0", text)
            found.append(parse_rows(path, text.replace(",", " ").encode() + b" ", line, whole))
        return found

    def numbers(self, whole: bool) -> Array:
        """Return all the numbers of the data lines in turn."""
        return np.concatenate([rows.values for rows in self.rows(whole)])

    def fault(self, problem: str) -> InputError:
        """Return the error for a problem with this card."""
        return InputError(f"{self.path}, line {self.line}: {problem}")


def read_cards(path: Path) -> tuple[list[Card], list[Path]]:
    """Return the cards of a file and of those that it includes, and all these files."""
    cards: list[Card] = []
    files: list[Path] = []

    def scan(file: Path, parents: tuple[Path, ...]) -> None:
        if file.resolve() in parents:
            raise InputError(f"{file} includes itself; remove that *INCLUDE")
        files.append(file)
        line = 1
        for index, text in enumerate(_KEYWORD.split(_COMMENT.sub("", read_text(file)))):
            if index % 2:
                card = _card(file, line, text)
                if card.keyword != "include":
                    cards.append(card)
                if card.keyword in ("include", "node", "element") and card.name("input"):
                    name = card.parameters["input"].replace("\\", "/")
                    folder = path.parent if (path.parent / name).exists() else file.parent
                    scan(folder / name, (*parents, file.resolve()))
            elif cards:
                cards[-1].data.append((file, line, text))
            line += text.count("\n")

    scan(path, ())
    return cards, list(dict.fromkeys(files))


def _card(path: Path, line: int, text: str) -> Card:
    keyword, _, rest = text.partition(",")
    pairs = (parameter.partition("=") for parameter in _PARAMETER.findall(rest))
    parameters = {"".join(key.lower().split()): value.strip().strip('"') for key, _, value in pairs}
    return Card(path, line, "".join(keyword.lower().split()), parameters)
