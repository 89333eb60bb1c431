"""CSV as people save it."""

from jodest.formats.sources import Source
from jodest.formats.types import Items, UnsupportedFormatError, Wanted


def read_csv(source: Source, wanted: Wanted) -> Items:
    raise UnsupportedFormatError("CSV is not read yet.")
