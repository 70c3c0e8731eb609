"""Opening text files however they were compressed or encoded, on a disk or at a URL."""

import bz2
import gzip
import io
import lzma
import re
import shutil
import tarfile
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from itertools import islice
from tempfile import TemporaryFile
from typing import IO, Any

from fsspec.spec import AbstractBufferedFile
from ftfy import guess_bytes

from tilegeo.errors import InputError
from tilegeo.formats.storage import filesystem_of, reaching

LARGEST_FILE = 4e9
"""Bytes of a file that must be held whole. Text and Parquet stream, and have no limit."""
_OPENERS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ\x00": lzma.open}
_SAMPLE = 1 << 18
"""So many bytes tell the encoding."""
_DAMAGE = (
    EOFError,
    OSError,
    UnicodeError,
    lzma.LZMAError,
    tarfile.TarError,
    zipfile.BadZipFile,
    zlib.error,
)
_ZIP = b"PK\x03\x04"
_MOST_WRAPPINGS = 3
"""As for a gzipped file in a gzipped tar archive."""
_COMPANION = re.compile(r"__MACOSX|(^|/)(\._|readme|licen[cs]e)[^/]*$", re.IGNORECASE)
"""Members of an archive that hold no data."""
_WITH_OGR = "Convert it with: ogr2ogr -f CSV -lco GEOMETRY=AS_XY points.csv FILE"
_FOREIGN = {
    rb"\x00\x00\x27\x0a": f"a shapefile. {_WITH_OGR}",
    rb"SQLite format": f"a GeoPackage or SQLite database. {_WITH_OGR}",
    rb"(?s)\s*(\{.*\"(Feature|features)|<\?xml.*<(kml|gpx))": f"GeoJSON, KML or GPX. {_WITH_OGR}",
    rb"!CBD": "a Geosoft database. Export it as XYZ or CSV",
    rb"\x0e\x03\x13\x01": "HDF4. Convert it with: gdal_translate FILE grid.tif",
    rb"GRIB": "GRIB. Convert it with: gdal_translate FILE grid.tif",
    rb"MATLAB": "a MATLAB file. Save the table there with writetable, as CSV",
    rb"%PDF": "a PDF document. Ask its maker for the table itself, as CSV",
    rb"7z\xbc\xaf|Rar!|\x1f\x9d|\x28\xb5\x2f\xfd": (
        "packed with 7-Zip, RAR, compress or Zstandard. Unpack it"
    ),
}
"""Formats that are not read, by how they start."""

Lines = Iterator[tuple[int, str]]
"""Lines of text, each with its number, from 1."""


def _peek(stream: IO[bytes], size: int) -> bytes:
    start = stream.read(size)
    stream.seek(0)
    return start


@contextmanager
def open_binary(path: str, several: bool = False) -> Iterator[IO[bytes]]:
    """The file's content, unpacked if it is gzip, bzip2, xz, or a zip or tar archive of one file.

    An archive of `several` is given as it is, if asked.
    """
    try:
        with ExitStack() as stack:
            stream = stack.enter_context(open_stored(path))
            if getattr(stream, "size", 0) is None:  # a server's reply in chunks cannot be rewound
                reply, stream = stream, stack.enter_context(TemporaryFile())
                with reaching(path, "be read", InputError):
                    shutil.copyfileobj(reply, stream)
                stream.seek(0)
            for _ in range(_MOST_WRAPPINGS):
                inner = _unwrapped(path, stream, stack, several)
                if inner is None:
                    break
                stream = stack.enter_context(inner)
            yield stream
    except _DAMAGE as error:
        raise InputError(
            f"{path}: cannot be read ({error}). Check that it is whole and readable."
        ) from None


def is_archive(start: bytes) -> bool:
    return start.startswith(_ZIP) or start[257:262] == b"ustar"


def _unwrapped(path: str, stream: IO[bytes], stack: ExitStack, several: bool) -> IO[bytes] | None:
    """What one wrapping holds; None if there is none to take off."""
    start = _peek(stream, 512)
    if not is_archive(start):
        for mark, opener in _OPENERS.items():
            if start.startswith(mark):
                return opener(stream)
        return None
    archive: Any
    if start.startswith(_ZIP):
        archive = stack.enter_context(zipfile.ZipFile(stream))
        files = (member.filename for member in archive.infolist() if not member.is_dir())
        extract = archive.open
    else:
        archive = stack.enter_context(tarfile.open(fileobj=stream, mode="r:"))  # noqa: SIM115
        files = (member for member in archive if member.isfile())
        extract = archive.extractfile
    with_data = (one for one in files if not _COMPANION.search(getattr(one, "name", one)))
    members = list(islice(with_data, 2))
    if len(members) == 1:
        return extract(members[0])
    if not several:
        raise InputError(
            f"{path}: an archive of several files, or of none. "
            "Unpack it, and name the file that is meant."
        )
    stream.seek(0)
    return None


def whole(path: str, stream: IO[bytes]) -> bytes:
    """The content, if it is not too large. That is known before any of it is held."""
    if isinstance(stream, AbstractBufferedFile):
        is_too_large = stream.size > LARGEST_FILE
    else:
        stream.seek(int(LARGEST_FILE))
        is_too_large = bool(stream.read(1))
        stream.seek(0)
    if is_too_large:
        raise too_large(path)
    return stream.read()


def too_large(path: str) -> InputError:
    return InputError(
        f"{path}: over {LARGEST_FILE / 1e9:.0f} GB, too large to read in one piece. Split it."
    )


def first_bytes(path: str) -> bytes:
    """Enough of the unpacked content to tell its format."""
    with open_binary(path, several=True) as stream:
        return stream.read(512)


def open_stored(path: str) -> IO[bytes]:
    # Not fsspec.open, which would take brackets in a name for a pattern.
    filesystem, inner = filesystem_of(path)
    with reaching(path, "be opened", InputError):
        try:
            return filesystem.open(inner, "rb")
        except FileNotFoundError:
            raise InputError(f"{path}: no such file. Check the path.") from None
        except IsADirectoryError:
            raise InputError(
                f"{path}: this is a folder. Name a file in it, or a pattern such as *.csv."
            ) from None


@contextmanager
def open_text(path: str) -> Iterator[IO[str]]:
    """The file's text, from UTF-8, UTF-16 or Windows-1252, with any line ends."""
    with open_binary(path) as stream:
        start = _peek(stream, 4096)
        for mark, kind in _FOREIGN.items():
            if re.match(mark, start):
                raise InputError(f"{path}: this is {kind}.")
        # A character of UTF-8 that the sample's end has cut would make it seem another encoding.
        sample, encoding = guess_bytes(_peek(stream, _SAMPLE).rstrip(bytes(range(128, 256))))
        if "\0" in sample:
            raise InputError(
                f"{path}: this is no text, nor any format that tilegeo knows. "
                "Save a table as CSV, or convert a grid with: gdal_translate FILE grid.tif"
            )
        encoding = "utf-8-sig" if encoding.startswith("utf-8") else encoding
        yield io.TextIOWrapper(stream, encoding, "replace")  # type: ignore[type-var]


def parse_number(text: str) -> float | None:
    """A number as Fortran or a spreadsheet may write it, or None."""
    try:
        return float(text.lower().replace("d", "e").replace("−", "-").replace("_", "x"))
    except ValueError:
        return None
