"""What the stored forms share."""

from collections.abc import Iterator
from contextlib import contextmanager
from zipfile import BadZipFile
from zlib import error as zlib_error

from jodest.core import InvalidInputError

_DAMAGE = (
    ArithmeticError,
    AttributeError,
    BadZipFile,
    EOFError,
    LookupError,
    OSError,
    RuntimeError,
    TypeError,
    ValueError,
    zlib_error,
)


def check_format(found: object, known: int, what: str) -> None:
    if isinstance(found, int) and found > known:
        raise InvalidInputError(
            f"Cannot read {what} in format {found}: this release reads up to format {known}. Upgrade Jodest."
        )
    if found != known:
        raise ValueError("unknown format")


@contextmanager
def reading(what: str) -> Iterator[None]:
    try:
        yield
    except InvalidInputError:
        raise
    except _DAMAGE as error:
        raise InvalidInputError(f"Cannot read {what}: the data are damaged. Calibrate again.") from error
