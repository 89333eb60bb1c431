"""Which format a body or file is in, from its media type, its name and its first bytes."""

import codecs
import re
from enum import Enum
from functools import lru_cache

from jodest.core.model import DataKind
from jodest.io.sources import Source
from jodest.io.types import Options, UnsupportedFormatError, quoted


class Kind(Enum):
    JSON = "JSON"
    NPY = ".npy"
    RAW = "raw IQ"
    ARCHIVE = "an archive"
    MATLAB = "MATLAB"
    WAV = "WAV"
    CSV = "CSV"


_SHARED = "application/json", "application/x-npy", "application/octet-stream", "application/x-matlab-data"
MEDIA_TYPES: dict[DataKind, tuple[str, ...]] = {
    "iq": (*_SHARED, "application/x-sigmf", "audio/wav"),
    "series": (*_SHARED, "text/csv"),
}
_KIND_OF_MEDIA_TYPE = {
    "application/json": Kind.JSON,
    "application/x-npy": Kind.NPY,
    "application/octet-stream": None,
    "application/x-matlab-data": Kind.MATLAB,
    "application/x-sigmf": Kind.ARCHIVE,
    "audio/wav": Kind.WAV,
    "text/csv": Kind.CSV,
}
_ALIASES = {
    "audio/x-wav": "audio/wav",
    "audio/wave": "audio/wav",
    "audio/vnd.wave": "audio/wav",
    "text/tab-separated-values": "text/csv",
    "application/csv": "text/csv",
}
_KIND_OF_SUFFIX = {
    ".json": Kind.JSON,
    ".npy": Kind.NPY,
    ".mat": Kind.MATLAB,
    ".wav": Kind.WAV,
    ".csv": Kind.CSV,
    ".tsv": Kind.CSV,
} | dict.fromkeys([".sigmf", ".tar", ".zip", ".npz", ".gz", ".tgz", ".xz", ".bz2"], Kind.ARCHIVE)
_SIGNATURES = {
    Kind.NPY: re.compile(rb"\x93NUMPY"),
    Kind.WAV: re.compile(rb"(RIFF|RIFX|RF64|BW64)....WAVE", re.DOTALL),
    Kind.MATLAB: re.compile(rb"MATLAB \d\.\d MAT-file|\x89HDF\r\n"),
    Kind.ARCHIVE: re.compile(rb"PK\x03\x04|\xfd7zXZ\x00|BZh\d1AY|.{257}ustar[\x00 ]", re.DOTALL),
}
# Three bytes are too few to tell gzip from raw samples, so this signature yields to `datatype`.
_GZIP = b"\x1f\x8b\x08"
_JSON_START = re.compile(rb'[\s\x00]*(\{[\s\x00]*["}]|\[[\s\x00]*[-\d\[{])')


@lru_cache(maxsize=64)
def declared(content_type: str, data_kind: DataKind) -> tuple[Kind | None, str | None]:
    """The format and the charset that a Content-Type states; no format where the bytes must tell."""
    media_type = content_type.partition(";")[0].strip().lower()
    media_type = _ALIASES.get(media_type, media_type)
    if media_type not in MEDIA_TYPES[data_kind]:
        raise UnsupportedFormatError(
            f"This detector cannot take the content type {quoted(media_type)}. "
            f"Set Content-Type to one of {', '.join(MEDIA_TYPES[data_kind])}."
        )
    charset = re.search(r';\s*charset="?([\w.:-]+)', content_type, re.IGNORECASE)
    return _KIND_OF_MEDIA_TYPE[media_type], charset[1] if charset else None


def recognised(source: Source, data_kind: DataKind, options: Options) -> Kind:
    head = source.read(0, 512)
    for kind, signature in _SIGNATURES.items():
        if signature.match(head):
            return kind
    if source.suffix in _KIND_OF_SUFFIX:
        return _KIND_OF_SUFFIX[source.suffix]
    if data_kind == "iq" and options.datatype is not None:
        return Kind.RAW
    if head.startswith(_GZIP):
        return Kind.ARCHIVE
    if _JSON_START.match(head.lstrip(codecs.BOM_UTF8 + codecs.BOM_UTF16)):
        return Kind.JSON
    return Kind.RAW if data_kind == "iq" else Kind.CSV
