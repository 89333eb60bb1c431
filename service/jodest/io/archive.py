"""The files in a tar or zip archive, or behind compression. Nothing is ever written to disk."""

import bz2
import gzip
import lzma
import re
import struct
import tarfile
import zipfile
import zlib
from collections.abc import Callable
from io import BufferedIOBase, BufferedReader, RawIOBase
from pathlib import PurePosixPath
from typing import IO, Any

from jodest.core import InvalidInputError, LimitError
from jodest.io.sources import CHUNK_BYTES, Part, Source
from jodest.io.types import Caps

_MOST_MEMBERS = 10_000
_LONGEST_TAR_HEADER = 2**14
_COMPRESSIONS: dict[bytes, Callable[[Any], BufferedIOBase]] = {
    b"\x1f\x8b": gzip.open,
    b"\xfd7zXZ": lzma.open,
    b"BZh": bz2.open,
}
_FAULTS = (
    tarfile.TarError,
    zipfile.BadZipFile,
    zlib.error,
    struct.error,
    lzma.LZMAError,
    EOFError,
    OSError,
    OverflowError,
    RuntimeError,
    ValueError,
)
_SPREADSHEET_MEMBERS = {"xl/workbook.xml", "xl/workbook.bin", "content.xml"}


class _Guarded(BufferedReader):
    """tarfile and zipfile read, and parse, as large a header or directory as the file claims to have."""

    def __init__(self, raw: RawIOBase, largest_read: int) -> None:
        super().__init__(raw)
        self._largest_read = largest_read

    def read(self, size: int | None = -1, /) -> bytes:
        if size is not None and size > self._largest_read:
            raise OSError("an oversized header")
        return super().read(size)


def unpacked(source: Source, caps: Caps) -> list[Source]:
    """The archive's files in the order of their names, with rx2 before rx10."""
    try:
        members = _members(source, caps)
    except InvalidInputError:
        raise
    except _FAULTS:
        raise InvalidInputError(
            "Expected a tar or zip archive, but this one is truncated, damaged or encrypted, or is no "
            "archive. Pack it again, and send all of it."
        ) from None
    members = [member for member in members if not _is_litter(member.name)]
    if not members:
        raise InvalidInputError("The archive holds no files.")
    return sorted(members, key=lambda member: re.sub(r"\d+", lambda n: n[0].zfill(20), member.name))


def is_workbook(source: Source) -> bool:
    """Whether a zip archive is an .xlsx, .xlsb or .ods file."""
    try:
        with zipfile.ZipFile(_Guarded(source.open().detach(), CHUNK_BYTES)) as archive:
            return not _SPREADSHEET_MEMBERS.isdisjoint(archive.namelist())
    except _FAULTS:
        return False


def _members(source: Source, caps: Caps) -> list[Source]:
    head = source.read(0, 8)
    if source.read(257, 5) == b"ustar":
        return _tar_members(source)
    if head.startswith(b"PK"):
        return _zip_members(source, caps)
    for signature, opener in _COMPRESSIONS.items():
        if head.startswith(signature):
            with opener(source.open()) as stream:
                inner = Part(
                    source.name.removesuffix(PurePosixPath(source.name).suffix), _drained(stream, caps)
                )
            return _tar_members(inner) if inner.read(257, 5) == b"ustar" else [inner]
    return _tar_members(source)


def _tar_members(source: Source) -> list[Source]:
    """Views of the archive itself, so that a long recording is never loaded."""
    members = []
    with tarfile.open(fileobj=_Guarded(source.open().detach(), _LONGEST_TAR_HEADER), mode="r:") as archive:
        for count, entry in enumerate(archive, 1):
            _check_count(count)
            if entry.issparse():
                raise InvalidInputError("The archive holds a sparse file. Pack it again without --sparse.")
            if entry.isfile():
                if not 0 <= entry.size <= source.size - entry.offset_data:
                    raise EOFError
                members.append(source.member(str(PurePosixPath(entry.name)), entry.offset_data, entry.size))
        # tarfile takes a missing or damaged header for the archive's end, which is a block of zeros.
        if source.read(archive.offset, tarfile.BLOCKSIZE) != bytes(tarfile.BLOCKSIZE):
            raise EOFError
    return members


def _zip_members(source: Source, caps: Caps) -> list[Source]:
    members: list[Source] = []
    with zipfile.ZipFile(_Guarded(source.open().detach(), CHUNK_BYTES)) as archive:
        entries = [entry for entry in archive.infolist() if not entry.filename.endswith("/")]
        _check_count(len(entries))
        caps.check_bytes(sum(entry.file_size for entry in entries), "The archive")
        for entry in entries:
            # zipfile bounds the output of deflate alone.
            if entry.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                raise InvalidInputError("The zip archive uses an unusual compression. Pack it with deflate.")
            with archive.open(entry) as stream:
                members.append(Part(entry.filename, _drained(stream, caps)))
    return members


def _drained(stream: BufferedIOBase | IO[bytes], caps: Caps) -> bytearray:
    data = bytearray()
    while chunk := stream.read(min(CHUNK_BYTES, caps.allowance + 1 - len(data))):
        caps.check_bytes(len(data) + len(chunk), "The archive")
        data += chunk
    return data


def _check_count(count: int) -> None:
    if count > _MOST_MEMBERS:
        raise LimitError(f"The archive holds more than {_MOST_MEMBERS:,} files. Split it.")


def _is_litter(name: str) -> bool:
    """What file managers add to a folder, and the notes that people put beside their data."""
    path = PurePosixPath(name.lower())
    return (
        "__macosx" in path.parts
        or path.name.startswith("._")
        or path.name in (".ds_store", "thumbs.db", "desktop.ini")
        or path.stem in ("readme", "license", "licence")
    )
