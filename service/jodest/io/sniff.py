"""Which format a body or file is in, from its media type, its name and its first bytes."""

import codecs
import re
from enum import Enum
from functools import lru_cache

from jodest.core.model import DataKind
from jodest.io.archive import is_workbook
from jodest.io.sources import Part, Source
from jodest.io.types import Bytes, Options, UnsupportedFormatError, quoted

SIGMF_META, SIGMF_DATA, SIGMF_COLLECTION = ".sigmf-meta", ".sigmf-data", ".sigmf-collection"


class Kind(Enum):
    """A format, with its name for messages."""

    JSON = "JSON"
    NPY = ".npy"
    RAW = "raw IQ"
    ARCHIVE = "an archive"
    MATLAB = "MATLAB"
    WAV = "WAV"
    TOUCHSTONE = "a Touchstone sweep"
    CSV = "CSV"
    WORKBOOK = "a workbook"
    PARQUET = "Parquet"


_SHARED: dict[str, Kind | None] = {
    "application/json": Kind.JSON,
    "application/x-npy": Kind.NPY,
    "application/octet-stream": None,
    "application/x-matlab-data": Kind.MATLAB,
}
_KIND_OF_MEDIA_TYPE: dict[DataKind, dict[str, Kind | None]] = {
    "iq": _SHARED
    | {
        "application/x-sigmf": Kind.ARCHIVE,
        "audio/wav": Kind.WAV,
        "application/x-touchstone": Kind.TOUCHSTONE,
    },
    "series": _SHARED
    | {
        "text/csv": Kind.CSV,
        "application/x-ndjson": Kind.JSON,
        "application/vnd.openxmlformats-officedocument.spreadsheetml.sheet": Kind.WORKBOOK,
        "application/vnd.oasis.opendocument.spreadsheet": Kind.WORKBOOK,
        # Browsers on Windows give CSV files this type too.
        "application/vnd.ms-excel": None,
        "application/vnd.apache.parquet": Kind.PARQUET,
    },
}
MEDIA_TYPES = {data_kind: tuple(kinds) for data_kind, kinds in _KIND_OF_MEDIA_TYPE.items()}
"""The values of Content-Type that each kind of detector takes."""
_ALIASES = {
    "audio/x-wav": "audio/wav",
    "audio/wave": "audio/wav",
    "audio/vnd.wave": "audio/wav",
    "text/tab-separated-values": "text/csv",
    "application/csv": "text/csv",
    "application/vnd.ms-excel.sheet.macroenabled.12": "application/vnd.ms-excel",
    "application/vnd.ms-excel.sheet.binary.macroenabled.12": "application/vnd.ms-excel",
    **dict.fromkeys(["application/parquet", "application/x-parquet"], "application/vnd.apache.parquet"),
    **dict.fromkeys(
        ["application/ndjson", "application/jsonl", "application/jsonlines", "application/x-jsonlines"],
        "application/x-ndjson",
    ),
}
# Not .xls, which many programs give to text with tabs.
_SUFFIXES = {
    Kind.JSON: re.compile(r"\.(json|jsonl|ndjson)"),
    Kind.NPY: re.compile(r"\.npy"),
    Kind.MATLAB: re.compile(r"\.mat"),
    Kind.WAV: re.compile(r"\.wav"),
    Kind.TOUCHSTONE: re.compile(r"\.s\d+p"),
    Kind.CSV: re.compile(r"\.(csv|tsv)"),
    Kind.WORKBOOK: re.compile(r"\.(xlsx|xlsm|xlsb|ods)"),
    Kind.PARQUET: re.compile(r"\.parquet"),
    Kind.ARCHIVE: re.compile(r"\.(sigmf|tar|zip|npz|gz|tgz|xz|bz2)"),
}
_SIGNATURES = {
    Kind.NPY: re.compile(rb"\x93NUMPY"),
    Kind.WAV: re.compile(rb"(RIFF|RIFX|RF64|BW64)....WAVE", re.DOTALL),
    Kind.MATLAB: re.compile(rb"MATLAB \d\.\d MAT-file|\x89HDF\r\n"),
    Kind.WORKBOOK: re.compile(rb"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1"),
    Kind.PARQUET: re.compile(rb"PAR1\x15"),
    Kind.ARCHIVE: re.compile(rb"PK\x03\x04|\xfd7zXZ\x00|BZh\d1AY|.{257}ustar[\x00 ]", re.DOTALL),
}
# Three bytes are too few to tell gzip from raw samples, so this signature yields to `datatype`.
_GZIP = b"\x1f\x8b\x08"
_JSON_START = re.compile(rb'[\s\x00]*(\{[\s\x00]*["}]|\[[\s\x00]*([-\d\[{]|null|NaN|true|false))')
_TOUCHSTONE_START = re.compile(
    rb"\s*(![ -~\t]*[\r\n]|![ -~]{8}|#\s*([kmg]?hz|s)\s|\[version\])", re.IGNORECASE
)
_HEAD_BYTES = 512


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
    return _KIND_OF_MEDIA_TYPE[data_kind][media_type], charset[1] if charset else None


def recognised(source: Source, data_kind: DataKind, options: Options, stated: Kind | None = None) -> Kind:
    """The format that is stated, or else the one that the first bytes or the name show."""
    if stated not in (None, Kind.CSV):
        return stated
    head = source.read(0, _HEAD_BYTES)
    kind = next((kind for kind, signature in _SIGNATURES.items() if signature.match(head)), None)
    if head.startswith(b"PK") and kind is Kind.ARCHIVE and is_workbook(source):
        kind = Kind.WORKBOOK
    if stated:  # A workbook is often sent in the belief that it is CSV.
        return kind if kind in (Kind.WORKBOOK, Kind.PARQUET) else stated
    if kind := kind or next(
        (kind for kind, suffix in _SUFFIXES.items() if suffix.fullmatch(source.suffix)), None
    ):
        return kind
    if data_kind == "iq" and (options.datatype is not None or (options.layout or "").startswith("dca1000")):
        return Kind.RAW
    if head.startswith(_GZIP):
        return Kind.ARCHIVE
    text = head.lstrip(codecs.BOM_UTF8 + codecs.BOM_UTF16)
    if _JSON_START.match(text):
        return Kind.JSON
    if data_kind == "iq":
        return Kind.TOUCHSTONE if _TOUCHSTONE_START.match(text.replace(b"\0", b"")) else Kind.RAW
    return Kind.CSV


def is_plain(body: Bytes, content_type: str, data_kind: DataKind, options: Options) -> bool:
    """Whether a body is uncompressed .npy, raw samples or JSON, so that its length bounds the work."""
    try:
        stated = declared(content_type, data_kind)[0]
    except UnsupportedFormatError:
        return False
    if stated is None and body[:2] != b"PK":
        stated = recognised(Part("", body), data_kind, options)
    return stated in (Kind.NPY, Kind.RAW, Kind.JSON)
