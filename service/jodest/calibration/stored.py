"""What the stored forms of a calibration and of its trials share.

Format 2 adds `statistic_version` and the request's `max_error_m` to format 1. Whatever needs neither is still
written in format 1, so that an older release can read it. One that needs them is refused by an older release,
which therefore never pairs its statistic with newer thresholds.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from zipfile import BadZipFile
from zlib import error as zlib_error

from jodest.calibration.schemas import CalibrationRequest
from jodest.core import InvalidInputError

NEWEST_FORMAT = 2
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


def format_for(request: CalibrationRequest, statistic_version: int) -> int:
    """The oldest format that holds these."""
    return 1 if statistic_version == 1 and request.max_error_m is None else 2


def check_format(found: object, what: str) -> None:
    """Refuses a format that this release does not know."""
    if isinstance(found, int) and found > NEWEST_FORMAT:
        raise InvalidInputError(
            f"Cannot read {what} in format {found}: this release reads up to format {NEWEST_FORMAT}. "
            "Upgrade Jodest."
        )
    if found not in range(1, NEWEST_FORMAT + 1):
        raise ValueError("unknown format")


@contextmanager
def reading(what: str) -> Iterator[None]:
    """Turns whatever damaged data raise into one clear error."""
    try:
        yield
    except InvalidInputError:
        raise
    except _DAMAGE as error:
        raise InvalidInputError(f"Cannot read {what}: the data are damaged. Calibrate again.") from error
