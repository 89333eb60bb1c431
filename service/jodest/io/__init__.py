"""Bytes and files to observations. Knows what a model expects, and nothing of HTTP or detectors."""

from jodest.io.kinds import MEDIA_TYPES
from jodest.io.reading import open_paths, read_batch, read_one
from jodest.io.sources import Part
from jodest.io.types import Caps, Item, ItemError, Items, Options, UnsupportedFormatError

__all__ = [
    "MEDIA_TYPES",
    "Caps",
    "Item",
    "ItemError",
    "Items",
    "Options",
    "Part",
    "UnsupportedFormatError",
    "open_paths",
    "read_batch",
    "read_one",
]
