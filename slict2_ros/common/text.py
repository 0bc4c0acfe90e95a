"""Reading text files as people save them, and printing other people's text."""

import codecs
from pathlib import Path

from .errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(path: Path, most_bytes: int) -> str:
    """The file's text with plain line ends, whatever its encoding."""
    try:
        with open(path, "rb") as file:
            raw = file.read(most_bytes + 1) if path.stat().st_size <= most_bytes else None
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}; check the path") from None
    if raw is None or len(raw) > most_bytes:
        raise InputError(f"{path} is larger than the limit of {most_bytes >> 20} MB; is it the right file?")
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and raw.count(0) > len(raw) / 3:
        encoding = "utf-16-le" if raw[1::2].count(0) > raw[::2].count(0) else "utf-16-be"
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError:
        # Names and numbers are ASCII in every code page, so only comments can come out wrong.
        text = raw.decode("cp1252", "replace")
    if "\0" in text:
        raise InputError(f"{path} is not a text file; is it the right one?")
    return text.replace("\r\n", "\n").replace("\r", "\n").replace("\ufeff", "").rstrip("\x1a")


def first_sentence(message: str) -> str:
    """Without its full stop, if others follow."""
    return message.partition(". ")[0]


def one_line(text: object) -> str:
    """With control characters escaped, so that a name in a bag cannot forge a line or steer the terminal."""
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in str(text))
