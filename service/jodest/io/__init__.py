"""Bytes, files and Python objects to observations. Knows what a model expects, and nothing of HTTP."""

from jodest.io.npy import npy_view
from jodest.io.objects import read_data, read_data_batch
from jodest.io.read import STDIN, open_paths, read_batch, read_one
from jodest.io.sniff import MEDIA_TYPES, is_plain
from jodest.io.sources import Part, naming
from jodest.io.text import parse_json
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
    "is_plain",
    "naming",
    "npy_view",
    "open_paths",
    "parse_json",
    "read_batch",
    "read_data",
    "read_data_batch",
    "read_one",
]
