"""Text as people and spreadsheets save it: encodings, delimiters, titles above the header, blank rows."""

import bz2
import codecs
import csv
import gzip
import io
import itertools
import logging
import lzma
import re
import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from deepesd.errors import InputError

log = logging.getLogger(__name__)
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_UNPACK: dict[bytes, Callable[[bytes], bytes]] = {
    b"\x1f\x8b": gzip.decompress,
    b"BZh9": bz2.decompress,
    b"\xfd7zXZ": lzma.decompress,
}
_HEADER_WITHIN = 200  # lines
_JAPANESE_DATE = "年月日".encode("cp932")  # the heading that marks a table in Shift JIS


def read_text(path: Path) -> str:
    try:
        return decode(path.read_bytes(), str(path))
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}") from error


def decode(raw: bytes, name: str) -> str:
    """Text with Unix line ends. Bytes that are neither UTF-8 nor UTF-16 are taken as Windows-1252."""
    try:
        raw = next((unpack(raw) for magic, unpack in _UNPACK.items() if raw.startswith(magic)), raw)
    except (OSError, EOFError, ValueError, zlib.error, lzma.LZMAError) as error:
        raise InputError(f"{name} is a damaged compressed file: {error}") from error
    if raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise InputError(f"{name} is a ZIP archive or a workbook, not text: unzip it, or save it as CSV")
    encodings = [encoding for mark, encoding in _MARKS if raw.startswith(mark)][:1]
    start = raw[:200]
    if not encodings and start.count(0) > len(start) / 3:
        encodings = ["utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"]
    if not encodings and _JAPANESE_DATE in raw[:10_000]:
        encodings = ["cp932"]
    try:
        text = raw.decode(encodings[0]) if encodings else _utf8_or_western(raw, name)
    except UnicodeDecodeError:
        text = "\0"
    if "\0" in text:
        raise InputError(f"{name} is not text in a known encoding: save it as UTF-8")
    return re.sub(r"\r+\n?", "\n", text.lstrip("\ufeff").rstrip("\x1a"))


def _utf8_or_western(raw: bytes, name: str) -> str:
    """Byte by byte, since a file that two editors have touched may hold both."""
    try:
        return raw.decode()
    except UnicodeDecodeError:
        text = raw.decode(errors="surrogateescape")
    if re.search("[\udc80-\udcff]{3}", text):  # Western words seldom have three accents in a row
        log.warning("%s is read as Windows-1252, which may garble its names: save it as UTF-8", name)
    return re.sub("[\udc80-\udcff]+", lambda run: run[0].encode(errors="surrogateescape").decode("cp1252"), text)


def inert(cell: object) -> object:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    return f"'{cell}" if isinstance(cell, str) and re.match(r"\s*[=+\-@]|[\t\r]", cell) else cell


def column_key(name: str) -> str:
    """A column's name without its letter case, padding or punctuation."""
    return re.sub(r"[\s._-]+", "_", name.strip().lower()).strip("_")


@dataclass(frozen=True)
class TextTable:
    name: str
    preamble: str
    delimiter: str
    header: list[str]
    rows: list[list[str]]
    lines: list[int]

    @cached_property
    def keys(self) -> list[str]:
        return [column_key(column) for column in self.header]

    @cached_property
    def positions(self) -> dict[str, list[int]]:
        """Those of each heading, as it is written."""
        positions: dict[str, list[int]] = {}
        for position, text in enumerate(self.header):
            positions.setdefault(text, []).append(position)
        return positions

    def find(self, *names: str) -> int | None:
        """The position of the first of these columns that the table has."""
        keys = self.keys
        return next((keys.index(name) for name in names if name in keys), None)

    def column(self, position: int) -> list[str]:
        return [row[position] for row in self.rows]


@dataclass(frozen=True)
class SplitLine:
    """One way to split a line near the top of a text, which may be its header."""

    number: int  # from 0
    delimiter: str
    cells: list[str]
    following: list[str]

    def rows_below(self) -> Iterator[list[str]]:
        """The next rows under the same delimiter, without blanks and comments."""
        rows = (split_line(line, self.delimiter) for line in self.following)
        return (row for row in rows if any(row) and not row[0].startswith("#"))


def parse_table(text: str, name: str, is_header: Callable[[list[str]], bool], expected: str) -> TextTable:
    """Split a table whose header is the first line that `is_header` accepts, under any usual delimiter."""
    for line in possible_headers(text):
        if sum(map(bool, line.cells)) > 1 and is_header([column_key(cell) for cell in line.cells]):
            return table_under(line, text, name)
    raise InputError(f"{name} has no header row with {expected}")


def possible_headers(text: str) -> Iterator[SplitLine]:
    """The first lines, each under every delimiter that splits it, the likeliest first."""
    lines = text.split("\n", _HEADER_WITHIN)[:_HEADER_WITHIN]
    for number, line in enumerate(lines):
        # Spaces only split a header that the next row bears out, or any title could pass for one.
        below = next((row for row in lines[number + 1 :] if row.strip()), "")
        spaced = " " if len(line.lstrip("#").split()) == len(below.split()) and not re.search("[;|]", line) else ""
        for delimiter in sorted(",;\t|", key=line.count, reverse=True) + list(spaced):
            if len(cells := split_line(line.lstrip("#"), delimiter)) > 1:
                yield SplitLine(number, delimiter, cells, following=lines[number + 1 :])


def split_line(line: str, delimiter: str) -> list[str]:
    try:
        return _cells(next(_reader(line, delimiter), []))
    except csv.Error:  # a line too long to be a row
        return []


def _reader(text: str, delimiter: str) -> "csv._reader":  # type: ignore[name-defined]
    lines = io.StringIO(text)
    stripped = (line.strip() for line in lines) if delimiter == " " else lines
    return csv.reader(stripped, delimiter=delimiter, skipinitialspace=True)


def _cells(row: list[str]) -> list[str]:
    return list(map(str.strip, row))


def table_under(line: SplitLine, text: str, name: str) -> TextTable:
    """The table that has this line as its header."""
    *above, _, body = (text + "\n").split("\n", line.number + 1)
    header = list(itertools.dropwhile(lambda cell: not cell, reversed(line.cells)))[::-1]
    # An empty column and then a heading such as "Notes:" start a margin, which only some rows fill.
    has_margin = len(header) > 3 and not header[-2] and header[-1].endswith(":")
    header = header[:-2] if has_margin else header
    named, offset = len(header), line.number + 1
    rows, lines = [], []
    reader = _reader(body, line.delimiter)
    try:
        for row in map(_cells, reader):
            own = row[:named] if has_margin else row
            if not any(own) or row[0].startswith("#") or row[:named] == header:
                continue
            if len(own) < named or any(own[named:]):
                raise InputError(
                    f"{name}, line {offset + reader.line_num}: {len(row)} cells under a header of {named}. "
                    "Remove the row if it is no data, and quote any cell that holds the delimiter"
                )
            rows.append(row[:named])
            lines.append(offset + reader.line_num)
    except csv.Error as error:
        raise InputError(f"{name}, line {offset + reader.line_num}: {error}") from error
    if not rows:
        raise InputError(f"{name} has a header but no rows")
    return TextTable(name, "\n".join(above), line.delimiter, header=header, rows=rows, lines=lines)
