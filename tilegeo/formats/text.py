"""Opening text files however they were compressed or encoded, on a disk or at a URL."""

import bz2
import codecs
import gzip
import hashlib
import io
import lzma
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import IO, Any

from tilegeo.errors import InputError
from tilegeo.formats.storage import filesystem_of, reaching

LARGEST_FILE = 4e9
"""Bytes of a file that must be held whole. Text and Parquet stream, and have no limit."""
_OPENERS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ\x00": lzma.open}
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_DAMAGE = (EOFError, OSError, UnicodeError, lzma.LZMAError, zipfile.BadZipFile, zlib.error)

# Numbers are ASCII in every code page, so a stray byte can only be part of a name or a comment.
codecs.register_error(
    "tilegeo-legacy",
    lambda error: (error.object[error.start : error.end].decode("cp1252", "replace"), error.end),  # type: ignore[attr-defined,union-attr]
)


def _peek(stream: IO[bytes], size: int) -> bytes:
    start = stream.read(size)
    stream.seek(0)
    return start


@contextmanager
def open_binary(path: str, several: bool = False) -> Iterator[IO[bytes]]:
    """The file's content, unpacked if it is gzip, bzip2, xz or a zip of one file.

    A zip of `several` is given as it is, if asked.
    """
    try:
        with ExitStack() as stack:
            stream = stack.enter_context(_open(path))
            magic = _peek(stream, 6)
            if magic.startswith(b"PK\x03\x04"):
                archive = stack.enter_context(zipfile.ZipFile(stream))
                members = [m for m in archive.infolist() if not m.is_dir() and not m.filename.startswith("__MACOSX")]
                if len(members) == 1:
                    stream = stack.enter_context(archive.open(members[0]))
                elif several and not any(member.filename == "[Content_Types].xml" for member in members):
                    stream.seek(0)
                else:
                    raise InputError(f"{path}: a workbook, or an archive of {len(members)} files. Save it as CSV.")
            for start, opener in _OPENERS.items():
                if magic.startswith(start):
                    stream = stack.enter_context(opener(stream))
            yield stream
    except _DAMAGE as error:
        raise InputError(f"{path}: cannot be read ({error}). Check that it is whole and readable.") from None


def first_bytes(path: str) -> bytes:
    """Enough of the unpacked content to tell its format."""
    with open_binary(path, several=True) as stream:
        return stream.read(512)


def _open(path: str) -> IO[bytes]:
    # Not fsspec.open, which would take brackets in a name for a pattern.
    filesystem, inner = filesystem_of(path)
    with reaching(path, "be opened", InputError):
        try:
            return filesystem.open(inner, "rb")
        except FileNotFoundError:
            raise InputError(f"{path}: no such file. Check the path.") from None
        except IsADirectoryError:
            raise InputError(f"{path}: this is a folder. Name a file in it, or a pattern such as *.csv.") from None


@contextmanager
def open_text(path: str) -> Iterator[IO[str]]:
    """The file's text, from UTF-8, UTF-16, UTF-32 or a legacy code page, with any line ends."""
    with open_binary(path) as stream:
        start = _peek(stream, 4096)
        encoding = next((name for mark, name in _BYTE_ORDER_MARKS.items() if start.startswith(mark)), None)
        if encoding is None and b"\0" in start:
            even, odd = (half.count(0) / max(len(half), 1) for half in (start[::2], start[1::2]))
            if abs(even - odd) < 0.8:
                raise InputError(f"{path}: this is not a text file. Save it as CSV or as whitespace-separated text.")
            encoding = "utf-16-le" if odd > even else "utf-16-be"
        yield io.TextIOWrapper(stream, encoding or "utf-8-sig", "strict" if encoding else "tilegeo-legacy")  # type: ignore[type-var]


def is_legacy(path: str) -> bool:
    """Whether the text's first megabyte needs a code page, which no file names."""
    with open_text(path) as stream:
        if stream.encoding != "utf-8-sig":  # type: ignore[attr-defined]
            return False
        try:
            codecs.getincrementaldecoder("utf-8")().decode(stream.buffer.read(1 << 20))  # type: ignore[attr-defined]
        except UnicodeDecodeError:
            return True
    return False


def parse_number(text: str) -> float | None:
    """A number as Fortran or a spreadsheet may write it, or None."""
    try:
        return float(text.lower().replace("d", "e").replace("−", "-").replace("_", "x"))
    except ValueError:
        return None


def checksum(path: str) -> str:
    """SHA-256 of the file as stored."""
    with reaching(path, "be read", InputError), _open(path) as stream:
        digest = hashlib.sha256()
        while block := stream.read(1 << 22):
            digest.update(block)
    return digest.hexdigest()
