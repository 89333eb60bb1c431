"""Bytes, files and Python objects to observations. Knows what a model expects, and nothing of HTTP."""

from jodest.io.json_body import parse_json
from jodest.io.objects import read_data, read_data_batch
from jodest.io.read import STDIN, open_paths, read_batch, read_one
from jodest.io.sniff import MEDIA_TYPES
from jodest.io.sources import Part, naming
from jodest.io.types import (
    Bytes,
    Caps,
    Item,
    ItemError,
    Items,
    Label,
    Options,
    UnsupportedFormatError,
    counted,
)

__all__ = [
    "MEDIA_TYPES",
    "STDIN",
    "Bytes",
    "Caps",
    "Item",
    "ItemError",
    "Items",
    "Label",
    "Options",
    "Part",
    "UnsupportedFormatError",
    "counted",
    "naming",
    "open_paths",
    "parse_json",
    "read_batch",
    "read_data",
    "read_data_batch",
    "read_one",
]
