"""Decode a file's bytes to its text."""

import codecs
import re
from pathlib import Path

from spindoctor_fx.core.errors import InputError

# The little-endian mark of UTF-32 begins with that of UTF-16, so it is tried first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CONTROL = re.compile(r"[\x01-\x08\x0e-\x1a]")
_SAMPLE = 4096  # The bytes that tell the encoding. More would only slow down large files.


def read_bytes(path: Path, limit: int = -1) -> bytes:
    """Return the content of a file that is not empty, or its first `limit` bytes."""
    try:
        if path.is_dir():
            raise InputError(f"{path} is a folder; name a file in it")
        with path.open("rb") as file:
            content = file.read(limit)
    except FileNotFoundError:
        raise InputError(f"{path} does not exist; check its name and folder") from None
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}") from None
    if not content:
        raise InputError(f"{path} is empty; save or copy it again")
    return content


def read_text(path: Path) -> str:
    """Return the text of a file in any usual encoding, with "\\n" to end its lines."""
    return decode(read_bytes(Path(path)), path)


def decode(content: bytes, path: Path) -> str:
    """Return the text in `content`, which came from `path`."""
    encoding = _wide_encoding(content)
    try:
        text = content.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        # Nothing marks a code page. The Western ones agree on ASCII, and mostly on the µ.
        legacy = content.removeprefix(codecs.BOM_UTF8)
        text = "\0" if encoding else legacy.decode("cp1252", errors="replace")
    text = text.replace("\ufeff", "").removesuffix("\x1a")
    if "\0" in text or _CONTROL.search(text, 0, _SAMPLE):
        if content.startswith((b"PK\3\4", b"\xd0\xcf\x11\xe0")):
            raise InputError(f"{path} is a spreadsheet or an archive; save it as plain text or CSV")
        raise InputError(f"{path} is binary or damaged, not text; save it as plain text in UTF-8")
    if not text or text.isspace():
        raise InputError(f"{path} is empty; save or copy it again")
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    return text


def _wide_encoding(content: bytes) -> str | None:
    """Detect UTF-16 or UTF-32, by its mark or by where the zero bytes of ASCII characters fall."""
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    sample = content[:_SAMPLE]
    for width in (4, 2):
        zero = [2 * sample[i::width].count(0) > len(sample[i::width]) for i in range(width)]
        if all(zero[1:]) and not zero[0]:
            return f"utf-{8 * width}-le"
        if all(zero[:-1]) and not zero[-1]:
            return f"utf-{8 * width}-be"
    return None
