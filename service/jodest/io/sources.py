"""Named bytes, in memory or on disk, behind one interface."""

import io
import mmap
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path, PurePosixPath
from typing import Any

from jodest.core import InvalidInputError
from jodest.io.types import Bytes

CHUNK_BYTES = 2**22


class Source(ABC):
    """A file's name and bytes, wherever they are."""

    name: str
    """A path with forward slashes; empty for a request's whole body."""
    size: int

    @abstractmethod
    def view(self) -> memoryview:
        """All the bytes, without a copy. On disk, the pages touched are given back with the view."""

    @abstractmethod
    def member(self, name: str, start: int, size: int) -> "Source":
        """A stretch of these bytes as a file of its own."""

    def neighbour(self, name: str) -> "Source | None":
        """A file in the same folder on disk. What came over the network or from an archive has none."""
        return None

    @property
    def suffix(self) -> str:
        """In lower case, with its dot."""
        return PurePosixPath(self.name).suffix.lower()

    def read(self, start: int, size: int) -> bytes:
        """A copy of some bytes; fewer at the end of the file."""
        return bytes(self.view()[start : start + size])

    def chunks(self) -> Iterator[bytes]:
        """All the bytes, a few megabytes at a time."""
        return (self.read(start, CHUNK_BYTES) for start in range(0, self.size, CHUNK_BYTES))

    def open(self) -> io.BufferedReader:
        """The bytes as an open file."""
        return io.BufferedReader(_Cursor(self))


class Part(Source):
    """A body, or one of several uploaded files."""

    def __init__(self, name: str, data: Bytes) -> None:
        self.name, self.data, self.size = name.replace("\\", "/"), data, len(data)

    def view(self) -> memoryview:
        return memoryview(self.data)

    def member(self, name: str, start: int, size: int) -> Source:
        return Part(name, self.view()[start : start + size])


class DiskFile(Source):
    """A file on disk, or a stretch of one, which is mapped and never loaded whole."""

    def __init__(self, path: Path, name: str | None = None, start: int = 0, size: int | None = None) -> None:
        self.path, self._start, self._is_whole = path, start, size is None
        self.name = path.as_posix() if name is None else name
        self.size = path.stat().st_size if size is None else size

    def view(self) -> memoryview:
        if not self.size:
            return memoryview(b"")
        with self.path.open("rb") as file:
            mapped = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
        return memoryview(mapped)[self._start : self._start + self.size]

    def member(self, name: str, start: int, size: int) -> Source:
        return DiskFile(self.path, name, self._start + start, size)

    def neighbour(self, name: str) -> Source | None:
        try:
            path = self.path.parent / name
            return DiskFile(path) if self._is_whole and path.is_file() else None
        except OSError:
            return None


class _Cursor(io.RawIOBase):
    def __init__(self, source: Source) -> None:
        self._source, self._position = source, 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        position = offset + (0, self._position, self._source.size)[whence]
        if position < 0:
            raise OSError("a position before the start of the file")
        self._position = position
        return position

    def readinto(self, buffer: Any) -> int:
        data = self._source.view()[self._position : self._position + len(buffer)]
        buffer[: len(data)] = data
        self._position += len(data)
        return len(data)


@contextmanager
def naming(name: str) -> Iterator[None]:
    """Puts a file's name before the message of any error about it."""
    try:
        yield
    except InvalidInputError as error:
        if name:
            shown = "".join(letter if letter.isprintable() else "?" for letter in name[-200:])
            error.args = (f"{shown}: {error}",)
        raise
