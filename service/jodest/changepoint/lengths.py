"""The lengths that a detector takes, and those at which it is calibrated."""

from jodest.core import InvalidInputError, LimitError

MIN_LENGTH = 8
MAX_LENGTH = 100_000_000
USUAL_LENGTH = 200

# Close where log γ bends against log n, wide where it has settled on a line.
_CALIBRATED = (10, 13, 18, 26, 40, 64, 128, 256, 1024, 4096, 16384, 65536, 2**18, 2**20, 10**7)


def calibrated_sizes(smallest: int, largest: int) -> list[int]:
    return sorted({smallest, largest, *(size for size in _CALIBRATED if smallest < size < largest)})


def check_length(length: int, minimum: int) -> None:
    if length < minimum:
        raise InvalidInputError(f"A series needs at least {minimum} values, gaps not counted; got {length}.")
    if length > MAX_LENGTH:
        raise LimitError(
            f"A series may hold at most {MAX_LENGTH:,} values; got {length:,}. Average it first."
        )
