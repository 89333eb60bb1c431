"""Splits a `multipart/form-data` body into its files, in memory."""

from python_multipart.exceptions import FormParserError
from python_multipart.multipart import MultipartParser, parse_options_header

from jodest.core import InvalidInputError, LimitError
from jodest.io import Bytes, Part

MULTIPART = "multipart/form-data"
MAX_FILES = 256
_PIECE_BYTES = 2**20


class _Collector:
    def __init__(self) -> None:
        self.parts: list[tuple[dict[bytes, bytes], bytearray]] = []
        self.complete = False
        self._field = self._value = b""

    def begin_part(self) -> None:
        if len(self.parts) == MAX_FILES:
            raise LimitError(f"The body holds more than the limit of {MAX_FILES} files.")
        self.parts.append(({}, bytearray()))

    def add_to_field(self, data: bytes, start: int, end: int) -> None:
        self._field += data[start:end]

    def add_to_value(self, data: bytes, start: int, end: int) -> None:
        self._value += data[start:end]

    def end_header(self) -> None:
        self.parts[-1][0][self._field.lower()] = self._value
        self._field = self._value = b""

    def add_to_content(self, data: bytes, start: int, end: int) -> None:
        self.parts[-1][1].extend(data[start:end])

    def end(self) -> None:
        self.complete = True


def split_files(body: Bytes, content_type: str) -> list[Part]:
    """The files in the order sent."""
    boundary = parse_options_header(content_type)[1].get(b"boundary")
    if not boundary:
        raise InvalidInputError("The multipart Content-Type has no `boundary`. Let your HTTP client set it.")
    collector = _Collector()
    try:
        parser = MultipartParser(
            boundary,
            {
                "on_part_begin": collector.begin_part,
                "on_header_field": collector.add_to_field,
                "on_header_value": collector.add_to_value,
                "on_header_end": collector.end_header,
                "on_part_data": collector.add_to_content,
                "on_end": collector.end,
            },
        )
        for start in range(0, len(body), _PIECE_BYTES):
            parser.write(bytes(body[start : start + _PIECE_BYTES]))
    except FormParserError:
        raise InvalidInputError("The body is not multipart/form-data with the stated boundary.") from None
    if not collector.complete:
        raise InvalidInputError("The multipart body is truncated: its closing boundary is missing.")
    if not collector.parts:
        raise InvalidInputError("The multipart body is empty. Send one file for each receiver.")
    return [_file(headers, content) for headers, content in collector.parts]


def _file(headers: dict[bytes, bytes], content: bytearray) -> Part:
    name = parse_options_header(headers.get(b"content-disposition"))[1].get(b"filename")
    if name is None:
        raise InvalidInputError(
            "Every part of a multipart body must be a file, with a `filename`. Options go in the query."
        )
    return Part(name=name.decode(errors="replace"), data=content)
