"""The files inside gzip, bzip2, xz and zip files. Nothing is written to disk."""

import bz2
import gzip
import io
import lzma
import zipfile
import zlib
from collections.abc import Callable
from pathlib import PurePosixPath
from typing import Any

from jaxpop.errors import InputError, within_limit
from jaxpop.io.public import MOST_BYTES

_OPENERS: dict[bytes, Callable[[Any], Any]] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ\x00": lzma.open}
_OF_A_WORKBOOK = {"[Content_Types].xml", "content.xml"}
_FEWER = "save only the rows and columns that are needed"
_DAMAGE = (OSError, EOFError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile)


def unpacked(raw: bytes, name: str) -> dict[str, bytes] | None:
    """Each file in an archive, by name. None for anything else, a workbook included."""
    try:
        if raw.startswith(b"PK\x03\x04"):
            return _members(raw, name)
        for mark, opener in _OPENERS.items():
            if raw.startswith(mark):
                content = opener(io.BytesIO(raw)).read(MOST_BYTES + 1)
                within_limit(f"unpacked bytes in {name}", len(content), MOST_BYTES, _FEWER)
                return {PurePosixPath(name).stem: content}
    except _DAMAGE as error:
        raise InputError(
            f"{name} cannot be unpacked ({error}); download or save it again", code="unreadable-file"
        ) from None
    return None


def _members(raw: bytes, name: str) -> dict[str, bytes] | None:
    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        is_workbook = not _OF_A_WORKBOOK.isdisjoint(archive.namelist())
        size = sum(member.file_size for member in archive.infolist())
        within_limit(f"unpacked bytes in {name}", size, MOST_BYTES * (5 if is_workbook else 1), _FEWER)
        if is_workbook:
            return None
        files = (member for member in archive.infolist() if not member.is_dir())
        return {member.filename: archive.read(member) for member in files if not _is_hidden(member.filename)}


def _is_hidden(path: str) -> bool:
    return any(part.startswith((".", "__MACOSX")) for part in PurePosixPath(path).parts)
