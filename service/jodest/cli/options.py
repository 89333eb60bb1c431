"""The options that several commands share, and what they stand for."""

import contextlib
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer

if TYPE_CHECKING:
    from jodest.service import Service

# Fields that messages name on their own, and that are flags here.
_FLAGS = "max_detections|max_error_m|max_cost|reliable_fraction|group_column|time_column|targets|changes"


def option(value: str, help_text: str, *names: str) -> Any:
    """An option whose help calls its value `value`, and states any default in words."""
    return typer.Option(*names, metavar=value, help=help_text, show_default=False)


DataDir = Annotated[
    Path | None,
    option("FOLDER", "Where the database is kept. By default, ~/.local/share/jodest. (JODEST_DATA_DIR)"),
]
Datatype = Annotated[str | None, option("TYPE", "The type of raw samples, such as ci16_le or cf32_le.")]
Layout = Annotated[
    Literal["interleaved", "planar", "per_receiver", "dca1000", "dca1000_4_lanes"] | None,
    option(
        "ORDER",
        "Raw samples' order: interleaved (the default), planar, per_receiver, dca1000 or dca1000_4_lanes.",
    ),
]
PulseLayout = Annotated[
    Literal["gated", "continuous"] | None,
    option(
        "gated|continuous", "Whether a recording of pulses leaves out the time between them, or holds it."
    ),
]
Variable = Annotated[
    str | None, option("NAME", "The array in a MATLAB or .npz file, or a Touchstone file's parameters.")
]


def as_flags(message: str) -> str:
    """Messages name options as a query does: `date_order=dmy` is --date-order dmy here."""

    def flag(found: re.Match[str]) -> str:
        return f"--{(found[1] or found[3]).replace('_', '-')}" + (f" {found[2]}" if found[2] else "")

    return re.sub(rf"`([a-z_]+)=([\w-]+)`|`({_FLAGS})`", flag, message)


@contextlib.contextmanager
def worded_errors() -> Iterator[None]:
    """Puts what goes wrong in the command line's terms."""
    from jodest.core import JodestError

    try:
        yield
    except BrokenPipeError:
        raise  # The reader, such as `head`, has what it wanted, and Typer ends quietly.
    except OSError as error:
        raise JodestError(f"{error.filename or 'A file'}: {error.strerror or error}.") from None
    except MemoryError:
        raise JodestError("There is not enough memory for that. Try it in smaller parts.") from None
    except JodestError as error:
        raise JodestError(as_flags(str(error))) from None


def check_writable(target: Path, flag: str, inputs: Sequence[Path], suffixes: Sequence[str] = ()) -> None:
    """Refuses a file to write that has the wrong suffix, has no folder, or is one of the `inputs`."""
    from jodest.core import InvalidInputError

    if suffixes and target.suffix.lower() not in suffixes:
        raise InvalidInputError(f"Expected {flag} to end in {' or '.join(suffixes)}; got {target.name}.")
    if not target.parent.is_dir():
        raise InvalidInputError(f"Cannot write {target}: there is no folder {target.parent}.")
    if target.exists() and any(map(target.samefile, filter(Path.exists, inputs))):
        raise InvalidInputError(f"{target} is one of the files to read. Write to another.")


@contextlib.contextmanager
def opened_service(**options: Any) -> Iterator["Service"]:
    """A service that loads only the detectors asked for. A server may be using the same database."""
    from jodest.core import JodestError
    from jodest.service import DatabaseUnavailableError, Service
    from jodest.service.settings import Settings

    # Unlike a replica, a person at a terminal would rather hear at once that the database is down.
    service = Service(Settings.load(database_wait_s=0, **options))
    try:
        service.open()
        yield service
    except DatabaseUnavailableError as error:
        raise JodestError(f"The database is unavailable: {error.reason}.") from None
    finally:
        service.close()
