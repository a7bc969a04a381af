"""Files as people save them, and the wording that messages about them share."""

import codecs
import difflib
from collections.abc import Iterable
from pathlib import Path

from ..errors import InputError

MEGABYTE = 2**20
MAX_MESH_BYTES = 1024 * MEGABYTE

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def quoted(value: object) -> str:
    """A user's value, short enough for a message."""
    text = repr(value)
    return text if len(text) <= 70 else f"{text[:50]} ... {text[-15:]}"


def listed(items: Iterable[object], most: int = 40) -> str:
    words = [str(item) for item in items]
    return ", ".join(words[:most]) + (f" and {len(words) - most} more" if len(words) > most else "")


def nearest(word: str, known: Iterable[str], cutoff: float = 0.6) -> str | None:
    spellings = {name.casefold(): name for name in known}
    matches = difflib.get_close_matches(word.casefold()[:200], spellings, n=1, cutoff=cutoff)
    return spellings[matches[0]] if matches else None


def suggestion(word: str, known: Iterable[str], cutoff: float = 0.6) -> str:
    """A sentence to append to a message, or nothing if no known word is near."""
    match = nearest(word, known, cutoff)
    return f" Did you mean {match!r}?" if match else ""


def read_bytes(path: Path, what: str, limit: int) -> bytes:
    """The contents of a file of at most `limit` bytes. `what` names its role, as in "data table"."""
    too_large = InputError(f"{path}: a {what} may have at most {limit // MEGABYTE} MB. Is this the right file?")
    try:
        size = path.stat().st_size
        if size > limit:
            raise too_large
        with path.open("rb") as file:
            content = file.read((size or limit) + 1)  # a pipe has no size
    except FileNotFoundError:
        raise InputError(f"{path}: the {what} does not exist.{_similar_file(path)}") from None
    except IsADirectoryError:
        raise InputError(f"{path} is a folder. Give the {what} itself.") from None
    except OSError as error:
        raise InputError(f"{path}: the {what} cannot be read: {error.strerror}.") from None
    if len(content) > limit:
        raise too_large
    if content.startswith(b"version https://git-lfs"):
        raise InputError(f"{path} is only a Git LFS pointer. Fetch the {what} with 'git lfs pull'.")
    return content


def _similar_file(path: Path) -> str:
    if "\\" in path.name:
        return " Separate folders with /."
    try:
        return suggestion(path.name, (other.name for other in path.parent.iterdir()), 0.75) or " Check the path."
    except OSError:
        return " Nor does its folder; check the path."


def wide_encoding(content: bytes) -> str | None:
    """UTF-16 or UTF-32, if a byte-order mark or the pattern of zero bytes says so."""
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    even, odd = content[0:400:2], content[1:400:2]
    for high, low, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if high.count(0) > len(high) / 2 and low.count(0) <= len(low) / 20:
            return encoding
    return None


def decode(content: bytes, path: Path) -> str:
    """Text with plain newlines. What is not Unicode is read as Windows-1252: numbers are alike in all code pages."""
    wide = wide_encoding(content)
    try:
        text = content.decode(wide or "utf-8")
    except UnicodeDecodeError:
        if wide:
            raise InputError(f"{path} is damaged {wide.upper()} text. Save it again, as UTF-8.") from None
        text = content.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace")
    text = text.rstrip("\0\x1a")
    if "\0" in text:
        raise InputError(f"{path} is not a text file, or is damaged. Save it as text, in UTF-8.")
    return text.replace("\ufeff", "").replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def read_text(path: Path, what: str, limit: int) -> str:
    return decode(read_bytes(path, what, limit), path)
