"""Reading text files as people save them, and printing other people's text."""

import codecs
import json
from pathlib import Path
from typing import Any

from .errors import InputError


def _as_cp1252(error: Any) -> tuple[str, int]:
    """Stored configs must go on opening, and some were saved in Windows's code page."""
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error("as_cp1252", _as_cp1252)


def read_text(path: Path, most_bytes: int) -> str:
    """The file's text with plain line ends."""
    try:
        with open(path, "rb") as file:
            raw = file.read(most_bytes + 1) if path.stat().st_size <= most_bytes else None
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}; check the path") from None
    if raw is None or len(raw) > most_bytes:
        raise InputError(f"{path} is larger than the limit of {most_bytes >> 20} MB; is it the right file?")
    text = raw.decode(json.detect_encoding(raw), "as_cp1252")  # UTF-8, 16 or 32, by the rule that YAML shares with JSON
    if "\0" in text:
        raise InputError(f"{path} is not a text file; is it the right one?")
    return text.replace("\r\n", "\n").replace("\r", "\n").replace("\ufeff", "").rstrip("\x1a")


def first_sentence(message: str) -> str:
    """Without its full stop, if others follow."""
    return message.partition(". ")[0]


def one_line(text: object) -> str:
    """With control characters escaped, so that a name in a bag cannot forge a line or steer the terminal."""
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in str(text))


def brief(value: object) -> str:
    """As `repr`, but short enough for a message."""
    return text if len(text := repr(value)) <= 200 else f"{text[:200]}..."
