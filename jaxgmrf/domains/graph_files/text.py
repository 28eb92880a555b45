"""From the bytes of a file to lines and words."""

import codecs
import gzip
import re
import unicodedata
import zlib
from collections.abc import Iterator

# UTF-32's marks come first, since one of them starts with UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_WORD = re.compile(r'"[^"]+"|[^\s,;"]+')
# A spreadsheet's error values start with # too, and must not vanish as comments.
_COMMENT = re.compile(r'[\s"]*(%|#(?!N/A|NV\b|NAME\?|[A-Z/0]+!))')


class FileFault(ValueError):
    """What is wrong with a file, and on which line."""

    def __init__(self, line: int | None, message: str) -> None:
        super().__init__(message)
        self.line = line


def unzip(raw: bytes) -> bytes:
    """The content of a file that may be gzipped."""
    try:
        return gzip.decompress(raw) if raw.startswith(b"\x1f\x8b") else raw
    except (EOFError, OSError, zlib.error):
        raise FileFault(None, "The gzip data is cut off or damaged. Fetch it again.") from None


def decode(raw: bytes, encoding: str | None) -> str:
    """The text, with plain newlines.

    Bytes that are not UTF-8 become surrogates: they do no harm in a title, and ids are checked.
    """
    marked = next((name for mark, name in _MARKS.items() if raw.startswith(mark)), None)
    encoding = marked or encoding or _unmarked_encoding(raw[:4096])
    try:
        text = raw.decode(encoding, "surrogateescape" if encoding == "utf-8" else "strict")
    except UnicodeDecodeError as error:
        line = raw[: error.start].decode(encoding, "replace").count("\n") + 1
        message = f"This is not {encoding} text, or is cut off. Check it, or pass encoding=."
        raise FileFault(line, message) from None
    text = re.sub(r"\r+\n?", "\n", text).rstrip("\x1a")  # DOS marks the end with Ctrl-Z.
    if "\0" in text:
        raise FileFault(
            text.count("\n", 0, text.index("\0")) + 1,
            "This is not text. Export a workbook or an archive as plain text.",
        )
    return unicodedata.normalize("NFC", re.sub("[\ufeff\u200b\u200e\u200f]", "", text))


def content_lines(text: str) -> Iterator[tuple[int, str]]:
    """The lines that are neither empty nor comments, with their numbers."""
    for number, line in enumerate(text.split("\n"), 1):
        if _WORD.search(line) and not _COMMENT.match(line):
            yield number, line


def without_comment(line: str) -> str:
    """The line up to a comment, which starts a word or directly follows a number."""
    if "#" in line or "%" in line:
        for word in _WORD.finditer(line):
            number = re.match(r"[0-9.]+(?=#(?![0-9]))", word[0])
            start = word.start() + (number.end() if number else 0)
            if _COMMENT.match(line, start):
                return line[:start]
    return line


def words(line: str) -> list[str]:
    """Split at spaces, and at the commas and semicolons that a spreadsheet puts in their place."""
    found = _WORD.findall(without_comment(line))
    return [word.strip('"') for word in found] if '"' in line else found


def _unmarked_encoding(start: bytes) -> str:
    """In UTF-16, every other byte of digits and Latin letters is zero."""
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 > 4 * min(even, odd):
        return "utf-16-be" if even > odd else "utf-16-le"
    return "utf-8"
