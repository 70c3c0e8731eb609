"""Whether an input is still the same, with all the files that belong to it."""

import hashlib
import re
from html import unescape

from tilegeo.errors import InputError
from tilegeo.formats.storage import filesystem_of, reaching
from tilegeo.formats.text import open_stored, open_text

_OF_RASTERS = (".prj", ".hdr", ".wld", ".aux.xml")
_SIDECARS = {
    "dat": (".dfn",),
    "m77t": (".h77t",),
    "ers": ("",),
    **dict.fromkeys(("tif", "tiff"), (".tfw", *_OF_RASTERS)),
    **dict.fromkeys(("asc", "bil", "flt", "grd", "img"), (".blw", *_OF_RASTERS)),
}
"""By a file's ending, those of the files beside it that say what it means."""
_STAMPS = ("size", "mtime", "ETag", "etag", "LastModified", "updated")


def companions(path: str) -> list[str]:
    """The files that are read with this one: its sidecars, or a VRT's sources with theirs."""
    stem, _, ending = path.rpartition(".")
    names = [
        start + spelling
        for sidecar in _SIDECARS.get(ending.lower(), ())
        for start in ((stem, path) if sidecar == ".aux.xml" else (stem,))
        for spelling in dict.fromkeys((sidecar, sidecar.upper()))
    ]
    if ending.lower() == "vrt":
        with open_text(path) as stream:
            sources = re.findall(r"<Source(?:Filename|Dataset)([^>]*)>([^<]+)", stream.read())
        folder = re.sub(r"[^/\\]*$", "", path)
        names = [folder * ("1" in about) + unescape(name) for about, name in sources]
    found = [name for name in dict.fromkeys(names) if name != path and _is_file(name)]
    return [one for name in found for one in (name, *companions(name))]


def _is_file(path: str) -> bool:
    filesystem, inner = filesystem_of(path)
    with reaching(path, "be checked", InputError):
        return filesystem.isfile(inner)


def _members(path: str) -> list[str]:
    """Of a Zarr store, what follows its path in those of its files. Of a file, that is nothing."""
    filesystem, inner = filesystem_of(path)
    if path.rstrip("/").endswith(".zarr") or ("://" not in path and filesystem.isdir(inner)):
        names = filesystem.find(inner)
        return sorted(name.removeprefix(inner.rstrip("/")) for name in names) or [""]
    return [""]


def checksum(path: str) -> str:
    """SHA-256 of the file as stored. For a Zarr store, of the names and contents of its files."""
    digest = hashlib.sha256()
    with reaching(path, "be read", InputError):
        for member in _members(path):
            digest.update(member.encode())
            with open_stored(path.rstrip("/") + member) as stream:
                while block := stream.read(1 << 22):
                    digest.update(block)
    return digest.hexdigest()


def stamp(path: str) -> str:
    """This changes whenever the file is written, also with what it held before. It is quick."""
    filesystem, inner = filesystem_of(path)
    with reaching(path, "be checked", InputError):
        try:
            found = [filesystem.info(inner.rstrip("/") + member) for member in _members(path)]
        except FileNotFoundError:
            return ""
    return hashlib.sha256(
        repr([[one.get(key) for key in _STAMPS] for one in found]).encode()
    ).hexdigest()[:16]
