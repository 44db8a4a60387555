"""Text files, in whichever encoding and line ending an editor saved them."""

import codecs
import re
from pathlib import Path

from csi_imaging.errors import InputError

UNREADABLE = "\ufffd"
"""Stands for a letter in a legacy code page. Nothing says which page, so none is guessed."""

_LARGEST = 64 << 20  # A data file given by mistake is refused before it fills the memory.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def _encoding(raw: bytes) -> str:
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return encoding
    if raw[:2].count(0) == 1:  # UTF-16 without its mark: an ASCII letter has one zero byte.
        return "utf-16-be" if raw[0] == 0 else "utf-16-le"
    return "utf-8"


def read_text(path: Path, kind: str) -> str:
    """The text with plain newlines and spaces. `kind` names what was expected, as in "a recipe"."""
    try:
        with path.open("rb") as file:
            raw = file.read(_LARGEST + 1)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}", f"Give the path of {kind}") from error
    text = raw.decode(_encoding(raw), errors="replace").rstrip("\x1a")
    if len(raw) > _LARGEST or "\0" in text:
        raise InputError(f"{path} is not a text file of at most {_LARGEST >> 20} MB", f"Give {kind}")
    return re.sub("\r*\n|\r", "\n", text).replace("\ufeff", "").replace("\xa0", " ")
